"""ψ as a function of the surplus, refined until it is accurate enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.extrapolation import extrapolate_probability

OnGrid = Callable[[Array], Array]  # ψ as one grid gives it


class Refinements:
    """Grids that halve their cells, each solved when first needed. `solve` gives None past its budget."""

    def __init__(self, solve: Callable[[int], OnGrid | None], least: int) -> None:
        self._solve = solve
        self._least = least
        self._grids: list[OnGrid] = []

    def ruin(self, surplus: Array, allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        """ψ and its error, extrapolated from as many grids as the error `allowed` for each value needs."""
        levels = [grid(surplus) for grid in self._grids[-4:]]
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
    def _ruin(self, surplus: Array) -> tuple[Array, Array]: ...

    def ruin(self, surplus: ArrayLike) -> tuple[Array, Array]:
        """ψ, and the error of each value."""
        points, places = np.unique(np.asarray(surplus, dtype=float), return_inverse=True)
        values, errors = np.ones(len(points)), np.zeros(len(points))
        solvent = points >= 0
        if solvent.any():
            values[solvent], errors[solvent] = self._ruin(points[solvent])
        return np.minimum.accumulate(np.clip(values, 0, 1) + 0.0)[places], errors[places]

    def capital(self, target: float, digits: int = 6) -> float:
        """The least surplus with ψ at most `target`."""
        # Points at these fractions are edges of a fixed contract's grids, where ψ costs nothing.
        points = self.origin + self.first * np.linspace(0, 1, 33)
        while (ruin := self.ruin(points)[0])[-1] > target:
            reach = points[-1] - self.origin
            if reach > 1e40 * self.first:
                return math.inf
            points = self.origin + reach * (
                np.linspace(1, 4, 25) if reach < 1e5 * self.first else 4.0 ** np.r_[0, 3]
            )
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
