"""From values on grids that halve, to their limit and its error."""

from collections.abc import Sequence

import numpy as np

from ruinopt.discretize.dynamics import Array

GRIDS = 4  # Romberg's rule and its error take the finest this many
_NOISE = 1e-14  # rounding leaves about this much in a probability


def extrapolate(levels: Sequence[Array] | Array) -> tuple[Array, Array]:
    """Romberg's rule on two or more levels of a second-order scheme.

    The error is the last change of the once-extrapolated value. That is the true error where the
    scheme is only first order, and many times it where the scheme is smooth. The change before it
    guards against two levels that agree by chance, as they can when atoms fall between edges.
    """
    values = np.asarray(levels[-GRIDS:])
    steps = values[1:] - values[:-1]
    once = values[1:] + steps / 3
    if len(values) == 2:
        return once[0], np.abs(steps[0])
    changes = once[1:] - once[:-1]
    guard = np.abs(changes[-2]) / 8 if len(changes) > 1 else np.abs(steps[-1]) / 16
    return once[-1] + changes[-1] / 15, np.maximum(np.abs(changes[-1]), guard)


def extrapolate_probability(levels: Sequence[Array] | Array) -> tuple[Array, Array]:
    """`extrapolate` in logarithms, where a grid's error in the rate of decay is linear."""
    values = np.minimum(np.maximum(levels[-GRIDS:], 0), 1)
    logs, log_errors = extrapolate(np.log(np.maximum(values, _NOISE)))
    limit = np.exp(np.minimum(logs, 0))
    errors = limit * np.expm1(np.minimum(log_errors, 1))
    clear = (values.min(axis=0) > 10 * _NOISE) & (log_errors < 1)
    if not clear.all():
        limit = np.where(clear, limit, values[-1] * (values[-1] > _NOISE))
        errors = np.where(clear, errors, np.abs(values[-1] - values[-2]))
    return limit, errors + 10 * _NOISE
