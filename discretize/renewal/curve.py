"""ψ of a policy that is renewed each period, with ruin checked at the end of each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Cells, Checkpoint
from ruinopt.discretize.extrapolation import GRIDS, extrapolate
from ruinopt.discretize.renewal.aggregate import NOISE
from ruinopt.discretize.renewal.even import EvenRecursion
from ruinopt.discretize.renewal.jumps import jumps_of_ruin, with_places
from ruinopt.discretize.renewal.lattice import TooFine
from ruinopt.discretize.renewal.step import HEAVY_ATOM, Grid, Period, stationary, steps_under, surplus_edges
from ruinopt.discretize.renewal.whole import common_span

_RATIO = 0.25  # the width of the coarsest cells, over the surplus plus the spread of a period's claims
_MOST_NODES = 3000  # the step is a dense matrix
_MOST_HALVINGS = 12  # which only a single period or even cells can afford
_MOST_EVEN = 2**23  # even cells times periods
_EVEN_CELLS = 16  # across the spread of a period's claims, on the coarsest even grid
_LUMPY_GRIDS = 7  # before which a lattice may still smear atoms alike
_MOST_JUMPS = 24  # of ψ under constant levels, the largest get a node of their own
_JUMP_ENTRIES = 400_000  # under a policy: their number squared, times the dense steps that are worked out
_SETTLED = 1e-3  # for ever, the top is raised until ψ is this share of the tolerance halfway to it
_FURTHEST = 1e7  # spreads: the highest top for ever


@dataclass(frozen=True)
class Schedule:
    """In period t, a surplus in cell i gets `options[choices[t, i]]`. The last row and column hold onwards.

    `periods` is None for ever, and `growth` is the factor by which interest raises a surplus in one.
    """

    options: Sequence[Period]
    choices: Cells
    lower_edges: Array
    periods: int | None
    growth: float

    @classmethod
    def constant(cls, period: Period, periods: int | None, growth: float) -> "Schedule":
        return cls([period], np.zeros((1, 1), int), np.zeros(1), periods, growth)

    def chosen(self, time: int, surplus: Array) -> Cells:
        """The option at each surplus in this period, where the first is number 0."""
        return self.choices[
            min(time, len(self.choices) - 1), self.lower_edges.searchsorted(surplus, "right") - 1
        ]

    def steps(self, time: int, surplus: Array, nodes: Array, halvings: int) -> Array:
        """`Period.step` from each surplus, under its option in this period."""
        return steps_under(self.options, self.chosen(time, surplus), self.growth * surplus, nodes, halvings)

    @cached_property
    def profits(self) -> Array:
        return np.array([each.profit for each in self.options])

    @cached_property
    def spread(self) -> float:
        """The length over which ψ changes near zero."""
        first = self.options[self.choices[0, 0]]
        return first.claims.spread or abs(first.income) or 1.0

    @cached_property
    def jumps(self) -> Array:
        """Where ψ jumps from the second period on: by atoms of A, and where the levels change."""
        later = self.periods and self.periods - 1
        if len(self.options) == 1:
            changes, places = (
                np.zeros(0),
                jumps_of_ruin({0: self.options[0]}, later, self.growth, _MOST_JUMPS),
            )
        else:
            changes = self.lower_edges[1:][(np.diff(self.choices) != 0).any(axis=0)]
            whole = {number: each for number, each in enumerate(self.options) if each.has_heavy_atoms}
            steps = 1 + (np.diff(self.choices[1:], axis=0) != 0).mean(axis=1).sum()
            most = math.isqrt(int(_JUMP_ENTRIES / steps))
            places = jumps_of_ruin(whole, later, self.growth, most, (self.lower_edges, self.choices))
        return with_places(changes, places, self.spread)


class Backward:
    """The recursion on one grid: ψ and the expected profit until ruin, from the second period on."""

    def __init__(self, schedule: Schedule, edges: Array, halvings: int, checkpoint: Checkpoint) -> None:
        self._schedule, self._halvings, self._checkpoint = schedule, halvings, checkpoint
        self.grid = Grid.on(edges, schedule.jumps, halvings)
        if schedule.periods != 1 and len(self.grid.nodes) > _MOST_NODES and halvings > 1:
            raise TooFine
        points, nodes = self.grid.points, self.grid.nodes
        self._later = [np.zeros((len(nodes), 2))]  # by the number of periods left
        if schedule.periods is None:
            self._later[0][:, 0] = stationary(schedule.steps(0, points, nodes, halvings))
            return
        for time, steps in self._steps_in(range(schedule.periods - 1, 0, -1)):
            self._later.append(self._stepped(steps, time, points, self._later[-1]))

    def _steps_in(self, times: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """The step from the nodes in each of these periods. A row is worked out anew if its levels change."""
        schedule, nodes, points = self._schedule, self.grid.nodes, self.grid.points
        steps, before = None, np.full(len(points), -1)
        for time in times:
            self._checkpoint()
            changed = (chosen := schedule.chosen(time, points)) != before
            rows = schedule.steps(time, points[changed], nodes, self._halvings)
            if steps is None or changed.all():
                steps = rows
            else:
                steps[changed] = rows
            before = chosen
            yield time, steps

    def _stepped(self, steps: Array, time: int, surplus: Array, later: Array) -> Array:
        now = np.c_[steps[:, 0], self._schedule.profits[self._schedule.chosen(time, surplus)]]
        return now + steps[:, 1:] @ later

    def at(self, surplus: Array, time: int = 0) -> Array:
        """ψ and the profit from the start of this period on, of shape (surpluses, 2)."""
        schedule = self._schedule
        if time + 1 == schedule.periods:  # nothing follows, so one node serves
            return self._stepped(
                schedule.steps(time, surplus, np.zeros(1), self._halvings), time, surplus, np.zeros((1, 2))
            )
        blocks = np.array_split(surplus, 1 + len(surplus) // _MOST_NODES)
        steps = (schedule.steps(time, block, self.grid.nodes, self._halvings) for block in blocks)
        later = self._later[-1 - time]
        return np.concatenate(
            [self._stepped(each, time, block, later) for each, block in zip(steps, blocks, strict=True)]
        )

    def by_time(self, surplus: Array, periods: int) -> Array:
        """The probability of ruin by the end of each period, of shape (periods, surpluses)."""
        moved = self._schedule.steps(0, surplus, self.grid.nodes, self._halvings)
        ruined = [moved[:, 0]]
        for _, steps in self._steps_in(range(1, periods)):
            moved = moved[:, 1:] @ steps
            ruined.append(moved[:, 0])
        return np.cumsum(ruined, axis=0)


class RenewedCurve(RuinCurve):
    """The lattice of the claims and the grid of the surplus are halved together, and ψ is extrapolated.

    Where the total is `lumpy`, with atoms that a lattice smears, coarse grids agree on a smoothed law. So
    finer ones are taken, and an error is no less than the range of the last three. `reach` is the largest
    surplus that is likely to be asked for.
    """

    def __init__(
        self,
        schedule: Schedule,
        tolerance: float,
        checkpoint: Checkpoint,
        reach: float = 0.0,
        lumpy: bool = False,
    ) -> None:
        self.schedule, self._tolerance, self._checkpoint = schedule, tolerance, checkpoint
        self._lumpy = lumpy
        self.first = 8 * schedule.spread
        self._reach, self._neglected = max(reach, 4 * self.first), 0.0
        self._grids: list[Backward | EvenRecursion] = []
        self._replicates: list[Backward] = []
        self._finest = _MOST_HALVINGS

    @cached_property
    def _least(self) -> int:
        """The grids that are taken before their agreement is trusted."""
        exact = [each.claims.exact for each in self.schedule.options]
        if len(exact) == 1:
            return _LUMPY_GRIDS if self._lumpy and self._tolerance < HEAVY_ATOM else 3
        # Each level of a policy has lattices of its own, and its tolerance is wide. But whole claims under
        # a level that is not whole have heavy atoms, whose smearing only the range of three grids shows.
        return GRIDS if self._lumpy and any(exact) and not all(exact) else 2

    @cached_property
    def _coarsest(self) -> Array:
        """The edges of the first grid: as far as a surplus can grow, or for ever until ψ is negligible."""
        schedule = self.schedule
        if schedule.periods is not None:
            gain = max(0.0, *(each.income for each in schedule.options)) * schedule.periods
            grown = min(schedule.periods * math.log(schedule.growth), math.log(_FURTHEST))
            return surplus_edges(
                schedule.spread, (self._reach + gain) * math.exp(grown), _RATIO, schedule.jumps
            )
        top, shift = 2 * self.first, schedule.spread
        while True:
            edges = surplus_edges(shift, top, _RATIO, schedule.jumps)
            ruin = Backward(schedule, edges, 2, self._checkpoint).at(np.r_[edges, edges[-1] / 2])[:, 0]
            # The cells stay even for as long as ψ is near its value at zero.
            shift, self._neglected = max(edges[np.argmax(ruin <= ruin[0] / 4)], shift), float(ruin[-1])
            if self._neglected < _SETTLED * self._tolerance or top > _FURTHEST * schedule.spread:
                return edges
            top *= 2

    def _cover(self, surplus: Array) -> None:
        """Start again on a longer grid, if a path from one of these surpluses could leave this one."""
        if self.schedule.periods not in (None, 1) and surplus.max(initial=0) > self._reach:
            self._reach, self._grids, self._replicates = 16 * float(surplus.max()), [], []
            vars(self).pop("_coarsest", None)

    @property
    def _exact_width(self) -> float | None:
        """The width of even cells in which ψ is constant, if claims are whole and the cells few enough."""
        schedule = self.schedule
        [period, *others], span = schedule.options, schedule.options[0].claims.span
        if others or not span or schedule.growth != 1 or schedule.periods == 1:
            return None
        amounts = np.array([span, period.income, period.attachment, period.limit])
        width = common_span(amounts[amounts < np.inf])
        most = _MOST_NODES if schedule.periods is None else _MOST_EVEN / schedule.periods
        return width if width and self._coarsest[-1] / width < most else None

    @property
    def _even_cells(self) -> int | None:
        """The cells of the coarsest even grid, if it fits and ψ has too many jumps for a node at each."""
        schedule = self.schedule
        periods = schedule.periods
        if not self._lumpy or len(schedule.options) > 1 or periods is None or periods == 1:
            return None
        count = math.ceil(_EVEN_CELLS * self._coarsest[-1] / schedule.spread)
        return count if periods * count << _LUMPY_GRIDS - 1 <= _MOST_EVEN else None

    def _grid(self, halvings: int) -> Backward | EvenRecursion:
        if halvings == len(self._grids):
            self._checkpoint()
            self._grids.append(self._new_grid(halvings))
        return self._grids[halvings]

    def _new_grid(self, halvings: int) -> Backward | EvenRecursion:
        schedule, top = self.schedule, self._coarsest[-1]
        even = partial(
            EvenRecursion, schedule.options[0], schedule.periods, schedule.growth, self._checkpoint
        )
        if width := self._exact_width:
            return self._grids[0] if halvings else even(width, math.ceil(top / width) + 1, None)
        if count := self._even_cells:
            if (schedule.periods or 1) * count << halvings > _MOST_EVEN:
                raise TooFine
            return even(top / (count << halvings), count << halvings, halvings)
        return Backward(schedule, self._coarsest, halvings, self._checkpoint)

    def values(self, surplus: Array, time: int = 0) -> tuple[Array, Array]:
        """ψ and the expected profit until ruin from a period on, and their errors: (surpluses, 2) each."""
        self._cover(surplus)
        levels: list[Array] = []
        for halvings in range(self._finest + 1):
            try:
                levels.append(self._grid(halvings).at(surplus, time))
            except TooFine:
                if halvings < 2:
                    raise
                self._finest = halvings - 1
                break
            if len(levels) >= max(self._least, len(self._grids)):
                found, errors = self._extrapolated(levels)
                # A small ψ sets the capital, so it is wanted to more places, unless it falls by jumps.
                allowed = self._tolerance * np.clip(5 * found[:, 0], 1 if self._lumpy else 0.025, 1)
                if (errors[:, 0] <= np.maximum(allowed, self._sampling_error(surplus, time)[:, 0])).all():
                    break
        found, errors = self._extrapolated(levels)
        found[:, 0] = np.where(levels[-1][:, 0] > NOISE, np.clip(found[:, 0], 0, 1), 0.0)
        if self._smeared:
            # An atom that leaves exactly zero is half ruin on every lattice, so refining cannot show it.
            clear = self._grid(len(levels) - 1).at(surplus + self._smeared / 2, time)
            errors = errors + np.abs(clear - levels[-1])
        return found, errors + self._sampling_error(surplus, time) + NOISE + self._neglected

    @cached_property
    def _smeared(self) -> float:
        """The distance between atoms that are left to a lattice, if they can leave exactly zero."""
        smeared = [each for each in self.schedule.options if not each.claims.exact and each.unit]
        return max((each.claims.spacing or 0.0 for each in smeared), default=0.0)

    def _extrapolated(self, levels: list[Array]) -> tuple[Array, Array]:
        found, errors = extrapolate(levels)
        if self._lumpy and len(levels) > 3:
            errors = np.maximum(errors, np.ptp(levels[-3:], axis=0))
        return found, errors

    def _sampling_error(self, surplus: Array, time: int) -> Array:
        """Two standard errors, from the spread between independent parts of the sample."""
        options = self.schedule.options
        count = max(len(each.claims.replicates) for each in options)
        if not count:
            return np.zeros((len(surplus), 2))
        for number in range(len(self._replicates), count):
            part = replace(self.schedule, options=[each.replicate(number) for each in options])
            vars(part).update(jumps=self.schedule.jumps, profits=self.schedule.profits)
            self._replicates.append(Backward(part, self._coarsest, 0, self._checkpoint))
        return 2 * np.std([each.at(surplus, time) for each in self._replicates], axis=0, ddof=1) / count**0.5

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        found, errors = self.values(surplus)
        return found[:, 0], errors[:, 0]

    def by_time(self, surplus: Array, periods: int) -> Array:
        """The probability of ruin by the end of each period, of shape (periods, surpluses)."""
        self.values(surplus)
        finest = self._grids[: self._finest + 1][-2:]
        return np.clip(extrapolate([grid.by_time(surplus, periods) for grid in finest])[0], 0, 1)


class UnknownCurve(RuinCurve):
    """Stands in for a curve whose ψ cannot be worked out."""

    first = 1.0

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        return np.full(len(surplus), np.nan), np.ones(len(surplus))

    def capital(self, target: float, digits: int = 6) -> float:
        return math.inf
