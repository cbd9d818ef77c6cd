"""ψ as a function of the surplus, refined until it is accurate enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.extrapolation import GRIDS, extrapolate_probability

OnGrid = Callable[[Array], Array]  # ψ as one grid gives it

# Multiples of the reach so far, at which a capital is looked for. They are edges of a fixed contract's grids,
# where ψ costs nothing.
_FIRST_SCAN, _NEXT_SCAN, _FAR_SCAN = np.linspace(0, 1, 33), np.linspace(1, 4, 25), np.array([1.0, 64.0])
_HURRY, _NO_CAPITAL = 1e5, 1e40  # in first stretches: where the search for a capital leaps, and gives up


class Refinements:
    """Grids that halve their cells, each solved when first needed. `solve` gives None past its budget."""

    def __init__(self, solve: Callable[[int], OnGrid | None], least: int) -> None:
        self._solve = solve
        self._least = least
        self._grids: list[OnGrid] = []

    def ruin(self, surplus: Array, allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        """ψ and its error, extrapolated from as many grids as the error `allowed` for each value needs."""
        levels = [grid(surplus) for grid in self._grids[-GRIDS:]]
        while True:
            levels = [level for level in levels if np.isfinite(level).all()]  # cells too wide for a pivot
            found = extrapolate_probability(levels) if len(levels) >= 2 else None
            if found and len(levels) >= self._least and (found[1] <= allowed(found[0])).all():
                return found
            grid = self._solve(len(self._grids))
            if grid is None:
                return found or (np.ones(len(surplus)), np.ones(len(surplus)))
            self._grids.append(grid)
            levels.append(grid(surplus))


class RuinCurve(ABC):
    """ψ under one policy, worked out as it is asked for."""

    origin = 0.0  # a search along the surplus looks at this stretch first
    first: float
    certain = False  # whether ψ is 1 at every surplus

    @abstractmethod
    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        """ψ and its error at ascending surpluses, none of them negative."""

    def ruin(self, surplus: ArrayLike) -> tuple[Array, Array]:
        """ψ, and the error of each value."""
        asked = np.asarray(surplus, dtype=float)
        points = np.unique(asked)
        values, errors = np.ones(len(points)), np.zeros(len(points))
        if (solvent := points >= 0).any():
            values[solvent], errors[solvent] = self._ruin(points[solvent])
        places = points.searchsorted(asked)
        return np.minimum.accumulate(np.minimum(np.maximum(values, 0), 1) + 0.0)[places], errors[places]

    def capital(self, target: float, digits: int = 6) -> float:
        """The least surplus with ψ at most `target`."""
        points = self.origin + self.first * _FIRST_SCAN
        while (ruin := self.ruin(points)[0])[-1] > target:
            reach = points[-1] - self.origin
            if reach > _NO_CAPITAL * self.first:
                return math.inf
            points = self.origin + reach * (_NEXT_SCAN if reach < _HURRY * self.first else _FAR_SCAN)
        if (first_safe := int(np.argmax(ruin <= target))) == 0:
            return float(points[0])
        (low, high), (at_low, at_high) = (
            each[first_safe - 1 : first_safe + 1].tolist() for each in (points, ruin)
        )
        # False position on ln ψ, which is nearly straight, with the Illinois rule against stalling.
        above, below, side = math.log(at_low / target), math.log(max(at_high, 1e-300) / target), 0
        for _ in range(60):
            guess = low + (high - low) * max(above / (above - below), 0.02 if below < -5 else 0)
            excess = math.log(max(float(self.ruin([guess])[0][0]), 1e-300) / target)
            if abs(excess) < 10.0**-digits or high - low < 10.0**-digits * high:
                break
            if excess > 0:
                low, above, below, side = guess, excess, below / (2 if side > 0 else 1), 1
            else:
                high, below, above, side = guess, excess, above / (2 if side < 0 else 1), -1
        return guess


class Step(RuinCurve):
    """Certain ruin below `safe`, and none from there on."""

    def __init__(self, safe: float) -> None:
        self.safe, self.certain = safe, safe == math.inf

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        return (surplus < self.safe).astype(float), np.zeros(len(surplus))

    def capital(self, target: float, digits: int = 6) -> float:
        return self.safe
