"""Fit straight segments to a solver's indemnities, and join them into a contract."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.risk_bearing.contract import Contract, tidy

_NO_LOSSES = 1e-4  # a stretch that holds this share of the larger losses is a gap in the law
_WHOLE_SLOPE = 0.7  # a slope of 0 or 1 is preferred if it fits this share of the nodes that any slope fits
_END_WEIGHT = 1e-6  # nodes at the ends of a piece may belong to the next, and must not tilt this one


@dataclass(frozen=True)
class _Segment:
    """Consecutive nodes on one line. A node that lines up with no other has no slope."""

    first: float
    last: float
    slope: float | None
    intercept: float
    noise: float  # the solver's, at the first node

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
    return tidy(corners, amounts, float(np.clip(slope, 0, 1)))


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
    """A line of this slope, or by least squares of any, that passes each node within its noise."""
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
        meet, leeway = (right.intercept - left.intercept) / turn, 3 * right.noise / abs(turn)
        if max(left.first, left.last - leeway) <= meet <= min(right.last, right.first + leeway):
            return [(meet, left.at(meet))], right.slope
    rise, run = end[1] - start[1], end[0] - start[0]
    if slope is None and left.last == 0:
        slope = 0.0 if right.slope == 1 else 1.0
    if slope in (0, 1) and 0 < rise < run and (free or right.slope in (0, 1)):
        # The nodes do not say what lies between, so continue in whole layers, as contracts are written.
        corner = (start[0] + rise, end[1]) if slope == 1 else (end[0] - rise, start[1])
        return [start, corner, end], 1 - slope if right.slope is None else right.slope
    return [start, end], right.slope
