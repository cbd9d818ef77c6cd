"""The levels that the free levers may take, and the search for the best of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ruinopt.discretize.kernel import Array
from ruinopt.discretize.search import lowest
from ruinopt.models.contracts.levers import NEUTRAL
from ruinopt.models.ruin.book import CAPS, REINSURANCE, Book, Business, Levels

Score = Callable[[Business, Levels], Array]

CLOSE = 1e-3  # how closely a place is located, unless the cell is narrower still
_NEAR = CLOSE * np.array([-24, -8, -3, -1, 0, 1, 3, 8, 24])
_BESIDE = np.array([-1, 0, 1])
_SCAN = 20


@dataclass(frozen=True)
class Axis:
    """A lever's range, with places spaced in ln(level + shift) so that one step size suits all of it.

    The range is cut at `top`, where no more claims are reached. That place stands for `high`.
    """

    low: float
    top: float
    high: float
    shift: float

    @cached_property
    def length(self) -> float:
        return float(self.place(self.top))

    def place(self, level: Any) -> Array:
        return np.log1p((np.clip(level, self.low, self.top) - self.low) / (self.low + self.shift))

    def level(self, place: Any) -> Array:
        inside = self.low + (self.low + self.shift) * np.expm1(place)
        return np.where(place < self.length, np.minimum(inside, self.top), self.high)


class Menu:
    """`rules` are the constraints that bar some levels at every surplus alike."""

    def __init__(self, book: Book, rules: Sequence[Any] = ()) -> None:
        self.book = replace(book, tabulated=True)
        self.rules = rules
        self.axes = {name: self._axis(name) for name in book.free}
        self.lengths = np.array([axis.length for axis in self.axes.values()])
        self.neutral = self.places(NEUTRAL)
        values, chances = book.law.atoms()
        self._atoms = values[np.argsort(values * chances)[-16:]]

    def _axis(self, name: str) -> Axis:
        book, (low, high) = self.book, self.book.spans[name]
        if name == "quota_share":
            return Axis(low, high, high, 1e-3 if book.portfolio.interest else 0.02)
        if name == "prevention":
            return Axis(low, high, high, (high - low) / 8)
        if name not in CAPS:
            return Axis(low, high, high, min(book.scale, high - low) / 4)
        sizes = book.scale * 2.0 ** np.arange(24)
        paid = book.law.stop_loss(sizes + book.spans["deductible"].low)
        negligible = paid < 1e-7 * book.law.stop_loss(book.spans["deductible"].low)
        top = min(high, book.law.largest, float(sizes[negligible][0] if negligible.any() else sizes[-1]))
        top = top if top > low else min(high, 2 * low)
        return Axis(low, top, high, min(book.scale, top) * (2e-3 if book.portfolio.interest else 0.02))

    def places(self, levels: Levels) -> Array:
        """Of shape (..., levers)."""
        return np.stack([axis.place(levels[name]) for name, axis in self.axes.items()], axis=-1)

    def levels(self, places: Array) -> dict[str, Array]:
        return {name: axis.level(places[..., k]) for k, (name, axis) in enumerate(self.axes.items())}

    def business(self, levels: Levels) -> Business:
        """With a trace of income added, so that ceding everything at cost divides no zero by zero."""
        business = self.book.business(levels)
        return replace(business, income=business.income + 1e-13 * business.premium)

    def snapped(self, places: Array, surplus: Array) -> Array:
        """Each place moved to an end of its range wherever that makes no difference to the business."""
        places = places.copy()
        for lever, neutral in enumerate(self.neutral):
            for end, negligible in ((self.lengths[lever] - neutral, 1e-4), (neutral, 1e-5)):
                trial = places.copy()
                trial[:, lever] = end
                business = self.business(self.levels(trial))
                same = (self._difference(places, trial) < negligible) | (
                    np.abs(places[:, lever] - end) < 1e-5
                )
                places[same & (business.income + business.interest * surplus > 0), lever] = end
        return places

    def _difference(self, places: Array, others: Array) -> Array:
        """How much the claims or the income differ between two sets of places, for the size of the book."""
        one, other = (self.business(self.levels(each)) for each in (places, others))
        claims = np.abs(one.kernel.mean - other.kernel.mean) / self.book.scale
        return claims + np.abs(one.income - other.income) / one.premium + np.abs(one.rate / other.rate - 1)

    def admitted(self, business: Business, levels: Levels) -> Any:
        allowed: Any = True
        for rule in self.rules:
            allowed = allowed & rule.admits(business, levels)
        return allowed

    def best(
        self,
        score: Score,
        seeds: Array,
        surplus: float = 0.0,
        scan: bool = True,
        close: float = CLOSE,
        only: int | None = None,
    ) -> tuple[Array, float]:
        """Local minima of `score`, best first, and the least score. Seeds are places worth trying.

        Several levers are searched one line at a time, so the cost is the sum of their menus.
        With `only`, the other levers stay as in the first seed.
        """
        search = _Search(self, score, seeds, surplus, scan, close)
        if len(self.axes) == 1 or only is not None:
            found, values = search.line(only or 0, seeds[0])
            return (found, float(values[0])) if len(values) else (seeds[:1], math.inf)
        return search.descend()

    def best_constant(self, score: Score) -> tuple[Array, float]:
        """The same from no knowledge, searched again until it stops moving."""
        found, least = np.array([self.neutral, self.lengths / 2, self.lengths - self.neutral]), math.inf
        for _ in range(1 if len(self.axes) == 1 else 12):
            before = least
            found, least = self.best(score, found)
            if not least < before - 1e-9 * abs(least):
                break
        return found[0], least

    @cached_property
    def richest(self) -> tuple[Array, float]:
        """The constant levels with the largest expected net income, and that income."""
        place, least = self.best_constant(lambda business, _: -business.drift)
        return place, -least

    @cached_property
    def asymptote(self) -> Array | None:
        """Where the policy tends without interest: the largest adjustment coefficient, if there is one."""
        if self.book.portfolio.interest:
            return None

        def score(business: Business, levels: Levels) -> Array:
            root = self.book.adjustment_coefficient(levels)
            return np.where(root > 0, -root, np.inf)

        place, least = self.best_constant(score)
        return self.snapped(place[None], np.zeros(1))[0] if math.isfinite(least) else None

    @cached_property
    def haven(self) -> tuple[Array, float] | None:
        """The cheapest way to cede all risk, and the surplus whose interest pays for it."""
        ways = []
        for name in REINSURANCE:
            if name in self.book.levers and self.book.spans[name].low == 0:

                def score(business: Business, _: Levels) -> Array:
                    return np.where(business.kernel.mean > 0, np.inf, -business.income)

                seed = self.places({**NEUTRAL, name: 0.0})
                found, cost = self.best(score, seed[None])
                ways.append((cost, found[0]))
        cost, place = min(ways, key=lambda way: way[0], default=(math.inf, self.neutral))
        if cost <= 0:
            return place, 0.0
        interest = self.book.portfolio.interest
        if not (interest and math.isfinite(cost)):
            return None
        return place, -float(self.book.business(self.levels(place)).income) / interest

    @property
    def cliffs(self) -> Array:
        """Surpluses at which a likely size of claim stops being fatal. The policy may jump exactly there."""
        spans = self.book.spans
        values, chances = self.book.law.atoms()
        likely = np.argsort(-chances)[:8]
        sizes = np.r_[[end for name in CAPS for end in spans[name]], values[likely[chances[likely] > 0.05]]]
        cliffs = np.r_[sizes * spans["quota_share"].high, self.haven[1] if self.haven else 0]
        return cliffs[np.isfinite(cliffs) & (cliffs > 0)]

    def kinks(self, name: str, others: Levels, surplus: float) -> Array:
        """Levels at which some claim, or every large one, takes exactly the whole surplus."""
        at = self.book.all_levels(others)
        if name == "franchise":
            return self._atoms
        if name in CAPS:
            return np.array([surplus / at["quota_share"]]) if at["quota_share"] > 0 else np.empty(0)
        cap = min(at["limit"], at["excess_of_loss"])
        sizes = np.append(self._atoms, self.book.law.largest)
        if name == "deductible":
            return sizes - surplus / at["quota_share"] if at["quota_share"] > 0 else np.empty(0)
        sizes = np.minimum(sizes - at["deductible"], cap)
        return surplus / sizes[sizes > 0] if name == "quota_share" else np.empty(0)


class _Search:
    def __init__(
        self, menu: Menu, score: Score, seeds: Array, surplus: float, scan: bool, close: float
    ) -> None:
        self.menu, self.score, self.seeds, self.surplus, self.scan = menu, score, seeds, surplus, scan
        self.names, self.close = list(menu.axes), close

    def _value(self, levels: Levels) -> Array:
        business = self.menu.business(levels)
        values = np.where(self.menu.admitted(business, levels), self.score(business, levels), np.inf)
        return np.where(np.isnan(values), np.inf, values)[..., 0]

    def line(self, lever: int, through: Array, ridge: str | None = None) -> tuple[Array, Array]:
        """Along one lever. On a `ridge`, that cap follows the share so as to equal the surplus."""
        menu, name = self.menu, self.names[lever]
        axis, others = menu.axes[name], menu.levels(through)

        def levels_at(points: Array) -> dict[str, Array]:
            levels = {**others, name: axis.level(points)}
            if ridge:
                cap = menu.axes[ridge]
                levels[ridge] = cap.level(cap.place(self.surplus / np.maximum(levels[name], 1e-12)))
            return levels

        def value(points: Array) -> Array:
            return np.broadcast_to(self._value(levels_at(points[:, None])), points.shape)

        kinks = menu.kinks(name, others, self.surplus)
        kinks = axis.place(kinks[(kinks > axis.low) & (kinks < axis.top)])
        seeds = np.append(through[lever], self.seeds[:, lever])
        inner = seeds[(seeds > 0) & (seeds < axis.length)]
        points = [(inner[:1, None] + _NEAR).ravel(), inner, (kinks[:, None] + self.close * _BESIDE).ravel()]
        points.append(np.linspace(0, axis.length, _SCAN if self.scan else 4))
        found, values = lowest(value, np.concatenate(points), axis.length, self.close)
        places = np.tile(through, (len(found), 1))
        places[:, lever] = found
        if ridge:
            places[:, self.names.index(ridge)] = menu.axes[ridge].place(levels_at(found)[ridge])
        return places, values

    def descend(self) -> tuple[Array, float]:
        menu = self.menu
        tried = [(self.seeds, self._value(menu.levels(self.seeds[:, None])))]

        def best() -> tuple[Array, float]:
            places, values = (np.concatenate(each) for each in zip(*tried, strict=True))
            return places[values.argmin()], float(values.min())

        # Each lever alone, so that a further lever can never make the answer worse.
        tried += [self.line(lever, menu.neutral) for lever in range(len(self.names)) if self.scan]
        caps = [name for name in CAPS if name in menu.axes and self.surplus]
        if caps and "quota_share" in menu.axes:
            tried.append(self.line(self.names.index("quota_share"), best()[0], ridge=caps[-1]))
        settled = 0
        for turn in range(4 * len(self.names)):
            start = best()[0]
            tried.append(self.line(turn % len(self.names), start))
            settled = settled + 1 if np.abs(best()[0] - start).max() < 3 * CLOSE else 1
            if settled == len(self.names):
                break
        place, least = best()
        # A level that makes no difference, such as a franchise above the limit, rests at an end of its range.
        alone = np.eye(len(place), dtype=bool)
        ends = np.concatenate(
            [np.where(alone, end, place) for end in (menu.neutral, menu.lengths - menu.neutral)]
        )
        ends = ends[(ends != place).any(axis=1)]
        same = self._value(menu.levels(ends[:, None])) <= least + 1e-10 * abs(least)
        idle = (place > 0) & (place < menu.lengths)
        place = next((end for end in ends[same] if idle[end != place].all()), place)
        rivals = [
            places[0] for places, _ in tried[1:] if len(places) and np.abs(places[0] - place).max() > 0.2
        ]
        return np.array([place, *rivals[-2:]]), least
