"""Any continuous law, from its survival function: polynomials on panels, then a power tail."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.laws.observations import Flags
from ruinopt.models.laws.panels import (
    NODES,
    Function,
    Panels,
    averages,
    coefficients,
    evaluate,
    is_complement,
    joined,
    resolve,
)
from ruinopt.models.laws.pareto import Lomax


class _Tail(NamedTuple):
    """The survival function beyond the body of a law."""

    panels: Panels
    shape: float = math.inf  # of the power law that goes on from the last panel
    mgf_limit: float = math.inf
    rough: bool = False


class Tabulated(ClaimLaw):
    """The excess of a claim over `start`, up to `width`. The functions given are those of that excess.

    They are called only here, so the law is quick, and pickles whatever they were.
    """

    notes: tuple[str, ...] = ()  # warnings from whoever made it

    def __init__(
        self,
        name: str,
        survival: Function,
        density: Function | None,
        quantiles: Array,
        start: float,
        width: float,
    ) -> None:
        """`quantiles` are the excesses that half and a hundredth of the claims exceed."""
        self.name, self.largest = name, width
        median, joint = quantiles
        body = resolve(survival, np.append(0, np.geomspace(median, joint, 8)), start, 1e-30 * median)
        edges = _tail_edges(median, joint, width)
        tail = _from_density(density, edges, start, width) if density else None
        if tail is None or not abs(tail.panels.values[0, 0] - body.values[-1, -1]) < 1e-8:
            tail = _from_survival(survival, edges, start, width)
        panels = joined([body, tail.panels])
        if not (np.abs(panels.values - 0.5) < 0.5 + 1e-6).all() or (np.diff(panels.values) > 1e-6).any():
            raise InputError(
                f"the survival function of {name} does not fall from 1 to 0. Check its parameters."
            )
        self.mgf_limit = tail.mgf_limit
        self._tabulate(panels, tail.shape)
        self._rough = tail.rough or panels.errors @ panels.widths > 1e-8 * self._below[-1]

    def _tabulate(self, panels: Panels, index: float) -> None:
        """The polynomials of each panel, and the moments at its edges. `index` is that of the power tail.

        `_below` and `_below_square` are the limited moments, and `_over` and `_over_square` the stop-loss
        moments. `_forward` and `_backward` carry them into a panel from its left and its right edge.
        """
        values, widths = np.clip(panels.values, 0, 1), panels.widths
        self._edges = np.append(panels.left, panels.right[-1])
        self._levels = np.minimum.accumulate(np.append(values[:, 0], values[-1, -1]))
        self._end, self._left_over = float(self._edges[-1]), float(values[-1, -1])
        self._beyond = Lomax(shape=index, scale=1) if index < math.inf and self._left_over else None
        means = averages(values, -1), averages(values, -1, lambda u: 2 * u)
        means_back = averages(values, 1), averages(values, 1, lambda u: 2 * (1 - u))
        self._survival = coefficients(values)
        self._forward, self._backward = (
            [coefficients(m) for m in means],
            [coefficients(m) for m in means_back],
        )

        areas = widths * means[0][:, -1]
        self._below = np.append(0, np.cumsum(areas))
        self._below_square = np.append(0, np.cumsum(2 * panels.left * areas + widths**2 * means[1][:, -1]))
        zero = np.zeros(1)
        self._over = np.cumsum(np.append(self._far("stop_loss", zero, 1), areas[::-1]))[::-1]
        steps = 2 * widths * self._over[1:] + widths**2 * means_back[1][:, 0]
        self._over_square = np.cumsum(np.append(self._far("stop_loss_square", zero, 2), steps[::-1]))[::-1]
        self.mean, self.second_moment = float(self._over[0]), float(self._over_square[0])

    def _far(self, name: str, over: Array, power: int) -> Array:
        """A function of the power tail, at `over` beyond the last panel."""
        if self._beyond is None:
            return np.zeros_like(over)
        return self._left_over * self._end**power * getattr(self._beyond, name)(over / self._end)

    def _locate(self, t: Array) -> tuple[Any, Array, Array, Array]:
        """The panel of each t, its place there on [−1, 1], and its distances from the two edges."""
        t = np.minimum(t, self._end)
        i = np.minimum(np.searchsorted(self._edges, t, side="right"), len(self._edges) - 1) - 1
        past, short = t - self._edges[i], self._edges[i + 1] - t
        return i, (past - short) / (past + short), past, short

    @pointwise
    def survival(self, t: Array) -> Array:
        i, x, _, _ = self._locate(t)
        found, far = np.clip(evaluate(self._survival, i, x), 0, 1), t >= self._end
        found[far] = self._far("survival", t[far] - self._end, 0)
        return found

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        i, x, past, _ = self._locate(t)
        found, far = self._below[i] + past * evaluate(self._forward[0], i, x), t > self._end
        found[far] += self._far("limited_mean", t[far] - self._end, 1)
        return found

    @pointwise
    def limited_square(self, t: Array) -> Array:
        i, x, past, _ = self._locate(t)
        flat, rising = (evaluate(powers, i, x) for powers in self._forward)
        found, far = self._below_square[i] + past * (2 * self._edges[i] * flat + past * rising), t > self._end
        over = t[far] - self._end
        found[far] += 2 * self._end * self._far("limited_mean", over, 1) + self._far(
            "limited_square", over, 2
        )
        return found

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        i, x, _, short = self._locate(t)
        found, far = self._over[i + 1] + short * evaluate(self._backward[0], i, x), t >= self._end
        found[far] = self._far("stop_loss", t[far] - self._end, 1)
        return np.maximum(found, 0)

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        i, x, _, short = self._locate(t)
        found = self._over_square[i + 1] + short * (
            2 * self._over[i + 1] + short * evaluate(self._backward[1], i, x)
        )
        far = t >= self._end
        found[far] = self._far("stop_loss_square", t[far] - self._end, 2)
        return np.maximum(found, 0)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return self._invert(probability, halvings=30)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._draw(1 - rng.random(count))

    @pointwise
    def _draw(self, probability: Array) -> Array:
        return self._invert(probability, halvings=9)  # good to about 1e-6 of a panel

    def _invert(self, probability: Array, halvings: int) -> Array:
        i = np.clip(np.searchsorted(-self._levels, -probability) - 1, 0, len(self._levels) - 2)
        x, step = np.zeros_like(probability), 0.5
        powers = self._survival[:, i]
        for _ in range(halvings):
            x += np.where(np.polyval(powers, x) > probability, step, -step)
            step /= 2
        before, after = np.polyval(powers, x - 2 * step), np.polyval(powers, x + 2 * step)
        x += 2 * step * np.clip(np.nan_to_num((before + after - 2 * probability) / (before - after)), -1, 1)
        found = self._edges[i] + (self._edges[i + 1] - self._edges[i]) * (1 + x) / 2
        if self._beyond is not None:
            far = probability < self._left_over
            found[far] = self._end * (1 + self._beyond.exceeded(probability[far] / self._left_over))
        return np.where(probability >= 1, 0, np.where(probability > 0, found, self.largest))

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        if s >= self.mgf_limit:
            return math.inf
        rest = 0.0
        with np.errstate(over="ignore", divide="ignore"):
            if self._beyond is not None:
                hazard = self.mgf_limit if self.mgf_limit < math.inf else self._beyond.shape / self._end
                if s >= hazard:
                    return math.inf
                rest = np.exp(s * self._end + math.log(self._left_over)) / (hazard - s)
            points, sizes = legendre.leggauss(24)
            edges = np.union1d(self._edges, np.linspace(0, self._end, 100))
            half = np.diff(edges)[:, None] / 2
            t = edges[:-1, None] + half * (1 + points)
            return float(rest + np.sum(half * sizes * np.exp(s * t + np.log(self.survival(t)))))

    def corners(self) -> Array:
        return np.array([self.largest] if self.largest < math.inf else [])

    def describe(self) -> str:
        return f"{self.name}; {self._mean_in_words()}"

    def warnings(self) -> list[str]:
        if not self._rough:
            return [*self.notes]
        return [
            *self.notes,
            f"The survival function of {self.name} is inexact or lacks its far tail, and `error` does not "
            "allow for that. If the law is your own, give it exact _pdf and _sf methods.",
        ]


def _tail_edges(median: float, joint: float, width: float) -> Array:
    """The first edges of the tail's panels, from the `joint` at which the body ends."""
    if width < math.inf:
        # Close in on the top as well, where the survival function is small beside its neighbours.
        closing = width - (width - joint) * 0.5 ** np.arange(1, 44)
        closing = closing[width - closing > 1e-13 * width]
        return np.unique(np.concatenate([np.geomspace(joint, width, 16), closing]))
    edges = joint + (joint - median) * (2 ** (np.arange(800) / 4) - 1)
    return edges[edges < 1e140]


