"""The controls with the least score in one cell, among those that a rule admits.

Several controls are searched one line at a time, so the cost is the sum of their menus. Such a search stalls
on a ridge, which is the boundary of a rule or a kink of the score. So it then follows the ridge.
"""

import math
from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from ruinopt.discretize.dynamics import Array, Generator, Levels
from ruinopt.discretize.line_search import AT_A_WALL, lowest, roots
from ruinopt.discretize.space import ADMITTED, ControlSpace, Rule, admits

Score = Callable[[Generator, Levels], Array]  # of shape (..., 1), and infinite for levels that cannot serve
Residual = Callable[[Levels], Array]  # of shape (..., 1), and zero on a ridge

CLOSE = 1e-3  # how closely a coordinate is located, unless the cell is narrower still
_NEAR = np.array([-24, -8, -3, -1, 0, 1, 3, 8, 24])  # times that, around the first seed
_BESIDE = np.array([-1, 0, 1])
_SCAN, _SPARSE_SCAN, _ROOT_SCAN = 20, 4, 65  # points across an axis
_TIE = 1e-10  # scores that differ by less, relatively, are equal
_OTHER_BASIN = 0.2  # coordinates this far apart are rivals, and worth trying in the next cell


class Search:
    """`seeds`, of shape (seeds, controls), are worth trying. Without `scan`, little else is.

    So are the lines through `starts`. By default those include each control by itself, so that a further
    one can never make the answer worse.
    The score has a kink wherever an atom of the claim takes exactly the whole `surplus`.
    """

    def __init__(
        self,
        space: ControlSpace,
        score: Score,
        seeds: Array,
        rule: Rule | None = None,
        *,
        surplus: float = 0.0,
        scan: bool = True,
        starts: Array | None = None,
        close: float = CLOSE,
    ) -> None:
        self.space, self.score, self.seeds, self.rule = space, score, seeds, rule
        self.surplus, self.scan, self.close = surplus, scan, close
        self._short = 3 * max(close, CLOSE)  # a move that is no more than the search can tell
        self.starts = space.corners[[0, -1]] if starts is None else starts
        self.names, self._met_a_ridge = list(space.axes), False

    def best(self, only: int | None = None) -> tuple[Array, float]:
        """Local minima, best first, and the least score. With `only`, the rest stay as in the first seed."""
        if len(self.names) > 1 and only is None:
            return self._descend()
        found, values = self._line(only or 0, self.seeds[0])
        return (found, float(values[0])) if len(values) else (self.seeds[:1], math.inf)

    def special_points(self, control: int, through: Array) -> Array:
        """The coordinates along one control at which the score has a kink, or the rule begins to hold."""
        return np.concatenate([self._kinks(control, through), self._boundaries(control, through)])

    def _value(self, levels: Levels) -> Array:
        generator = self.space.generator(levels)
        values = self.score(generator, levels)
        usable = (
            (values == values)
            if self.rule is None
            else (values == values) & admits(self.rule, levels, generator)
        )
        return np.atleast_1d(np.where(usable, values, np.inf))[..., 0]

    def _along(self, control: int, through: Array) -> Callable[[Array], Levels]:
        name, others = self.names[control], self.space.levels(through)
        return lambda points: {**others, name: self.space.axes[name].level(points[:, None])}

    def _line(self, control: int, through: Array) -> tuple[Array, Array]:
        """The local minima along one control, and their scores."""
        levels_at = self._along(control, through)
        kinks, boundaries = self._kinks(control, through), self._boundaries(control, through)
        points = [
            self._first_points(control, through),
            (kinks[:, None] + self.close * _BESIDE).ravel(),
            (boundaries[:, None] + np.r_[self.close * _BESIDE, AT_A_WALL / 2 * _BESIDE]).ravel(),
        ]
        found, values = self._lowest(
            lambda points: self._value(levels_at(points)), np.concatenate(points), control
        )
        self._met_a_ridge |= bool(
            (np.abs(np.concatenate([kinks, boundaries]) - found[:1, None]) < self._short).any()
        )
        coordinates = np.tile(through, (len(found), 1))
        coordinates[:, control] = found
        return coordinates, values

    def _lowest(self, value: Callable[[Array], Array], points: Array, control: int) -> tuple[Array, Array]:
        length, neutral = self.space.lengths[control], self.space.neutral[control]
        rests = (neutral, length - neutral)
        return lowest(lambda at: np.broadcast_to(value(at), at.shape), points, length, self.close, rests)

    def _first_points(self, control: int, through: Array) -> Array:
        length, seeds = self.space.lengths[control], np.append(through[control], self.seeds[:, control])
        inner = seeds[(seeds > 0) & (seeds < length)]
        across = np.linspace(0, length, _SCAN if self.scan else _SPARSE_SCAN)
        return np.concatenate([(inner[:1, None] + max(self.close, CLOSE) * _NEAR).ravel(), inner, across])

    def _remembered(self, what: object, control: int, through: Array, work: Callable[[], Array]) -> Array:
        """Work along one control, which a cell can share with the last while the others stay put."""
        key, memo = (
            (what, control, *through[:control].tolist(), *through[control + 1 :].tolist()),
            self.space.memo,
        )
        if key not in memo:
            if len(memo) > 64:
                memo.clear()
            memo[key] = work()
        return memo[key]

    def _kinks(self, control: int, through: Array) -> Array:
        """Where the generator jumps, or an atom equals the surplus. Atoms are piecewise linear in a level."""
        name = self.names[control]
        axis = self.space.axes[name]

        def tabulate() -> Array:
            levels = np.minimum(axis.level(np.linspace(0, axis.length, _ROOT_SCAN)), axis.top)[:, None]
            sizes = self.space.dynamics.atom_sizes({**self.space.levels(through), name: levels})
            return np.hstack(
                [levels, np.broadcast_to(np.minimum(sizes, 1e300), (len(levels), sizes.shape[-1]))]
            )

        kinks = np.array(axis.breakpoints)
        if self.surplus and self.space.has_kinks and not axis.breakpoints:
            table = self._remembered("atoms", control, through, tabulate)
            levels, excess = table[:, 0], table[:, 1:] - self.surplus
            at, atom = np.nonzero((excess[:-1] > 0) != (excess[1:] > 0))
            share = excess[at, atom] / (excess[at, atom] - excess[at + 1, atom])
            kinks = levels[at] + share * (levels[at + 1] - levels[at])
        return axis.coordinate(kinks[(kinks > axis.low) & (kinks < axis.top)])

    def _boundaries(self, control: int, through: Array) -> Array:
        """The roots of the rule's slacks along one control."""
        if (rule := self.rule) is None:
            return np.empty(0)
        name, others = self.names[control], self.space.levels(through)
        axis = self.space.axes[name]

        def slacks(levels: Array) -> Array:
            found = rule.slacks({**others, name: levels[:, None]})
            return np.broadcast_to(found, (len(levels), found.shape[-1]))

        def finite(points: Array) -> Array:
            return np.minimum(axis.level(points), axis.top)

        def find() -> Array:
            points = np.linspace(0, axis.length, _ROOT_SCAN)
            table, nearest = slacks(finite(points)), np.empty(0)
            if not ((table[:-1] > 0) != (table[1:] > 0)).any() and (table.min(axis=1) < -ADMITTED).all():
                # What the rule admits may lie between two points of the scan.
                nearest = lowest(lambda at: -slacks(finite(at)).min(axis=1), points, axis.length, 1e-7)[0]
                points = np.union1d(points, nearest)
                table = slacks(finite(points))
            at, row = np.nonzero((table[:-1] > 0) != (table[1:] > 0))
            if not len(at):
                return nearest
            each, levels = np.arange(len(at)), finite(points)
            brackets = levels[at], levels[at + 1], table[at, row], table[at + 1, row]
            return np.r_[nearest, axis.coordinate(roots(lambda x: slacks(x)[each, row], *brackets))]

        return self._remembered(rule, control, through, find)

    def _descend(self) -> tuple[Array, float]:
        space, count, seeds = self.space, len(self.names), self.seeds
        found, least, ends = seeds[0], math.inf, list[Array]()

        def consider(coordinates: Array, values: Array) -> bool:
            """Whether the best point moves. A tie goes to the newcomer, which may rest at an end."""
            nonlocal found, least
            ends.extend(coordinates[:1])
            if not (len(values) and values.min() <= least + _TIE * abs(least)) or np.isinf(values.min()):
                return False
            before, gain = found, least - values.min()
            found, least = coordinates[values.argmin()], float(values.min())
            # Beside a kink even a short move gains at first order, and can change the best of other controls.
            return bool(np.abs(found - before).max() >= self._short or gain > self._short**2 * abs(least))

        if np.abs(seeds - seeds[0]).max() > _OTHER_BASIN:
            consider(seeds, np.broadcast_to(self._value(space.levels(seeds[:, None])), len(seeds)))
            ends.clear()
        for start, control in product(self.starts, range(count)):
            consider(*self._line(control, start))
        unmoved, followed = 0, 0
        for turn in range(5 * count):
            unmoved = 1 if consider(*self._line(turn % count, found)) else unmoved + 1
            if math.isinf(least) and turn == count - 1 and self.rule is not None:
                found, unmoved = self.nearest_admitted()[0], 0
            if unmoved >= count and self._met_a_ridge and followed < 2:
                moves, followed = [consider(*each) for each in self._along_ridges(found)], followed + 1
                unmoved *= not any(moves)
            if unmoved >= count:
                break
        rivals = [end for end in ends if np.abs(end - found).max() > _OTHER_BASIN]
        return np.array([found, *rivals[-2:]]), least

    def nearest_admitted(self) -> tuple[Array, float]:
        """The coordinates at which the rule's least slack is largest, and that slack."""
        rule = self.rule
        assert rule is not None

        def shortfall(generator: Generator, levels: Levels) -> Array:
            return np.maximum(-rule.slacks(levels, generator), 0).sum(axis=-1, keepdims=True)

        found, least = self.seeds, math.inf
        for _ in range(4):
            found, least = Search(self.space, shortfall, found, close=1e-6).best()
            if least <= ADMITTED:
                break
        return found[0], -least

    def _along_ridges(self, start: Array) -> list[tuple[Array, Array]]:
        """The minima along the ridge on which `start` lies, for each pair of controls that moves it."""
        space = self.space
        steps = self._short / 3 * np.r_[np.eye(len(start)), -np.eye(len(start)), np.zeros((1, len(start)))]
        probes = space.levels(np.clip(start + steps, 0, space.lengths)[:, None])
        for residuals in self._ridges():
            around = residuals(probes)
            around = np.broadcast_to(around, (len(steps), around.shape[-1]))
            here, around = around[-1], around[:-1].reshape(2, len(start), -1)
            with np.errstate(invalid="ignore"):
                moves = np.nan_to_num(np.abs(around[0] - around[1]), posinf=0.0)
                on = np.abs(here) < moves.max(axis=0)
            for ridge in np.flatnonzero(on & ((moves > 1e-6 * moves.max(axis=0)).sum(axis=0) > 1))[
                :1
            ].tolist():
                movers = np.flatnonzero(moves[:, ridge] > 1e-6 * moves[:, ridge].max())
                return [
                    self._ridge(lambda levels: residuals(levels)[..., ridge : ridge + 1], start, free, tied)  # noqa: B023
                    for tied, free in combinations(movers.tolist(), 2)
                ]
        return []

    def _ridges(self) -> list[Residual]:
        """Functions whose zeros, one for each entry of their last axis, are ridges."""
        kinks = [lambda levels: self.space.dynamics.atom_sizes(levels)[..., ::-1] / self.surplus - 1]
        return [*([self.rule.slacks] if self.rule else []), *(kinks if self.surplus else [])]

    def _ridge(self, residual: Residual, start: Array, free: int, tied: int) -> tuple[Array, Array]:
        """The minima along the control `free`, while `tied` follows it so that the residual stays zero."""
        space, name = self.space, self.names[tied]
        axis, along = space.axes[name], self._along(free, start)
        scan = np.linspace(0, axis.length, _SCAN)
        scanned = np.minimum(axis.level(scan), axis.top)

        def follow(points: Array) -> Array:
            """The level of `tied` for each point: the root nearest to the start, or else the nearest miss."""
            levels = along(points)
            crosswise = {
                key: np.expand_dims(level, 1) if np.ndim(level) else level for key, level in levels.items()
            }
            table = residual(crosswise | {name: scanned[:, None]})[..., 0]
            table = np.broadcast_to(table, (len(points), len(scan)))
            crosses = (table[:, :-1] > 0) != (table[:, 1:] > 0)
            at = np.where(crosses, np.abs(scan[1:] - start[tied]), np.inf).argmin(axis=1)
            each, found = np.flatnonzero(crosses.any(axis=1)), scanned[np.abs(table).argmin(axis=1)]
            if len(each):
                at, chosen = at[each], along(points[each])
                brackets = scanned[at], scanned[at + 1], table[each, at], table[each, at + 1]
                found[each] = roots(
                    lambda x: residual({**chosen, name: x[:, None]})[..., 0] + 0 * x, *brackets
                )
            return axis.coordinate(found)

        def value(points: Array) -> Array:
            return self._value({**along(points), name: axis.level(follow(points))[:, None]})

        found, values = self._lowest(value, self._first_points(free, start), free)
        coordinates = np.tile(start, (len(found), 1))
        if len(found):
            coordinates[:, free], coordinates[:, tied] = found, follow(found)
        return coordinates, values
