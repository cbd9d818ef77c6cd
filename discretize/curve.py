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
_INTERPOLATED = 6  # scanned points around a capital, from which it is first guessed
_AGREEMENT = 0.1  # of the tolerance: how near the guess from two points fewer must come, to need no check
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
    _scans_roughly = False  # whether `_scan` only makes plain on which side of the target each ψ lies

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
        if ruin[0] <= target:
            return points[0]

        def excess(value: float) -> float:
            return math.log(max(value, _TINY) / target)

        known = [excess(value) for value in ruin]
        return _root(
            lambda x: excess(self.ruin([x])[0][0]), points, known, 10.0**-digits, self._scans_roughly
        )

    def _scan(self, surplus: Array, target: float) -> Array:
        """ψ at ascending surpluses, in the search for a capital."""
        return self.ruin(surplus)[0]


def _falling(ruin: Array) -> Array:
    """As probabilities that never rise, which rounding and extrapolation do not ensure."""
    return np.minimum.accumulate(np.minimum(np.maximum(ruin, 0), 1) + 0.0)


def _root(
    excess: Callable[[float], float], points: list[float], known: list[float], tolerance: float, rough: bool
) -> float:
    """The zero of `excess` = ln(ψ/target), which lies among the `points`. `known` values may be `rough`."""
    safe = next(place for place, value in enumerate(known) if value <= 0)
    low, high, above, below = points[safe - 1], points[safe], known[safe - 1], known[safe]
    run = (high - low) / (above - below)  # of the surplus, for each unit by which ln ψ falls

    # ln ψ is nearly straight, so interpolation serves, unless fewer points would give another answer.
    start = max(min(safe - _INTERPOLATED // 2, len(points) - _INTERPOLATED), 0)
    near = list(zip(points, known, strict=True))[start : start + _INTERPOLATED]
    guess, side = _inverse_interpolation(near), 0
    agrees = abs(guess - _inverse_interpolation(near[1:-1])) < _AGREEMENT * tolerance * run
    if agrees and low < guess <= high and not rough:
        return guess

    # False position, with the Illinois rule against stalling.
    for _ in range(_MOST_GUESSES):
        if side or not low < guess <= high:
            guess = low + (high - low) * max(above / (above - below), 0.02 if below < -5 else 0)
        found = excess(guess)
        if abs(found) < tolerance:
            return min(max(guess + found * run, low), high)  # one more step, which needs no check
        if high - low < tolerance * high:
            break
        if found > 0:
            low, above, below, side = guess, found, below / (2 if side > 0 else 1), 1
        else:
            high, below, above, side = guess, found, above / (2 if side < 0 else 1), -1
    return guess


def _inverse_interpolation(known: list[tuple[float, float]]) -> float:
    """The zero of a function with these points and values, by Lagrange's formula. NaN unless they fall."""
    values = [value for _, value in known]
    if not all(one > other for one, other in pairwise(values)):
        return math.nan
    return sum(
        point * math.prod(other / (other - own) for other in values if other != own) for point, own in known
    )


class Step(RuinCurve):
    """Certain ruin below `safe`, and none from there on."""

    def __init__(self, safe: float) -> None:
        self.safe, self.certain = safe, safe == math.inf

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        return (surplus < self.safe).astype(float), np.zeros(len(surplus))

    def capital(self, target: float, digits: int = 6) -> float:
        return self.safe
