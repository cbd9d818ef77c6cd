"""Periods simulated claim by claim. Only the premiums are shared with the solver: no law of a total is."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ruinopt.analysis.simulation.estimate import Estimate, Sampling, levels_of
from ruinopt.models.contracts.period import LineTerms, Periods
from ruinopt.models.contracts.reinsurance import QuotaShare
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Progress
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.words import figure

_BATCH = 100_000  # paths in memory at once
_CLAIMS_AT_ONCE = 1_000_000
_CLAIMS_OF_A_PATH = 10_000_000  # expected, up to the horizon
_MOST_PERIODS = 20_000  # of a path with no horizon
_PILOT = 4_000  # periods from which an adjustment coefficient is estimated
_BIAS = 0.05  # of one path: what stopping may lose, with room for the error of that estimate
_STOPS = 1.5 ** np.arange(80)  # the surpluses at which paths might stop, in typical claims
_WHOLE = 1e-6  # a horizon this close below a whole number of periods, relatively, includes the last
_TIE = 1e-11  # a surplus this close to zero, relatively, is zero


@dataclass(frozen=True)
class _Treaty:
    """The contracts of one period, at single values of the levels."""

    periods: Periods
    levels: dict[str, float]

    @cached_property
    def income(self) -> float:
        """After all premiums that are due at the start."""
        return self.periods.at(self.levels).period.income

    @cached_property
    def _lines(self) -> list[LineTerms]:
        return [LineTerms(line, self.levels, self.periods.length) for line in self.periods.book.lines]

    def net_claims(self, count: int, rng: np.random.Generator) -> Array:
        """What the insurer pays in each of so many independent periods."""
        book, expected = self.periods.book, sum(line.claims for line in self._lines)
        cv = book.lines[0].portfolio.frequency_cv
        factors = rng.gamma(cv**-2, cv**2, count) if cv else np.ones(count)
        blocks = np.array_split(factors, min(count, 1 + int(count * expected / _CLAIMS_AT_ONCE)))
        total = np.concatenate([sum(_of_line(line, each, rng) for line in self._lines) for each in blocks])
        stop_loss: Any = book.whole_account.get("stop_loss")
        return total - np.clip(total - self.levels["stop_loss"], 0, stop_loss.limit) if stop_loss else total


def _of_line(line: LineTerms, factors: Array, rng: np.random.Generator) -> Any:
    """A line's net claims and reinstatement premiums in each period, given its factor on the frequency."""
    position, counts = line.position, rng.poisson(line.claims * factors)
    claims, period = line.line.law.sample(int(counts.sum()), rng), np.arange(len(factors)).repeat(counts)
    total = np.bincount(period, position.retained(claims), len(factors)).astype(float)
    kept, unshared = 1.0, 1.0  # of what comes back from a layer, and of its reinstatement premiums
    for each in position.cessions:
        if isinstance(each.cover, QuotaShare):
            kept = each.levels["retained"]
            unshared = 1.0 if each.cover.commission is None else 1 - (1 - kept) * (1 - each.cover.commission)
    for place, each in enumerate(position.cessions):
        layer = each.cover
        if not (getattr(layer, "aggregate_terms", None) and each.ceded.mean > 0):
            continue
        share, width = each.levels.get("share", 1.0), float(layer.width(**each.levels))
        loss = np.bincount(period, each.ceded(claims), len(factors)) / share
        limits = math.inf if layer.reinstatements is None else layer.reinstatements
        used = np.maximum(loss - layer.aggregate_deductible, 0)
        total += kept * share * (loss - np.minimum(used, (limits + 1) * width))
        total += unshared * line.deposit(place) * layer.reinstatement_rate * np.minimum(used / width, limits)
    return total


