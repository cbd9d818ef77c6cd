"""ψ as a function of the surplus, refined until it is accurate enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.extrapolation import GRIDS, extrapolate_probability

OnGrid = Callable[[Array], Array]  # ψ as one grid gives it

# Multiples of the reach so far, at which a capital is looked for. They are edges of a fixed contract's grids,
# where ψ costs nothing.
_FIRST_SCAN, _NEXT_SCAN, _FAR_SCAN = np.linspace(0, 1, 33), np.linspace(1, 4, 25)[1:], np.array([64.0])
_NEIGHBOURS = 3  # scanned points on each side of a capital, from which it is first guessed
_MOST_GUESSES = 60  # at a capital: enough to halve its bracket down to rounding
_TINY = 1e-300  # stands for a ψ of zero in a logarithm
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
        if asked.ndim == 1 and len(asked) and asked[0] >= 0 and (asked[1:] > asked[:-1]).all():
            values, errors = self._ruin(asked)
            return _falling(values), errors
        points = np.unique(asked)
        values, errors = np.ones(len(points)), np.zeros(len(points))
        if (solvent := points >= 0).any():
            values[solvent], errors[solvent] = self._ruin(points[solvent])
        places = points.searchsorted(asked)
        return _falling(values)[places], errors[places]

    def capital(self, target: float, digits: int = 6) -> float:
        """The least surplus with ψ at most `target`, to this many `digits` of ψ or of the surplus."""
        points = (self.origin + self.first * _FIRST_SCAN).tolist()
        ruin = self._scan(np.array(points), target).tolist()
        while ruin[-1] > target:
            reach = points[-1] - self.origin
            if reach > _NO_CAPITAL * self.first:
                return math.inf
            further = self.origin + reach * (_NEXT_SCAN if reach < _HURRY * self.first else _FAR_SCAN)
            points += further.tolist()
            ruin += self._scan(further, target).tolist()
        safe = next(place for place, value in enumerate(ruin) if value <= target)
        if safe == 0:
            return points[0]

        def excess(value: float) -> float:
            return math.log(max(value, _TINY) / target)

        low, high, above, below = points[safe - 1], points[safe], excess(ruin[safe - 1]), excess(ruin[safe])
        run = (high - low) / (above - below)  # of the surplus, for each unit by which ln ψ falls
        near = slice(max(safe - _NEIGHBOURS, 0), safe + _NEIGHBOURS)
        guess, side = _inverse_interpolation(points[near], [excess(value) for value in ruin[near]]), 0
        # False position on ln ψ, which is nearly straight, with the Illinois rule against stalling.
        for _ in range(_MOST_GUESSES):
            if side or not low < guess <= high:
                guess = low + (high - low) * max(above / (above - below), 0.02 if below < -5 else 0)
            found = excess(float(self.ruin([guess])[0][0]))
            if abs(found) < 10.0**-digits:
                return min(max(guess + found * run, low), high)  # one more step, which needs no check
            if high - low < 10.0**-digits * high:
                break
            if found > 0:
                low, above, below, side = guess, found, below / (2 if side > 0 else 1), 1
            else:
                high, below, above, side = guess, found, above / (2 if side < 0 else 1), -1
        return guess

    def _scan(self, surplus: Array, target: float) -> Array:
        """ψ at ascending surpluses. It need only be plain on which side of the `target` each value lies."""
        return self.ruin(surplus)[0]


def _falling(ruin: Array) -> Array:
    """As probabilities that never rise, which rounding and extrapolation do not ensure."""
    return np.minimum.accumulate(np.minimum(np.maximum(ruin, 0), 1) + 0.0)


def _inverse_interpolation(points: list[float], values: list[float]) -> float:
    """Where a function with these values is zero, by Lagrange's formula. NaN unless they fall strictly."""
    if not all(one > other for one, other in pairwise(values)):
        return math.nan
    return sum(
        point * math.prod(other / (other - own) for other in values if other != own)
        for point, own in zip(points, values, strict=True)
    )


class Step(RuinCurve):
    """Certain ruin below `safe`, and none from there on."""

    def __init__(self, safe: float) -> None:
        self.safe, self.certain = safe, safe == math.inf

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        return (surplus < self.safe).astype(float), np.zeros(len(surplus))

    def capital(self, target: float, digits: int = 6) -> float:
        return self.safe
