"""Uneven cells."""

import math

import numpy as np

from ruinopt.discretize.dynamics import Array


def middles(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def gentler_slopes(points: Array, values: Array) -> Array:
    """Of the slopes on either side of each point the gentler, so that a jump gives none (minmod)."""
    sides = np.diff(values) / np.diff(points)
    sides = np.concatenate([sides[..., :1], sides, sides[..., -1:]], axis=-1)
    return minmod(sides[..., :-1], sides[..., 1:])


def minmod(one: Array, other: Array) -> Array:
    """The one that is nearer to zero, or zero where their signs differ."""
    return np.clip(one, np.minimum(other, 0), np.maximum(other, 0))


def apart(points: Array, scale: float) -> Array:
    """The positive, finite points in order, with those that differ only by rounding made one."""
    points = np.unique(points[(points > 0) & (points < np.inf)])
    return points[np.diff(points, prepend=0.0) > 1e-9 * (points + 1e-3 * scale)]


def geometric(first: float, last: float, ratio: float) -> Array:
    """Edges from 0 to `last` whose widths grow by `ratio`, from about `first`."""
    shift = first / (ratio - 1)
    growth = math.log1p(last / shift)
    count = max(math.ceil(growth / math.log(ratio)), 4)
    return np.append(shift * np.expm1(np.arange(count) * (growth / count)), last)


def split(edges: Array, parts: int | Array) -> Array:
    """Each cell cut into equal parts."""
    reached = np.r_[0, np.cumsum(np.broadcast_to(parts, len(edges) - 1))]
    return np.interp(np.arange(reached[-1] + 1), reached, edges)


def equidistribute(edges: Array, need: Array, count: int, pins: Array) -> Array:
    """`count` cells that share the old cells' `need` equally, with an edge at every pin."""
    total = np.r_[0, np.cumsum(need)] / need.sum()
    pins = np.unique(np.r_[edges[0], pins[(pins > edges[0]) & (pins < edges[-1])], edges[-1]])
    shares = np.interp(pins, edges, total)
    order = np.arange(len(pins))
    spare = max(count - order[-1], 0)  # cells beyond the one that each stretch between pins must have
    places = order + np.clip(np.maximum.accumulate(np.round(shares * count) - order), 0, spare).astype(int)
    places[-1] = order[-1] + spare
    spread = np.interp(np.interp(np.arange(places[-1] + 1), places, shares), total, edges)
    spread[places] = pins
    return spread
