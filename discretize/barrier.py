"""Expected dividends until ruin under a barrier, φ(u)/φ′(K), for any claim law and loss ratio."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.cells import mass_up_to
from ruinopt.discretize.dynamics import Array, Checkpoint, Generator
from ruinopt.discretize.extrapolation import extrapolate
from ruinopt.discretize.toeplitz import EvenCells, deconvolve

_RELATIVE = 1e-7  # the error at which the grids stop halving
_CELLS = 2 ** np.arange(7, 20)  # of the grids, until the error is met
_ROUNDING = 1e-12  # relative; no error is stated below it
_LARGEST_LOG = 600  # of a mass that can be summed without overflow
_NEWTON_STEPS, _LEVEL = 50, 0.01  # the tilt need only level the masses to about 1% across the grid


@dataclass
class Dividends:
    """The expected dividends from each surplus, and their estimated error."""

    dividends: Array
    error: float


def barrier_dividends(
    generator: Generator, surplus: ArrayLike, barrier: float, checkpoint: Checkpoint
) -> Dividends:
    """The undiscounted dividends from each surplus, when all that exceeds the barrier is paid out."""
    surplus = np.atleast_1d(np.asarray(surplus, dtype=float))
    levels: list[Array] = []
    logs, errors = np.full(len(surplus), np.nan), np.full(len(surplus), np.inf)
    for count in _CELLS:
        checkpoint()
        cells = EvenCells(generator, barrier, int(count))
        if cells.pivot[0] > 0:
            levels.append(_log_dividends(cells, np.clip(surplus, 0, barrier), checkpoint))
        if len(levels) >= 4:
            logs, errors = extrapolate(levels)
            if errors.max() < _RELATIVE:
                break
    with np.errstate(over="ignore"):
        values = np.where(surplus < 0, 0.0, np.exp(logs))
    return Dividends(values + np.maximum(surplus - barrier, 0), float((values * (errors + _ROUNDING)).max()))


def _log_dividends(cells: EvenCells, surplus: Array, checkpoint: Checkpoint) -> Array:
    """The masses are tilted to be level, because φ′(K) may be far below the rounding error of an FFT."""
    generator, edges, steps = cells.generator, cells.edges, np.arange(len(cells.source))
    with np.errstate(divide="ignore"):
        log_weight, log_source = (np.log(np.maximum(each, 0)) for each in (cells.weight, cells.source))
        tilt = _levelling_tilt(log_weight[1:] - np.log(cells.pivot[0]))
        level = deconvolve(
            cells.pivot, np.exp(log_weight + tilt * steps), np.exp(log_source + tilt * steps), checkpoint
        )
        logs = np.log(np.maximum(level, 0)) - tilt * steps
        landing = np.maximum(np.diff(generator.kernel.stop_loss(edges[-1] - edges)), 0) / edges[1]
        crossing = np.logaddexp.reduce(
            np.r_[logs + np.log(landing), np.log(generator.kernel.survival(edges[-1]))]
        )
        # Without a net profit φ may overflow. The part of a cell is then taken as linear.
        cell = np.minimum(edges.searchsorted(surplus, "right"), len(logs)) - 1
        if logs.max() < _LARGEST_LOG:
            part = np.log(np.maximum(mass_up_to(lambda _: generator, edges, np.exp(logs), surplus), 0))
        else:
            part = logs[cell] + np.log((surplus - edges[cell]) / edges[1])
    survival = np.logaddexp(np.logaddexp.accumulate(np.r_[0.0, logs])[cell], part)
    return survival - crossing - np.log(generator.rate / generator.income)


def _levelling_tilt(log_weight: Array) -> float:
    """The γ with Σ weightₖ·e^{γk} = 1, by Newton's method on the logarithm, which is convex."""
    steps, tilt = np.arange(1, len(log_weight) + 1), 0.0
    if not np.isfinite(log_weight).any():
        return tilt
    for _ in range(_NEWTON_STEPS):
        exponents = log_weight + tilt * steps
        terms = np.exp(exponents - exponents.max())
        change = (exponents.max() + np.log(terms.sum())) * terms.sum() / (terms @ steps)
        tilt -= change
        if abs(change) * len(steps) < _LEVEL:
            break
    return float(tilt)
