"""The surplus under a policy, claim by claim.

To be a second opinion, this prices the levers afresh from the claim law, and uses nothing of the solver's.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ruinopt.models.laws.base import Array, ClaimLaw

Cells = NDArray[np.intp]
Mask = NDArray[np.bool_]

# The level at which a lever does nothing.
_IDLE = {
    "franchise": 0.0,
    "deductible": 0.0,
    "limit": np.inf,
    "excess_of_loss": np.inf,
    "quota_share": 1.0,
    "prevention": 0.0,
}


class SurplusProcess:
    """Cell i starts at `low[i]`, and the last has no end.

    There the surplus grows at `income[i] + interest·x`, and claims come at `frequency[i]`. Of a claim y above
    `threshold[i]`, the insurer keeps `share[i]·min(y − deductible[i], cap[i])`.
    """

    def __init__(
        self,
        law: ClaimLaw,
        portfolio: Any,
        levers: Mapping[str, Any],
        low: ArrayLike,
        levels: Mapping[str, ArrayLike],
    ) -> None:
        low = np.asarray(low, dtype=float)
        table = np.array(
            [np.broadcast_to(levels.get(name, idle), low.shape) for name, idle in _IDLE.items()], float
        )
        changes = np.r_[True, (table[:, 1:] != table[:, :-1]).any(axis=0)]
        franchise, self.deductible, limit, retention, self.share, spend = table[:, changes]
        self.law, self.interest, self.low = law, portfolio.interest, low[changes]
        self.high = np.r_[self.low[1:], np.inf]
        self.threshold, self.cap = np.maximum(franchise, self.deductible), np.minimum(limit, retention)

        base = portfolio.frequency
        self.frequency = np.full(len(self.low), base)
        if "prevention" in levers:
            self.frequency = levers["prevention"].frequency(base, spend)
        paid, net = self._paid_up_to(limit[:, None])[:, 0], self._paid_up_to(self.cap[:, None])[:, 0]
        self.kept = self.share * net  # the mean claim after every lever
        premium = portfolio.premium or (1 + portfolio.loading) * base * paid
        self.income = premium - spend
        for name, ceded in (("excess_of_loss", paid - net), ("quota_share", net - self.kept)):
            if name in levers:
                self.income = self.income - (1 + levers[name].loading) * self.frequency * ceded
        self._rounding = 1e-9 * float(np.max(premium))
        self._tabulate()

    def _paid_up_to(self, cap: Array) -> Array:
        """E min(what the policy pays, cap), for a row of caps in each cell."""
        threshold, deductible = self.threshold[:, None], self.deductible[:, None]
        step = self.law.survival(threshold) * np.minimum(threshold - deductible, cap)
        return step + np.maximum(
            self.law.limited_mean(deductible + cap) - self.law.limited_mean(threshold), 0
        )

    def kept_up_to(self, amounts: Array) -> Array:
        """E min(what the insurer keeps, amount), by cell and amount."""
        share = self.share[:, None]
        return share * self._paid_up_to(
            np.minimum(self.cap[:, None], amounts / np.where(share > 0, share, 1))
        )

    @cached_property
    def safe_level(self) -> float:
        """From here on no claim costs anything and the surplus cannot fall."""
        if self.kept[-1] > 0 and self.frequency[-1] > 0:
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
        cell = self.cell(surplus)
        return self.income[cell] + self.interest * surplus - self.frequency[cell] * self.kept[cell]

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
        r = self.interest
        return np.log1p(r * distance / speed) / r if r else distance / speed

    def _distance(self, time: Array, speed: Array) -> Array:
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

        if not self._rises.all() and len(down := np.flatnonzero(after < self.low[cell])):
            floor, held = self.low[cell[down]], self._held[cell[down]]
            claimed[down] = held
            time[down] = np.where(held, time[down], self._time(floor - surplus[down], speed[down]))
            after[down] = np.where(held, floor, np.nextafter(floor, -np.inf))
        return after, time, cell, claimed

    def claims(self, cell: Cells, rng: np.random.Generator) -> Array:
        """What the insurer keeps of a new claim in each of these cells."""
        kept = self.law.sample(len(cell), rng)
        if self.threshold.any():
            kept = np.where(kept > self.threshold[cell], kept - self.deductible[cell], 0)
        return self.share[cell] * np.minimum(kept, self.cap[cell])

    def new_lows(self, surplus: Array, rng: np.random.Generator) -> Array:
        """The first surplus below each present one, or infinity if it never comes. For no interest.

        Under one contract a new low comes with probability λ·E Z / c, and its depth has the density
        P(Z > t) / E Z. So one draw stands for all the claims until then, however many.
        """
        cell = self.cell(surplus)
        threshold, deductible, share = self.threshold[cell], self.deductible[cell], self.share[cell]
        income, rate = np.maximum(self.income[cell], 0), self.frequency[cell]
        falls = rng.random(len(cell)) * income < rate * self.kept[cell]
        area = rng.random(len(cell)) * self.kept[cell] / np.where(share > 0, share, 1)
        flat, below = (each[cell] for each in self._at_threshold)
        sizes, limited = self._limited_means
        beyond = np.interp(area - flat * (threshold - deductible) + below, limited, sizes) - deductible
        depth = np.where(area < flat * (threshold - deductible), area / np.maximum(flat, 1e-300), beyond)
        return np.where(falls, surplus - share * np.clip(depth, 0, self.cap[cell]), np.inf)

    @cached_property
    def _at_threshold(self) -> tuple[Array, Array]:
        return self.law.survival(self.threshold), self.law.limited_mean(self.threshold)

    @cached_property
    def scale(self) -> float:
        """A typical kept claim, as the unit of money."""
        return float(self.kept.max()) or float(self.law.limited_mean(self.law.exceeded(1e-3))) or 1.0

    @cached_property
    def largest_claim(self) -> float:
        """Beyond this, claims are capped or too rare to matter."""
        return float(min(self.law.exceeded(1e-30), (self.deductible + self.cap).max(), 1e30 * self.scale))

    @cached_property
    def _limited_means(self) -> tuple[Array, Array]:
        top = self.largest_claim
        sizes = np.unique(
            np.r_[0, np.geomspace(1e-6 * min(self.scale, top), top, 40_000), self.law.atoms()[0]]
        )
        return sizes, np.maximum.accumulate(self.law.limited_mean(sizes))
