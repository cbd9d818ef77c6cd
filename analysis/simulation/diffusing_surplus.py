"""A surplus with a Brownian term under a policy, step by step."""

import numpy as np

from ruinopt.analysis.simulation.estimate import levels_of
from ruinopt.analysis.simulation.surplus_process import Mask, SurplusProcess
from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys

# A step may always reach `change` times the sum of these shares of a typical claim and of the surplus.
# Otherwise a policy like a saw would take steps without end.
_SHARE_OF_CLAIM, _SHARE_OF_SURPLUS = 0.01, 0.1
_SPREADS = 1.5  # standard deviations of a step that fit into its reach


class DiffusingSurplus:
    """dX = (income + r·X + κA)·dt + σA·dW + β·dW′ between claims, where A is an amount or a fraction of X.

    A step ends at the next claim, or sooner: it should not reach to where the policy differs by the share
    `change`. Under a held amount and no interest it is exact.
    """

    def __init__(self, problem: RuinKeys, result: Result, change: float) -> None:
        book, asset = problem.book, problem.investment
        low = np.array(result.policy_edges[:-1] if book.levels else [0.0])
        self._jumps = jumps = SurplusProcess.under(book, low, levels_of(result.policy, book.levels))
        self.typical_claim, self.most_frequent = book.scale, float(jumps.frequency.max())
        amount = fraction = np.zeros(len(jumps.low))
        excess, volatility = (asset.excess_return, asset.volatility) if asset else (0.0, 0.0)
        if asset:
            held = np.array(result.policy[asset.kind])[low.searchsorted(jumps.low)]
            amount, fraction = (held, fraction) if asset.fraction is None else (amount, held)
        self._income, self._growth = jumps.income + excess * amount, jumps.interest + excess * fraction
        self._variance = (volatility * amount) ** 2 + problem.portfolio.volatility**2
        self._relative_variance = (volatility * fraction) ** 2
        self._change = change
        self._longest = change**2 / np.maximum(2 * (self._relative_variance + self._growth), 1e-300)
        self._below, self._above = self._stretches()

    @property
    def safe_level(self) -> float:
        """From here on nothing is at risk."""
        return np.inf if self._variance[-1] or self._relative_variance[-1] else self._jumps.safe_level

    @property
    def doomed(self) -> bool:
        """Whether ruin is certain in the end, because a large surplus does not tend to grow."""
        jumps = self._jumps
        claims = jumps.frequency[-1] * jumps.claims.mean[-1]
        if not (claims or self._variance[-1] or self._income[-1] < 0):
            return False
        if self._growth[-1] or self._relative_variance[-1]:
            return bool(self._growth[-1] <= self._relative_variance[-1] / 2 * (1 + 1e-12))
        return bool(self._income[-1] - claims <= 1e-12 * abs(self._income[-1]))

    def _stretches(self) -> tuple[Array, Array]:
        """For each cell, the surpluses between which the policy has changed by less than `change` in all."""
        jumps, edge = self._jumps, self._jumps.low[1:]

        def across(term: Array, relative: Array) -> Array:
            before, after = term[:-1] + relative[:-1] * edge, term[1:] + relative[1:] * edge
            return np.abs(after - before) / np.maximum(np.maximum(np.abs(before), np.abs(after)), 1e-300)

        moves = [
            across(self._income, self._growth),
            across(np.sqrt(self._variance), np.sqrt(self._relative_variance)),
            across(jumps.frequency, 0 * jumps.frequency),
        ]
        total = np.r_[0, np.cumsum(np.max(moves, axis=0))]
        first, last = total.searchsorted(total - self._change), total.searchsorted(total + self._change) - 1
        return np.where(first > 0, jumps.low[first], -np.inf), jumps.high[last]

    def step(
        self, surplus: Array, goal: Array, left: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Mask, Mask]:
        """The next surplus, the time taken, at most `left`, and whether ruin or the goal came on the way."""
        jumps, count = self._jumps, len(surplus)
        cell = jumps.cell(surplus)
        income, growth = self._income[cell], self._growth[cell]
        variance, relative = self._variance[cell], self._relative_variance[cell]
        least = self._change * (_SHARE_OF_CLAIM * self.typical_claim + _SHARE_OF_SURPLUS * surplus)
        reach = np.maximum(np.minimum(surplus - self._below[cell], self._above[cell] - surplus), least)
        # A step that could touch both zero and the goal would not say which came first.
        spread = np.minimum(reach / _SPREADS, goal / 4)
        with np.errstate(divide="ignore", invalid="ignore"):
            wait = rng.standard_exponential(count) / jumps.frequency[cell]
            limit = np.fmin(
                spread**2 / (variance + relative * surplus**2), reach / np.abs(income + growth * surplus)
            )
        time = np.fmin(np.fmin(wait, limit), np.fmin(self._longest[cell], left))

        after, claimed = surplus + income * time, wait == time
        if self._growth.any() or self._relative_variance.any():
            factor = np.exp(
                (growth - relative / 2) * time + np.sqrt(relative * time) * rng.standard_normal(count)
            )
            after = surplus * factor + income * time * (1 + factor) / 2
        after += np.sqrt(variance * time) * rng.standard_normal(count)

        # A Brownian bridge whose ends are a and b from a level touches it with the chance e^(−2ab/variance).
        threshold = rng.standard_exponential(count) * time / 2
        with np.errstate(invalid="ignore"):
            arrived = (goal - surplus) * (goal - after) <= threshold * (variance + relative * surplus * goal)
        arrived &= goal < np.inf
        if self._variance[0] or self._income[0] <= 0:
            fell = (surplus * after <= threshold * variance) & ((after < 0) | (variance > 0))
        else:
            after, waited, fell = self._turned_back(surplus, after, variance * time, left - time, rng)
            claimed, time = claimed & (waited < left - time), time + waited
        arrived &= ~fell
        if len(hit := np.flatnonzero(claimed & ~fell & ~arrived)):
            after[hit] -= jumps.claims.sample(jumps.cell(after[hit]), rng)
            fell[hit] = after[hit] < 0
        return after, time, fell, arrived

    def _turned_back(
        self, surplus: Array, after: Array, variance: Array, left: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Mask]:
        """Where nothing fluctuates at zero, a step cannot pass it. It waits there instead, open to claims.

        The wait is the time in which the income earns the depth of the bridge's lowest point. This gives the
        surplus after it, its length, and whether a claim in it was ruin.
        """
        spread = (after - surplus) ** 2 + 2 * variance * rng.standard_exponential(len(surplus))
        depth = np.maximum(np.sqrt(spread) - surplus - after, 0) / 2
        waited, fell = np.minimum(depth / self._income[0], left), np.zeros(len(surplus), bool)
        if len(low := np.flatnonzero(depth > 0)):
            path = low.repeat(rng.poisson(self._jumps.frequency[0] * waited[low]))
            if len(path):
                fell[path[self._jumps.claims.sample(np.zeros(len(path), np.intp), rng) > 0]] = True
        return np.maximum(after + depth, 0), waited, fell