class _Renewals:
    """The policy of a result: in period t, a surplus in cell i has the treaty `treaties[choices[t, i]]`."""

    def __init__(self, problem: RuinKeys, result: Result) -> None:
        assert problem.period is not None
        names, policies = list(problem.book.levels), result.policies or [result.policy]
        # The first column lets a book with no levels have a treaty too.
        table = np.array(
            [[np.zeros(len(each["surplus"])), *levels_of(each, names).values()] for each in policies],
            dtype=float,
        )
        distinct, choices = np.unique(
            table.swapaxes(1, 2).reshape(-1, 1 + len(names)), axis=0, return_inverse=True
        )
        periods = Periods(problem.book, problem.period)
        self.treaties = [
            _Treaty(periods, dict(zip(names, each[1:], strict=True))) for each in distinct.tolist()
        ]
        self.choices, self.edges = choices.reshape(len(policies), -1), np.array(result.policy_edges[:-1])
        self.growth = math.exp(problem.book.interest * problem.period)

    def chosen(self, time: int, surplus: Any) -> Any:
        """The place in `treaties` for each surplus. The last period's policy also holds after it."""
        return self.choices[min(time, len(self.choices) - 1), self.edges.searchsorted(surplus, "right") - 1]

    def step(self, time: int, surplus: Array, rng: np.random.Generator) -> Array:
        """The surplus of each path at the end of the period `time`, which counts from 0."""
        chosen, after = self.chosen(time, surplus), self.growth * surplus
        for each in np.unique(chosen):
            treaty, paths = self.treaties[each], np.flatnonzero(chosen == each)
            claims = treaty.net_claims(len(paths), rng)
            ended = after[paths] + treaty.income - claims
            after[paths] = np.where(np.abs(ended) < _TIE * (abs(treaty.income) + claims), 0.0, ended)
        return after

    def stop(self, scale: float, bias: float, rng: np.random.Generator) -> float:
        """A surplus L with exp(−R·L) ≤ `bias`, for the adjustment coefficient R of the treaty at L.

        With interest, that is for the fall to L/2, above which interest adds to the income.
        """
        pilots: dict[int, Array] = {}
        for level in (scale * _STOPS).tolist():
            if (chosen := int(self.chosen(0, level))) not in pilots:
                pilots[chosen] = self.treaties[chosen].net_claims(_PILOT, rng) - self.treaties[chosen].income
            fall = level if self.growth == 1 else level / 2
            losses = pilots[chosen] - (self.growth - 1) * (level - fall)
            if special.logsumexp(-math.log(bias) / fall * losses) <= math.log(_PILOT) + _TIE:
                return float(level)
        return math.inf


def estimate(problem: RuinKeys, result: Result, sampling: Sampling, progress: Progress) -> Estimate:
    """ψ with ruin checked at the end of each period, up to the horizon if there is one."""
    assert problem.period is not None
    renewals, rng = _Renewals(problem, result), np.random.default_rng(sampling.seed)
    surplus, paths = np.array(result.curve["surplus"], dtype=float), sampling.paths
    if sampling.horizon is not None:
        frequency = sum(line.portfolio.frequency for line in problem.book.lines)
        sampling.refuse_too_many_claims(frequency, _CLAIMS_OF_A_PATH)
        periods, stop, bias = math.floor(sampling.horizon / problem.period * (1 + _WHOLE)), math.inf, 0.0
        how = "Every path was followed to ruin or to the horizon, so there is no bias."
    elif result.status == "certain_ruin":
        why = "Income does not exceed the claims, so every path is ruined."
        return Estimate(np.ones(len(surplus)), np.zeros(len(surplus)), sentences=[why])
    else:
        periods, bias = _MOST_PERIODS, _BIAS / paths
        stop = renewals.stop(problem.book.scale, bias, rng)
        how = (
            f"Paths stop at a surplus of {figure(stop)}. By an adjustment coefficient from simulated "
            f"periods, that lowers each estimate by about {bias:.1e} at most."
        )
    ruined = np.where(surplus < 0, paths, 0)
    for place in np.flatnonzero(surplus >= 0):
        unfinished = 0
        for done in range(0, paths, _BATCH):
            alive = np.full(min(_BATCH, paths - done), surplus[place])
            for time in range(periods):
                if not len(alive := alive[alive < stop]):
                    break
                progress(f"Simulating from a surplus of {figure(surplus[place])}: period {time + 1}")
                alive = renewals.step(time, alive, rng)
                ruined[place] += np.count_nonzero(alive < 0)
                alive = alive[alive >= 0]
            unfinished += int(np.count_nonzero(alive < stop)) * (sampling.horizon is None)
        bias = max(bias, unfinished / paths)
    found = Estimate(ruined / paths, sampling.binomial_error(ruined / paths) * (surplus >= 0), bias, [how])
    if bias > max(found.standard_error.max(), 1 / paths):
        found.warnings.append(
            f"Some paths were still open after {_MOST_PERIODS:,} periods, so the bias may reach {bias:.1e}."
        )
    return found
