"""Minima and roots along a line, for many functions at once: a call costs more than a point."""

from collections.abc import Callable

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells, Mask

Values = Callable[[Cells, Array], Array]  # of the functions with these numbers, each at a row of points

AT_A_WALL = 2e-6  # next to points that are not allowed, the value is linear in the distance
_TIE = 1e-10  # values that differ by less, relatively, are equal
_SAME = 1e-12  # points nearer to each other are one
_BASINS = 3  # local minima of one function that are refined
_MOST_ROUNDS = 20  # of refinement
_FREE_POINTS = 200  # so many cost about as much as the call that asks for them
_BESIDE, _AROUND = np.array([-1.0, 1]), np.array([-1.5, 0, 1.5])  # times `close`
_TRIPLE = np.array([-1, 0, 1])


def lowest(
    value: Values, near: Array, far: Array, length: float, close: Array, rests: tuple[float, ...] = ()
) -> tuple[Array, Array]:
    """The minimum of each function on [0, length], and its value.

    Each has a row of points `near` a guess, and one of points `far` from it, in which NaN stands for none.
    A minimum is found when it has neighbours about `close` to it. The value is infinite where
    a point is not allowed. If an end among `rests` is as good as the best point, it is taken instead.
    """
    each = np.arange(len(near))
    points, values = _first_values(value, near, far, length)
    brackets, heights = _brackets(points, values)
    for _ in range(_MOST_ROUNDS):
        owners, basins = np.nonzero(_worth_refining(brackets, heights, close))
        if not len(owners):
            break
        bracket, height = brackets[owners, basins], heights[owners, basins]
        fresh = _inside(bracket, height, close[owners, None])
        brackets[owners, basins], heights[owners, basins] = _around_least(
            np.hstack([bracket, fresh]), np.hstack([height, value(owners, fresh)])
        )
    best = heights[..., 1].argmin(axis=1)
    found, least = brackets[each, best, 1], heights[each, best, 1]
    inside = (found > 0) & (found < length)
    for rest in rests:
        end = -1 if rest else 0
        at_rest = values[:, end]
        taken = inside & (points[:, end] == rest) & no_worse(at_rest, least)
        found, least, inside = np.where(taken, rest, found), np.where(taken, at_rest, least), inside & ~taken
    return found, least


def no_worse(values: Array, least: Array) -> Mask:
    """Whether they are at most the least, or tie with it."""
    return values <= least * (1 + _TIE * np.sign(least))


def _first_values(value: Values, near: Array, far: Array, length: float) -> list[Array]:
    """The points in order, and their values. The ends are added where the near points bracket no minimum."""

    def within(points: Array) -> Array:
        return _distinct(np.where(points > length - _SAME, length, np.maximum(points, 0)))[0]

    each, ends = np.arange(len(near)), np.array([0.0, length])
    if near.size + far.size <= _FREE_POINTS:
        points = within(np.hstack([near, far, np.broadcast_to(ends, (len(each), 2))]))
        return [points, value(each, points)]
    points = within(near)
    values = value(each, points)
    outermost = [0, -1]
    falling = no_worse(values[:, outermost], values.min(axis=1, keepdims=True))
    far = np.hstack([far, np.where(falling & (points[:, outermost] != ends), ends, np.nan)])
    if not len(some := np.flatnonzero((far == far).any(axis=1))):
        return [points, values]
    far = within(far[some])
    more, further = (terms[:, :1].repeat(far.shape[1], axis=1) for terms in (points, values))
    more[some], further[some] = far, value(some, far)
    return _distinct(np.hstack([points, more]), np.hstack([values, further]))


def _distinct(points: Array, *values: Array) -> list[Array]:
    """Each row ascending, with no point twice and padded with its last. Any `values` follow their points."""
    each, order = np.arange(len(points))[:, None], points.argsort()
    ordered = points[each, order]
    repeated = np.zeros(points.shape, dtype=bool)
    repeated[:, 1:] = ~(ordered[:, 1:] - ordered[:, :-1] >= _SAME)
    last = (~repeated).sum(axis=1, keepdims=True) - 1
    kept = order[each, repeated.argsort(kind="stable")[each, np.minimum(np.arange(last.max() + 1), last)]]
    return [terms[each, kept] for terms in (points, *values)]


