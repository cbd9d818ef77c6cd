"""A contract as a piecewise linear indemnity, and its description in words."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.risk_bearing.grid import is_discrete
from ruinopt.models.words import figure, listed

_MOST_WORDS = 6  # pieces or values that a sentence can hold
_SAME = 1e-6  # slopes this near, or losses this near in ratio, read the same
_ROUNDING = 1e-9  # relative: corners this near are one, and lines this near are parallel


@dataclass(frozen=True)
class Contract:
    """The indemnity at each corner, from a loss of zero, and its slope beyond the last."""

    corners: Array  # (k,), ascending
    paid: Array  # (k,)
    last_slope: float

    def __call__(self, loss: ArrayLike) -> Array:
        beyond = np.maximum(np.asarray(loss, dtype=float) - self.corners[-1], 0)
        return np.interp(loss, self.corners, self.paid) + self.last_slope * beyond  # type: ignore[arg-type]

    @property
    def slopes(self) -> Array:
        """The slope after each corner."""
        return np.append(np.diff(self.paid) / np.diff(self.corners), self.last_slope)

    def within(self, most_retained: float, cover: float) -> "Contract":
        """This contract, held to its limits also where losses are too rare for the solver to care."""
        held = self._bounded(1, 0, 0)._bounded(-1, 1, 0)
        if most_retained < math.inf:
            held = held._bounded(1, 1, -most_retained)
        return held._bounded(-1, 0, cover) if cover < math.inf else held

    def _bounded(self, side: int, slope: float, intercept: float) -> "Contract":
        """The greater (side 1) or the lesser (side −1) of this and a line."""
        gap = self.paid - (intercept + slope * self.corners)
        with np.errstate(divide="ignore", invalid="ignore"):
            cross = self.corners - gap / (self.slopes - slope)
        inside = (cross > self.corners) & (cross < np.append(self.corners[1:], math.inf))
        corners = np.union1d(self.corners, cross[inside & (np.abs(self.slopes - slope) > _ROUNDING)])
        paid = side * np.maximum(side * self(corners), side * (intercept + slope * corners))
        return tidy(corners, paid, side * max(side * self.last_slope, side * slope))

    def words(self, law: ClaimLaw) -> str:
        values, _ = law.atoms()
        if len(values) <= _MOST_WORDS and is_discrete(law) and self(values).any():
            payments = [f"{_amount(self(y))} of a loss of {_amount(y)}" for y in values if y]
            return f"The insurer pays {listed(payments)}."
        ends = np.append(self.corners[1:], math.inf)
        ends[ends >= law.largest * (1 - _SAME)] = math.inf
        seen = self.corners < law.largest * (1 - _SAME)
        pieces = list(zip(self.corners[seen], ends[seen], self.slopes[seen], strict=True))
        paying = [piece for piece in pieces if abs(piece[2]) > _SAME]
        if not paying:
            return "The insurer pays nothing."
        if len(pieces) > _MOST_WORDS or any(not 0 < slope < 1 + _SAME for _, _, slope in paying):
            return "The indemnity curves or jumps, so it has no short description. See the table."
        if paying == pieces[:1] and ends[0] == math.inf and paying[0][2] > 1 - _SAME:
            return "The insurer pays every loss in full."
        shape = _SHAPES.get(tuple(round(slope, 6) for _, _, slope in pieces))
        layers = listed([_layer(*piece) for piece in paying])
        return f"The insurer pays {layers}: {shape}." if shape else f"The insurer pays {layers}."


_SHAPES: dict[tuple[float, ...], str] = {
    (1, 0): "a stop-loss contract",
    (0, 1): "a deductible",
    (1, 0, 1): "a stop-loss contract with a deductible",
    (0, 1, 0): "a single layer",
}


def _amount(amount: ArrayLike) -> str:
    return figure(float(np.asarray(amount)), 4)


def _layer(start: float, end: float, slope: float) -> str:
    share = "" if slope > 1 - _SAME else f"{100 * slope:.4g}% of "
    if start == 0:
        return f"{share}each loss" + (f" up to {_amount(end)}" if end < math.inf else "")
    if end == math.inf:
        return f"{share}the part of a loss above {_amount(start)}"
    return f"{share}the part of a loss between {_amount(start)} and {_amount(end)}"


def tidy(corners: Array, paid: Array, last_slope: float) -> Contract:
    """The contract through these points, less the corners that repeat or at which nothing bends."""
    apart = np.append(True, np.diff(corners) > _ROUNDING * corners[1:])
    rough = Contract(corners[apart], paid[apart], last_slope)
    bends = np.append(True, np.abs(np.diff(rough.slopes)) > _SAME)
    return Contract(rough.corners[bends], rough.paid[bends], last_slope)
