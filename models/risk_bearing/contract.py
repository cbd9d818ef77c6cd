"""The contract that a solver's indemnities trace: straight pieces between corners, and the same in words."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.risk_bearing.grid import is_discrete
from ruinopt.models.words import figure, listed

_MOST_WORDS = 6  # pieces or values that a sentence can hold
_SAME = 1e-6  # slopes this near, or losses this near in ratio, read the same
_ROUNDING = 1e-9  # relative: corners this near are one, and lines this near are parallel
_NO_LOSSES = 1e-4  # a stretch that holds this share of the larger losses is a gap in the law
_WHOLE_SLOPE = 0.7  # a slope of 0 or 1 is preferred if it fits this share of the nodes that any slope fits
_END_WEIGHT = 1e-6  # nodes at the ends of a piece may belong to the next, and must not tilt this one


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
        return _tidy(corners, paid, side * max(side * self.last_slope, side * slope))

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


def _tidy(corners: Array, paid: Array, last_slope: float) -> Contract:
    """Without the corners that repeat, or at which nothing bends."""
    apart = np.append(True, np.diff(corners) > _ROUNDING * corners[1:])
    rough = Contract(corners[apart], paid[apart], last_slope)
    bends = np.append(True, np.abs(np.diff(rough.slopes)) > _SAME)
    return Contract(rough.corners[bends], rough.paid[bends], last_slope)


@dataclass(frozen=True)
class _Segment:
    """Consecutive nodes on one line. A node that lines up with no other has no slope."""

    first: float
    last: float
    slope: float | None
    intercept: float
    blur: float  # the solver's noise at the ends

    def at(self, loss: float) -> float:
        return self.intercept + (self.slope or 0) * loss


def read_contract(law: ClaimLaw, loss: Array, paid: Array, noise: Array) -> Contract:
    """Straight pieces through the nodes, each within its `noise`, that meet at sharp corners."""
    if loss[0] > 0:
        loss, paid, noise = np.append(0, loss), np.append(0, paid), np.append(noise.min(), noise)
    segments, start = [], 0
    while start < len(loss):
        segment, count = _next_segment(loss[start:], paid[start:], noise[start:])
        segments.append(segment)
        start += count
    curved = sum(segment.slope is None for segment in segments[1:]) > 2
    # A first piece that misses the origin, within the noise, is brought back to it by `Contract.within`.
    points, slope = [(0.0, segments[0].intercept)], segments[0].slope
    for left, right in pairwise(segments):
        near, far = law.survival(np.linspace(left.last, right.first, 4)[1:3])
        empty = near - far <= _NO_LOSSES * near
        joint, slope = _join(left, right, slope, free=bool(empty) and not curved)
        points += [point for point in joint if point[0] > points[-1][0]]
    if slope is None:
        slope = (points[-1][1] - points[-2][1]) / (points[-1][0] - points[-2][0])
    corners, amounts = np.array(points).T
    return _tidy(corners, amounts, float(np.clip(slope, 0, 1)))


def _next_segment(loss: Array, paid: Array, noise: Array) -> tuple[_Segment, int]:
    """The line through most of the leading nodes, and how many. Slopes of 0 and 1 win a near tie."""

    def whole(start: int) -> tuple[_Segment, int]:
        found = (_longest(loss[start:], paid[start:], noise[start:], slope) for slope in (0.0, 1.0))
        return max(found, key=lambda segment: segment[1])

    first, free = whole(0), _longest(loss, paid, noise, None)
    if first[1] >= _WHOLE_SLOPE * free[1]:
        return first
    # A line can also pass through one node and a tight cluster that belongs to the next piece.
    return first if first[1] + whole(first[1])[1] >= free[1] else free


def _longest(loss: Array, paid: Array, noise: Array, slope: float | None) -> tuple[_Segment, int]:
    """The most leading nodes that fit one line of this slope, or of any: by doubling, then bisection."""
    best, count = (_Segment(loss[0], loss[0], None, paid[0], noise[0]), 1), 3 if slope is None else 2
    low, high = count - 1, len(loss) + 1
    while low < count < high:
        if segment := _fit(loss[:count], paid[:count], noise[:count], slope):
            best, low = (segment, count), count
        else:
            high = count
        count = min(2 * count, (low + high) // 2)
    return best


def _fit(loss: Array, paid: Array, noise: Array, slope: float | None) -> _Segment | None:
    if slope is None:
        weight, end = noise**-2.0, len(loss) // 10
        weight[:end] *= _END_WEIGHT
        weight[len(loss) - end :] *= _END_WEIGHT
        apart = loss - np.average(loss, weights=weight)
        slope = float((weight * apart) @ (paid - np.average(paid, weights=weight)) / (weight @ apart**2))
        intercept = float(np.average(paid - slope * loss, weights=weight))
    else:
        intercept = float(np.median((paid - slope * loss)[noise <= 10 * noise.min()]))
    for candidate in (0.0, intercept):
        if np.all(np.abs(paid - candidate - slope * loss) <= noise):
            return _Segment(loss[0], loss[-1], slope, candidate, noise[0])
    return None


def _join(
    left: _Segment, right: _Segment, slope: float | None, free: bool
) -> tuple[list[tuple[float, float]], float | None]:
    """The corners between two segments, and the slope that follows. `free`: no loss falls in between."""
    start, end = (left.last, left.at(left.last)), (right.first, right.at(right.first))
    if left.slope is not None and right.slope is not None and left.slope != right.slope:
        turn = left.slope - right.slope
        meet, blur = (right.intercept - left.intercept) / turn, 3 * right.blur / abs(turn)
        if max(left.first, left.last - blur) <= meet <= min(right.last, right.first + blur):
            return [(meet, left.at(meet))], right.slope
    rise, run = end[1] - start[1], end[0] - start[0]
    if slope is None and left.last == 0:
        slope = 0.0 if right.slope == 1 else 1.0
    if slope in (0, 1) and 0 < rise < run and (free or right.slope in (0, 1)):
        # The nodes do not say what lies between, so continue in whole layers, as contracts are written.
        corner = (start[0] + rise, end[1]) if slope == 1 else (end[0] - rise, start[1])
        return [start, corner, end], 1 - slope if right.slope is None else right.slope
    return [start, end], right.slope
