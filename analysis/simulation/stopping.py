"""Where to stop following a path, and the most that stopping there can cost."""

from dataclasses import dataclass

import numpy as np

from ruinopt.analysis.simulation.surplus_process import SurplusProcess
from ruinopt.models.laws.base import Array

# The claims that a path may take to climb to the stop, on average: where new lows finish it exactly, where
# they finish it approximately, and where nothing does.
_CLAIMS_EXACT, _CLAIMS_APPROXIMATE, _CLAIMS_UNFINISHED = 1_000, 5_000, 20_000
# The bound holds for any floor, cut-off size and rate. These grids only decide how tight it is.
_FLOORS = (0, 0.1, 0.25, 0.5, 0.75)  # as shares of the surplus
_SIZES, _SMALLEST_SIZE = 400, 1e-3  # how many, and the least in typical claims
_RATES = np.geomspace(1e-12, 1e3, 500)  # per typical claim
_LARGEST_EXPONENT = 200  # far from overflow, and enough to rule a rate out
_LEVELS = 2 ** (np.arange(1, 400) / 4)  # at which the work of a climb is tabulated, in typical claims
_CLOSE_ENOUGH = 1.03  # the ratio to which the lowest stop is bisected
_SLOWEST_GAIN = 0.01  # per claim, in typical claims: keeps the work finite where the surplus does not grow


class RuinBound:
    """An upper bound on the probability of ruin, from any surplus x.

    Ruin needs a fall through some floor A < x. Let k(t) be the largest λ·P(Z > t)/c of the cells above A.
    A fall is no likelier than that a geometric sum with the defective density k exceeds x − A. Either a
    term is larger than some y, or Lundberg's inequality holds for the rest:

        ψ(x) ≤ ∫_y^∞ k / (1 − ∫k) + exp(−R·(x − A))     for any R with ∫_0^y exp(R·t)·k(t) dt ≤ 1.

    This needs no exponential moment. With one, an R that suits each cell by itself serves as well.
    """

    def __init__(self, process: SurplusProcess) -> None:
        self._process = process
        top = max(process.claims.largest, process.claims.scale)
        sizes = np.r_[0, np.geomspace(_SMALLEST_SIZE * process.claims.scale, top, _SIZES)]
        areas = np.maximum(np.diff(np.c_[process.claims.limited_mean(sizes), process.claims.mean]), 0)
        self._masses = process.frequency[:, None] * areas  # the last is all that lies beyond the sizes
        self._rates = _RATES / process.claims.scale
        self._growth = np.exp(np.minimum(np.outer(self._rates, sizes[1:]), _LARGEST_EXPONENT))
        self._tilted = self._masses[:, :-1] @ self._growth.T

    def __call__(self, surplus: float) -> float:
        if surplus >= self._process.safe_level:
            return 0.0
        return min(self._fall(surplus, part * surplus) for part in _FLOORS)

    def _fall(self, surplus: float, floor: float) -> float:
        """The bound on the probability of ever falling from `surplus` through `floor`."""
        process = self._process
        above = (process.high > floor) & self._masses.any(axis=1)
        speed = process.income + process.interest * np.maximum(process.low, floor)
        if not above.any() or (speed[above] <= 0).any():
            return 1.0
        masses, decay = self._masses[above] / speed[above, None], np.exp(-self._rates * (surplus - floor))
        bounds = [1.0]
        if (slack := 1 - masses.sum(axis=1).max()) > 0:
            suits = (self._tilted[above] <= speed[above, None]).all(axis=0)
            bounds.append(decay[suits].min(initial=1) + masses[:, -1].max() / slack)
        worst = masses.max(axis=0)
        if (slack := 1 - worst.sum()) > 0:
            beyond = np.cumsum(worst[::-1])[::-1][1:] / slack
            suits = np.cumsum(self._growth * worst[:-1], axis=1) <= 1
            bounds.append((decay[:, None] + beyond)[suits].min(initial=1))
        return float(min(bounds))


@dataclass
class Stop:
    """Paths are followed claim by claim below `level`. `bias` bounds what the rest adds to any estimate."""

    level: float
    bias: float
    finished: bool = False  # above the level, paths go on from one new low to the next


def choose_stop(process: SurplusProcess, negligible: float, horizon: float | None) -> Stop:
    """The lowest level from which ruin is `negligible`, if paths get there in a bearable number of claims."""
    bound = RuinBound(process)
    levels = process.claims.scale * _LEVELS
    claims = _claims_to_climb(process, levels)
    settled = process.low[-1]  # from here up the policy is constant
    # `reach` is the budget of claims for one path, and `highest` the level that it pays for.
    if horizon is not None:
        reach = np.inf
    elif process.interest or np.isfinite(process.safe_level):
        reach = _CLAIMS_UNFINISHED
    else:
        exact = np.interp(settled, levels, claims)
        reach = min(max(exact, _CLAIMS_EXACT), _CLAIMS_APPROXIMATE)
    highest = min(float(np.interp(reach, claims, levels)), process.safe_level)
    if reach < _CLAIMS_APPROXIMATE:
        highest = max(highest, settled)
    if highest == process.safe_level and claims[np.searchsorted(levels, highest) - 1] < _CLAIMS_EXACT:
        return Stop(highest, 0.0)
    if (bias := bound(highest)) > negligible:
        if horizon is not None:
            return Stop(np.inf, 0.0)
        finished = not process.interest
        return Stop(highest, 0.0 if finished and highest >= settled else bias, finished)
    low = min(levels[0], highest)
    while highest > _CLOSE_ENOUGH * low:
        middle = np.sqrt(low * highest)
        if (found := bound(middle)) <= negligible:
            highest, bias = middle, found
        else:
            low = middle
    return Stop(float(highest), bias)


def _claims_to_climb(process: SurplusProcess, levels: Array) -> Array:
    """The expected number of claims on the way from 0 to each level. It is rough: it only budgets work."""
    steps = np.diff(levels, prepend=0)
    middles = levels - steps / 2
    rate = np.maximum(process.frequency[process.cell(middles)], 1e-300)
    gain = np.maximum(process.drift(middles) / rate, _SLOWEST_GAIN * process.claims.scale)
    return np.cumsum(steps / gain)
