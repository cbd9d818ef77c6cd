"""Dividends under a band policy, claim by claim."""

import math

import numpy as np

from ruinopt.analysis.simulation.estimate import Estimate, Sampling, levels_of
from ruinopt.analysis.simulation.surplus_process import SurplusProcess
from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Progress
from ruinopt.models.results.result import Result
from ruinopt.models.words import figure

_BATCH = 50_000  # paths in memory at once
# Up to the time 2/δ payments are discounted. After it a path ends at the rate δ instead, which has the same
# mean, and adds little variance because what is left weighs only exp(−2).
_DISCOUNTED = 2.0
_LONGEST = 100  # times 1/δ: no path lasts so long
_MOST_CLAIMS = 10_000_000  # expected on one path
_STEPS_BETWEEN_REPORTS = 256  # of progress
_ROUNDING = 1e-9  # a claim that exceeds the surplus by only this share of it takes exactly all


def estimate(problem: DividendsKeys, result: Result, sampling: Sampling, progress: Progress) -> Estimate:
    """The mean of the discounted dividends, net of the cost of injections, from each reported surplus."""
    if sampling.horizon is not None:
        raise InputError(
            "does not apply to dividends, which are counted for all time. Leave it out.", "horizon"
        )
    surplus, paths = np.array(result.curve["surplus"], dtype=float), sampling.paths
    process, rng = BandPaths(problem, result), np.random.default_rng(sampling.seed)
    # Of the outcomes and of their squares; of the dividends and of discounted ruin; by surplus.
    sums, batch = np.zeros((2, 2, len(surplus))), max(1, _BATCH // len(surplus))
    # Taken off each outcome, so that the squares keep their digits.
    centre = np.array([np.maximum(surplus, 0), 0 * surplus])
    for done in range(0, paths, batch):
        count, doing = min(batch, paths - done), f"Simulating: {done:,} of {paths:,} paths"
        outcomes = process.follow(surplus.repeat(count), rng, progress, doing).reshape(2, -1, count)
        outcomes -= centre[..., None]
        sums += outcomes.sum(axis=-1), (outcomes**2).sum(axis=-1)
    means, squares = sums / paths
    errors = np.sqrt(np.maximum(squares - means**2, 0) / max(paths - 1, 1))
    dividends, ruin = means + centre
    found = Estimate(dividends, errors[0])
    if cap := problem.cap:
        found.sentences.append(
            f"Discounted ruin is {figure(ruin[0], 4)}, with a standard error of {figure(errors[1, 0], 2)}, "
            f"against the cap of {cap.at_most:g}."
        )
    return found


class BandPaths:
    """Paths of the surplus under a band policy.

    Between claims the surplus only rises. So the time (`clock`) and the expected number of claims (`hazard`)
    of a climb from 0 are tabulated at the `knots`, and a path goes to its next claim by interpolation.
    """

    def __init__(self, problem: DividendsKeys, result: Result) -> None:
        policy = levels_of(result.policy, problem.book.levels)
        self.process = process = SurplusProcess.under(problem.book, result.policy_edges[:-1], policy)
        self.discount, self.max_rate, self.bands = problem.discount, problem.max_rate, np.array(result.bands)
        if process.frequency.max() * (_DISCOUNTED + 1) / self.discount > _MOST_CLAIMS:
            raise InputError(
                f"is so low that a path holds over {_MOST_CLAIMS:,} claims. Simulate with a higher one.",
                "discount",
            )
        injections = problem.injections
        self.cost = injections.cost if injections else 0.0
        # The largest deficit that an injection makes good.
        self.made_good = (
            math.inf if injections and injections.forced else result.values.get("largest_injection", 0.0)
        )

        far = (
            max(*result.curve["surplus"], result.policy_edges[-1])
            + _LONGEST * process.income.max() / self.discount
        )
        self.knots = np.unique(np.r_[process.low, self.bands, far])
        cell, pays = process.cell(self.knots[:-1]), self.bands.searchsorted(self.knots[:-1], "right") % 2
        times = np.diff(self.knots) / (process.income[cell] - pays * (self.max_rate or 0.0))
        # A trace of claims keeps the table invertible where prevention stops them all.
        self.frequency = np.maximum(process.frequency, _ROUNDING * self.discount)
        self.clock, self.hazard = np.r_[0, times.cumsum()], np.r_[0, (times * self.frequency[cell]).cumsum()]

    def follow(self, surplus: Array, rng: np.random.Generator, progress: Progress, doing: str) -> Array:
        """The net dividends and the discounted ruin of each path, of shape (2, paths)."""
        outcomes, path, age = np.zeros((2, len(surplus))), np.arange(len(surplus)), np.zeros(len(surplus))
        end, steps = (_DISCOUNTED + rng.exponential(size=len(path))) / self.discount, 0
        while len(path):
            if (steps := steps + 1) % _STEPS_BETWEEN_REPORTS == 1:
                progress(doing)
            ruined = -surplus > self.made_good
            outcomes[1, path[ruined]] = self._weight(age[ruined])
            path, surplus, age, end = path[~ruined], *(each[~ruined] for each in (surplus, age, end))
            injected = self.cost * np.maximum(-surplus, 0) * self._weight(age)
            rise = self._to_a_barrier if self.max_rate is None else self._at_a_rate
            paid, peak, age = rise(np.maximum(surplus, 0), age, end, rng.exponential(size=len(path)))
            outcomes[0, path] += paid - injected
            path, peak, age, end = path[age < end], *(each[age < end] for each in (peak, age, end))
            surplus = peak - self.process.claims.sample(self.process.cell(peak), rng)
            surplus[np.abs(surplus) < _ROUNDING * peak] = 0
        return outcomes

    def _to_a_barrier(
        self, surplus: Array, age: Array, end: Array, wait: Array
    ) -> tuple[Array, Array, Array]:
        """The dividends up to the next claim, and the surplus and time at which it comes."""
        barrier = self.bands[::2][self.bands[1::2].searchsorted(surplus, "right")]
        lump = np.maximum(surplus - barrier, 0) * self._weight(age)
        surplus = np.minimum(surplus, barrier)
        hazard = np.interp(surplus, self.knots, self.hazard) + wait
        at_barrier = np.interp(barrier, self.knots, self.hazard)
        peak = np.where(hazard < at_barrier, np.interp(hazard, self.hazard, self.knots), barrier)
        arrival, cell = age + self._time(surplus, peak), self.process.cell(barrier)
        claim = arrival + np.maximum(hazard - at_barrier, 0) / self.frequency[cell]
        return lump + self.process.income[cell] * self._annuity(arrival, claim, end), peak, claim

    def _at_a_rate(self, surplus: Array, age: Array, end: Array, wait: Array) -> tuple[Array, Array, Array]:
        """As `_to_a_barrier`, where dividends flow at `max_rate` within the bands that pay."""
        peak = np.interp(np.interp(surplus, self.knots, self.hazard) + wait, self.hazard, self.knots)
        stretches = np.r_[self.bands, np.inf].reshape(-1, 2, 1)
        enters, leaves = (age + self._time(surplus, np.clip(stretches, surplus, peak))).swapaxes(0, 1)
        paid = (self.max_rate or 0.0) * self._annuity(enters, leaves, end).sum(axis=0)
        return paid, peak, age + self._time(surplus, peak)

    def _time(self, start: Array, stop: Array) -> Array:
        """The time of a climb between two surpluses, with no claim."""
        return np.interp(stop, self.knots, self.clock) - np.interp(start, self.knots, self.clock)

    def _weight(self, age: Array) -> Array:
        """The discount factor exp(−δ·age), which stops falling once paths end at the rate δ."""
        return np.exp(-np.minimum(self.discount * age, _DISCOUNTED))

    def _annuity(self, start: Array, stop: Array, end: Array) -> Array:
        """The integral of the weight between two times, on a path that lasts until `end`."""
        times = np.minimum([start, stop], end)
        late = np.maximum(times - _DISCOUNTED / self.discount, 0)
        first, last = late * math.exp(-_DISCOUNTED) - self._weight(times) / self.discount
        return last - first
