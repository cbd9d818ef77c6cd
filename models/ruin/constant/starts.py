"""The combinations of choices, and for each a start for the continuous levels from across their ranges."""

import math
from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constant.figures import Score, Treaty

MOST_COMBINATIONS = 4096  # each takes one evaluation, of some hundredths of a second
MOST_WITH_RANGES = 256  # each takes a trust-region search, of about a second
_SPACING = 0.35  # of a scan, in coordinates: an amount grows by about 40% from one point to the next
_MOST_POINTS = 40  # along one axis
_SCATTERED = 4  # points that are spread over all the ranges, for each level

Limits = Mapping[str, tuple[float, float]]


def combinations(axes: Mapping[str, Axis], limits: Limits) -> list[Treaty]:
    """Every combination of the choices within the limits, with each other level where it does least."""
    listed = {
        name: [each for each in axis.breakpoints if limits[name][0] <= each <= limits[name][1]]
        for name, axis in axes.items()
        if axis.discrete
    }
    count = math.prod(map(len, listed.values()))
    if count > (most := MOST_COMBINATIONS if len(listed) == len(axes) else MOST_WITH_RANGES):
        beside = "" if len(listed) == len(axes) else " beside a level with a range"
        reason = (
            f"and the other `choices` make {count:,} treaties, and the limit{beside} is {most:,}. "
            "List fewer, hold a level, or give it a range."
        )
        raise InputError(reason, max(listed, key=lambda name: len(listed[name])))
    neutral = Treaty(
        {name: min(max(axis.neutral, limits[name][0]), limits[name][1]) for name, axis in axes.items()}
    )
    return [neutral.at(dict(zip(listed, each, strict=True))) for each in product(*listed.values())]


def scan(
    axes: Mapping[str, Axis], limits: Limits, neutral: Treaty, score: Callable[[Treaty], Score]
) -> Treaty:
    """The best of a search along each continuous level in turn.

    One search starts where the levers do least. A layer's share and attachment do nothing without each
    other, so another starts from the best of some points that are spread evenly over all the ranges.
    """
    lines = {name: _line(axis, *limits[name]) for name, axis in axes.items() if not axis.discrete}
    found = [neutral]
    if len(lines) > 1:
        spread = [
            neutral.at(
                {
                    name: line[int(at * len(line))]
                    for (name, line), at in zip(lines.items(), point, strict=True)
                }
            )
            for point in _evenly(_SCATTERED * len(lines), len(lines))
        ]
        found.append(min(spread, key=score))
    for name, line in lines.items():
        found = [min([each, *(each.at({name: level}) for level in line)], key=score) for each in found]
    return min(found, key=score)


def _line(axis: Axis, low: float, high: float) -> list[float]:
    """The levels that a scan tries on one axis: its ends, its breakpoints, and even steps between."""
    first, last = float(axis.coordinate(low)), float(axis.coordinate(high))
    count = min(max(round((last - first) / _SPACING), 3), _MOST_POINTS)
    inside = axis.level(np.linspace(first, last, count + 1)[1:-1]).tolist()
    return sorted({low, high, *(each for each in (*inside, *axis.breakpoints) if low < each < high)})


def _evenly(count: int, dimensions: int) -> list[list[float]]:
    """Low-discrepancy points of the unit cube, by the additive recurrence for r^(d + 1) = r + 1."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimensions + 1))
    return ((0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, dimensions + 1))) % 1).tolist()
