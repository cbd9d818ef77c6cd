"""The surplus under a policy, claim by claim."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ruinopt.analysis.simulation.net_claims import Cells, ClaimsOfLines, NetClaims, net_claims
from ruinopt.analysis.simulation.payment import Payment
from ruinopt.models.contracts.book import Book
from ruinopt.models.laws.base import Array

Mask = NDArray[np.bool_]


class SurplusProcess:
    """A compound Poisson surplus under a policy. Cell i starts at `low[i]`, and the last has no end.

    There the surplus grows at `income[i] + interest·x` between `claims`. The income is the premium less all
    that is paid out steadily, which `outgo` holds.
    """

    def __init__(
        self, low: Array, claims: NetClaims | ClaimsOfLines, premium: Array, outgo: Array, interest: float
    ) -> None:
        self.low, self.high = low, np.r_[low[1:], np.inf]
        self.claims, self.frequency, self.interest = claims, claims.frequency, interest
        self.income = np.broadcast_to(premium - outgo, low.shape)
        self._rounding = 1e-9 * float(np.max(premium))
        self._tabulate()

    @classmethod
    def under(cls, book: Book, low: ArrayLike, policy: Mapping[str, ArrayLike]) -> Self:
        """With each level of `policy` held from `low[i]` up. Neighbouring cells that agree become one."""
        low = np.asarray(low, dtype=float)
        levels = {
            name: np.broadcast_to(np.asarray(level, float), low.shape) for name, level in policy.items()
        }
        changes = np.arange(len(low)) == 0
        for level in levels.values():
            changes[1:] |= level[1:] != level[:-1]
        low, levels = low[changes], {name: level[changes] for name, level in levels.items()}
        positions = [line.position(levels, Payment.whole_claim(line.law)) for line in book.lines]
        premium = np.asarray(sum(each.premium for each in positions))
        outgo = np.asarray(sum(each.premium - each.income for each in positions))
        return cls(low, net_claims(positions, low.shape), premium, outgo, book.interest)

    @cached_property
    def safe_level(self) -> float:
        """From here on no claim costs anything and the surplus cannot fall."""
        if self.claims.mean[-1] > 0 and self.frequency[-1] > 0:
            return np.inf
        if self.income[-1] + self.interest * self.low[-1] >= -self._rounding:
            return float(self.low[-1])
        return float(-self.income[-1] / self.interest) if self.interest else np.inf

    @property
    def doomed(self) -> bool:
        """Whether ruin is certain in the end, because a large surplus does not tend to grow."""
        if self.interest or self.safe_level < np.inf:
            return False
        return bool(self.drift(self.low[-1:])[0] <= 1e-12 * self.income[-1])

    def cell(self, surplus: ArrayLike) -> Cells:
        if len(self.low) == 1:
            return np.zeros(np.shape(surplus), np.intp)
        return np.searchsorted(self.low, surplus, side="right") - 1

    def drift(self, surplus: Array) -> Array:
        """The expected growth per unit of time: income + r·x − λ·E Z."""
        cell = self.cell(surplus)
        return self.income[cell] + self.interest * surplus - self.frequency[cell] * self.claims.mean[cell]

    def _tabulate(self) -> None:
        """The time and the expected claims of a climb to each cell, over the cells that always rise."""
        speed = self.income + self.interest * self.low
        rises = speed > self._rounding
        with np.errstate(all="ignore"):
            crossing = np.where(rises, self._time(self.high - self.low, speed), 0)[:-1]
        self._clock = np.r_[0, np.cumsum(crossing)]
        self._hazard = np.r_[0, np.cumsum(crossing * self.frequency[:-1])]
        index = np.arange(len(self.low))
        self._next_stall = np.minimum.accumulate(np.where(rises, index[-1], index)[::-1])[::-1]
        self._rises = rises
        # A falling surplus comes to rest on top of a cell that does not fall there.
        self._held = np.r_[False, self.income[:-1] + self.interest * self.low[1:] >= 0]

    def _time(self, distance: Array, speed: Array) -> Array:
        """ln(1 + r·distance/speed)/r: the time to move so far, as interest adds to the first `speed`."""
        r = self.interest
        return np.log1p(r * distance / speed) / r if r else distance / speed

    def _distance(self, time: Array, speed: Array) -> Array:
        """speed·(e^(r·time) − 1)/r, the inverse of `_time`."""
        r = self.interest
        return speed * np.expm1(np.minimum(r * time, 300)) / r if r else speed * time

    def flow(self, surplus: Array, rng: np.random.Generator) -> tuple[Array, Array, Cells, Mask]:
        """Move each path to its next claim: its surplus then, the time taken, its cell, and whether one came.

        A path that enters a cell where it may not rise stops there without a claim, and draws afresh.
        """
        cell = self.cell(surplus)
        hazard = rng.standard_exponential(len(surplus))
        speed = self.income[cell] + self.interest * surplus
        rate = np.maximum(self.frequency[cell], 1e-300)
        time = hazard / rate
        after = surplus + self._distance(time, speed)
        claimed = np.ones(len(surplus), bool)

        # A path that rises out of its cell spends the rest of its hazard in those above.
        if len(self.low) > 1 and len(up := np.flatnonzero(after >= self.high[cell])):
            entered = cell[up] + 1
            leaving = self._time(self.low[entered] - surplus[up], speed[up])
            reach = self._hazard[entered] + np.maximum(hazard[up] - rate[up] * leaving, 0)
            last = np.minimum(
                np.searchsorted(self._hazard, reach, side="right") - 1, self._next_stall[entered]
            )
            claimed[up] = comes = self._rises[last]
            inside = np.where(comes, reach - self._hazard[last], 0) / np.maximum(self.frequency[last], 1e-300)
            time[up] = leaving + self._clock[last] - self._clock[entered] + inside
            after[up] = self.low[last] + self._distance(
                inside, self.income[last] + self.interest * self.low[last]
            )
            cell[up] = last

        # One that falls out of its cell rests on the edge, or starts afresh just below it.
        if not self._rises.all() and len(down := np.flatnonzero(after < self.low[cell])):
            floor, held = self.low[cell[down]], self._held[cell[down]]
            claimed[down] = held
            time[down] = np.where(held, time[down], self._time(floor - surplus[down], speed[down]))
            after[down] = np.where(held, floor, np.nextafter(floor, -np.inf))
        return after, time, cell, claimed

    def new_lows(self, surplus: Array, rng: np.random.Generator) -> Array:
        """The first surplus below each present one, or infinity if it never comes. For no interest.

        Under one contract a new low comes with probability λ·E Z / c, and its depth is a ladder height.
        So one draw stands for all the claims until then, however many.
        """
        cell = self.cell(surplus)
        expected = self.frequency[cell] * self.claims.mean[cell]
        falls = rng.random(len(cell)) * np.maximum(self.income[cell], 0) < expected
        return np.where(falls, surplus - self.claims.ladder_heights(cell, rng), np.inf)