def _from_density(density: Function, edges: Array, start: float, width: float) -> _Tail | None:
    """The tail by integrating the density inwards: SciPy often computes a survival function as 1 − cdf."""
    index, limit, beyond = math.inf, math.inf, 0.0
    if width == math.inf:
        edges, heights = _while_positive(density, edges, lambda x, height: x * height > 1e-200)
        if len(edges) < 3 or (index := round(_log_slope(edges, heights, 1) - 1, 9)) <= 0:
            return None
        limit, beyond = _decay_rate(edges, heights), heights[-1] * edges[-1] / index
    elif not np.isfinite(density(edges)).all():
        return None
    panels = resolve(density, edges, start, 0)
    within = averages(panels.values, 1) * panels.widths[:, None] * (1 - NODES) / 2
    after = np.cumsum(np.append(beyond, within[:0:-1, 0]))[::-1]
    values = after[:, None] + within
    return _Tail(panels._replace(values=values, errors=panels.errors * panels.widths), index, limit)


def _from_survival(survival: Function, edges: Array, start: float, width: float) -> _Tail:
    """The tail from the survival function itself, as far as that has digits left."""
    if width < math.inf:
        return _Tail(resolve(survival, edges, start, 0))
    edges, heights = _while_positive(survival, edges, lambda _, height: height > 1e-200)
    rough = bool(is_complement(heights).all())
    if rough:
        edges, heights = edges[heights > 1e-10], heights[heights > 1e-10]
    index = round(_log_slope(edges, heights, 2), 3 if rough else 9) if len(edges) > 2 else 0
    if index <= 0:
        raise InputError(
            "the tail of this law cannot be computed. Check its parameters, or pass a sample from it."
        )
    return _Tail(resolve(survival, edges, start, 0), index, _decay_rate(edges, heights), rough)