def _brackets(points: Array, values: Array) -> tuple[Array, Array]:
    """The best local minima between their neighbours, and the values there: (functions, basins, 3)."""
    minima = values.copy()
    minima[:, 1:][values[:, 1:] >= values[:, :-1]] = np.inf
    minima[:, :-1][values[:, :-1] > values[:, 1:]] = np.inf
    each, at = np.arange(len(points))[:, None], minima.argsort(kind="stable")[:, :_BASINS]
    around = np.minimum(np.maximum(at[..., None] + _TRIPLE, 0), points.shape[1] - 1)
    heights = values[each[..., None], around]
    heights[..., 1] = minima[each, at]
    return points[each[..., None], around], heights


def _worth_refining(brackets: Array, heights: Array, close: Array) -> Mask:
    """A bracket that is still wide and could hold the least value, or that has yet to reach its wall."""
    middle, sides = heights[..., 1], heights[..., ::2]
    best, walls = middle.min(axis=1, keepdims=True), sides == np.inf
    distances = np.abs(brackets[..., ::2] - brackets[..., 1:2])
    with np.errstate(invalid="ignore"):
        rise = np.where(walls, 0.0, sides - middle[..., None]).max(axis=-1)
        promising = (rise > 1e-3 * _TIE * np.abs(best)) & (middle - 2 * rise <= best)
    wide = distances.sum(axis=-1) > 4 * close[:, None]
    return np.isfinite(middle) & ((wide & promising) | (walls & (distances > AT_A_WALL)).any(axis=-1))


def _inside(bracket: Array, height: Array, close: Array) -> Array:
    """Points around the vertex of the parabola, beside the middle in case of a kink, and right across."""
    left, middle, right = bracket.T[..., None]
    rise_left, rise_right = (height[:, ::2] - height[:, 1:2]).T[..., None]
    before, after = middle - left, right - middle
    with np.errstate(divide="ignore", invalid="ignore"):
        step = (rise_left * after**2 - rise_right * before**2) / (
            2 * (rise_left * after + rise_right * before)
        )
    vertex = middle + np.where(np.isfinite(step), step, 0.0)
    count = min(max(_FREE_POINTS // len(bracket), 3), 15)
    across = left + (right - left) * (np.arange(1, count + 1) / (count + 1))
    fresh = np.hstack([vertex + close * _AROUND, middle + close * _BESIDE, across])
    return np.minimum(np.maximum(fresh, left), right)


def _around_least(points: Array, values: Array) -> tuple[Array, Array]:
    """In each row, the point with the least value between its nearest neighbours, and their values."""
    each, best = np.arange(len(points))[:, None], values.argmin(axis=1)[:, None]
    offsets = points - points[each, best]
    sides = [np.where(side > _SAME, side, np.inf) for side in (-offsets, offsets)]
    left, right = (
        np.where(side.min(axis=1) < np.inf, side.argmin(axis=1), best[:, 0])[:, None] for side in sides
    )
    kept = np.hstack([left, best, right])
    return points[each, kept], values[each, kept]


def roots(
    residual: Callable[[Array], Array], low: Array, high: Array, at_low: Array, at_high: Array
) -> Array:
    """A root in each bracket, by Anderson and Björck's false position. A linear residual takes one step.

    SciPy's `elementwise.find_root` spends a millisecond a call, which is more than a whole search here.
    """
    at_low, at_high = np.clip([at_low, at_high], -1e6, 1e6)
    for _ in range(40):
        with np.errstate(divide="ignore", invalid="ignore"):
            guess = high - at_high * (high - low) / (at_high - at_low)
            guess = np.where(np.isfinite(guess), guess, high)
            value = np.clip(residual(guess), -1e6, 1e6)
            shrink = 1 - value / at_high
        if ((np.abs(value) < 1e-12) | (np.abs(high - low) <= 1e-13 * np.abs(guess))).all():
            break
        crossed = (value > 0) != (at_high > 0)
        low, at_low = (
            np.where(crossed, high, low),
            np.where(crossed, at_high, at_low * np.where(shrink > 0, shrink, 0.5)),
        )
        high, at_high = guess, value
    return guess
