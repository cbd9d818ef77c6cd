"""Minima and roots along a line, for a function that is cheap only when asked many points at once."""

from collections.abc import Callable

import numpy as np

from ruinopt.discretize.dynamics import Array

AT_A_WALL = 2e-6  # next to points that are not allowed, the value is linear in the distance
_THROUGH = np.linspace(0, 1, 8)[1:-1]
_AROUND = np.array([-5, -1.5, 0, 1.5, 5])


def lowest(
    value: Callable[[Array], Array], points: Array, length: float, close: float, rests: tuple[float, ...] = ()
) -> tuple[Array, Array]:
    """The best local minima on [0, length] and their values, best first. `points` are tried first.

    A minimum is found when it has neighbours about `close` to it. The value is infinite where
    a point is not allowed. If an end among `rests` is as good as the best point, it is taken instead.
    """
    points = np.unique(np.clip(np.append(points, [0, close, length - close, length]), 0, length).round(12))
    points[-1] = length
    values = value(points)
    for _ in range(12):
        padded = np.concatenate([[np.inf], values, [np.inf]])
        minima = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
        minima = minima[values[minima].argsort(kind="stable")[:3]]
        more = [_refinement(points, values, at, values[minima[0]], close) for at in minima.tolist()]
        if not any(len(each) for each in more):
            break
        fresh = np.setdiff1d(np.clip(np.concatenate(more), 0, length), points)
        if not len(fresh):
            break
        order = np.argsort(points := np.append(points, fresh))
        points, values = points[order], np.append(values, value(fresh))[order]
        minima = np.array([values.argmin()])
    for end in (0 if rest == 0 else -1 for rest in rests if len(minima) and 0 < minima[0] < len(points) - 1):
        if values[end] <= values[minima[0]] + 1e-10 * abs(values[minima[0]]):
            return points[[end]], values[[end]]
    return points[minima], values[minima]


def _refinement(points: Array, values: Array, at: int, best: float, close: float) -> Array:
    before, after = max(at - 1, 0), min(at + 1, len(points) - 1)
    left, middle, right = points[[before, at, after]].tolist()
    rise_left, rise_right = (values[[before, after]] - values[at]).tolist()
    rise = max(rise_left, rise_right)
    if rise == np.inf:
        wall = left if rise_left == np.inf else right
        if abs(wall - middle) > AT_A_WALL:
            return np.r_[np.linspace(middle, wall, 16)[1:-1], (left + middle) / 2, (middle + right) / 2]
        rise = min(rise_left, rise_right) if min(rise_left, rise_right) < np.inf else 0.0
    if right - left <= 4 * close or rise <= 1e-13 * abs(best) or values[at] - 2 * rise > best:
        return points[:0]
    fresh = left + (right - left) * _THROUGH
    weight = rise_left * (right - middle) + rise_right * (middle - left)
    if 0 < weight < np.inf:
        vertex = middle + (rise_left * (right - middle) ** 2 - rise_right * (middle - left) ** 2) / (
            2 * weight
        )
        fresh = np.r_[fresh, vertex + close * _AROUND, middle - close, middle + close]
    return fresh


def roots(
    residual: Callable[[Array], Array], low: Array, high: Array, at_low: Array, at_high: Array
) -> Array:
    """A root in each bracket, by Anderson and Björck's false position. A linear residual takes one step.

    SciPy's `elementwise.find_root` spends a millisecond a call, which is more than the search of a cell.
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