def _while_positive(
    function: Function, points: Array, usable: Callable[[Array, Array], Flags]
) -> tuple[Array, Array]:
    """The first points, and the function there, until it is lost to underflow or fails."""
    heights = np.empty(0)
    for first in range(0, len(points), 8):  # a few at a time: some functions are very slow far out
        some = points[first : first + 8]
        found = function(some)
        good = np.logical_and.accumulate(np.isfinite(found) & usable(some, found))
        heights = np.append(heights, found[good])
        if not good.all():
            break
    points = points[: len(heights)]
    # Far out, a true tail does not suddenly flatten. A formula that has broken down does.
    slopes = -np.diff(np.log(heights)) / np.diff(np.log(points))
    broken = (slopes[1:] < 0.99 * slopes[:-1]) & (heights[1:-1] < 1e-30 * heights[:1])
    sound = int(broken.argmax()) if broken.any() else len(points)
    return points[:sound], heights[:sound]


def _log_slope(x: Array, heights: Array, back: int) -> float:
    """The power by which the heights fall over the last `back` intervals."""
    return math.log(heights[-1 - back] / heights[-1]) / math.log(x[-1] / x[-1 - back])


def _decay_rate(x: Array, heights: Array) -> float:
    """The c for which heights fall like a power of x times exp(−cx): 0 if more slowly, infinite if faster."""

    def rate(last: int) -> float:
        chosen = slice(last - 2, last + 1)
        u = x[chosen] / x[last]
        terms = np.column_stack([u, np.log(u), np.ones(3)])
        return float(np.linalg.lstsq(terms, -np.log(heights[chosen]))[0][0] / x[last])

    late, early = rate(len(x) - 1), rate(max(len(x) - 5, 2))
    if late * x[-1] < 1 or late < 0.99 * early:
        return 0.0
    return late if late < 1.01 * early else math.inf
