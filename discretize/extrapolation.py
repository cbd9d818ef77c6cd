"""From values on grids that halve, to their limit and its error."""

from collections.abc import Sequence

import numpy as np

from ruinopt.discretize.dynamics import Array

_NOISE = 1e-14  # rounding leaves about this much in a probability


def extrapolate(levels: Sequence[Array]) -> tuple[Array, Array]:
    """Romberg's rule on two or more levels of a second-order scheme.

    The error is the last change of the once-extrapolated value. That is the true error where the
    scheme is only first order, and many times it where the scheme is smooth. The change before it
    guards against two levels that agree by chance, as they can when atoms fall between edges.
    """
    values = np.array(levels[-4:])
    once = values[1:] + np.diff(values, axis=0) / 3
    if len(values) == 2:
        return once[0], np.abs(values[1] - values[0])
    changes = np.diff(once, axis=0)
    guard = np.abs(changes[-2]) / 8 if len(changes) > 1 else np.abs(values[-1] - values[-2]) / 16
    return once[-1] + changes[-1] / 15, np.maximum(np.abs(changes[-1]), guard)


def extrapolate_probability(levels: Sequence[Array]) -> tuple[Array, Array]:
    """The same in logarithms, where a grid's error in the rate of decay is linear."""
    values = np.clip(np.array(levels[-4:]), 0, 1)
    logs, log_errors = extrapolate(list(np.log(np.maximum(values, _NOISE))))
    clear = (values > 10 * _NOISE).all(axis=0) & (log_errors < 1)
    limit = np.where(clear, np.exp(np.minimum(logs, 0)), values[-1] * (values[-1] > _NOISE))
    errors = np.where(clear, limit * np.expm1(np.minimum(log_errors, 1)), np.ptp(values[-2:], axis=0))
    return limit, errors + 10 * _NOISE
