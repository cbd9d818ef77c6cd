"""Periods simulated claim by claim. Only the premiums are shared with the solver: no law of a total is."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ruinopt.analysis.simulation.result import Simulation
from ruinopt.models.contracts.period import LineTerms, Periods
from ruinopt.models.contracts.reinsurance import QuotaShare
from ruinopt.models.errors import InputError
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
        if missing := [name for name in names if any(name not in each for each in policies)]:
            raise InputError(f"has no policy for {missing[0]}, so it does not answer this problem.", "result")
        # The first column lets a book with no levels have a treaty too.
        table = np.array(
            [[np.zeros(len(each["surplus"])), *(each[name] for name in names)] for each in policies],
            dtype=float,
        )
        table = np.where(np.isnan(table), np.inf, table)  # as a stored result writes it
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
        return self.choices[min(time, len(self.choices) - 1), self.edges.searchsorted(surplus, "right") - 1]

    def step(self, time: int, surplus: Array, rng: np.random.Generator) -> Array:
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
        for level in (scale * 1.5 ** np.arange(80)).tolist():
            if (chosen := int(self.chosen(0, level))) not in pilots:
                pilots[chosen] = self.treaties[chosen].net_claims(_PILOT, rng) - self.treaties[chosen].income
            fall = level if self.growth == 1 else level / 2
            losses = pilots[chosen] - (self.growth - 1) * (level - fall)
            if special.logsumexp(-math.log(bias) / fall * losses) <= math.log(_PILOT) + _TIE:
                return float(level)
        return math.inf


def simulate(problem: RuinKeys, result: Result, found: Simulation, progress: Progress) -> None:
    """Fill in `found`, with ruin checked at the end of each period up to its horizon."""
    assert problem.period is not None
    renewals, rng = _Renewals(problem, result), np.random.default_rng(found.seed)
    surplus, paths = np.array(result.curve["surplus"], dtype=float), found.paths
    stop, found.bias_bound, ruined = math.inf, 0.0, np.full(len(surplus), float(paths))
    if found.horizon is not None:
        periods = math.floor(found.horizon / problem.period * (1 + 1e-6))
        if found.horizon * sum(line.portfolio.frequency for line in problem.book.lines) > _CLAIMS_OF_A_PATH:
            raise InputError(f"holds over {_CLAIMS_OF_A_PATH:,} claims. Shorten it.", "horizon")
        how = "Every path was followed to ruin or to the horizon, so there is no bias."
    elif result.status == "certain_ruin":
        periods = -1
        how = "Income does not exceed the claims, so every path is ruined."
    else:
        periods, found.bias_bound = _MOST_PERIODS, _BIAS / paths
        stop = renewals.stop(problem.book.scale, found.bias_bound, rng)
        how = (
            f"Paths stop at a surplus of {figure(stop)}. By an adjustment coefficient from simulated "
            f"periods, that lowers each estimate by about {found.bias_bound:.1e} at most."
        )
    for place in np.flatnonzero((surplus >= 0) & (periods >= 0)):
        ruined[place] = unfinished = 0
        for done in range(0, paths, _BATCH):
            alive = np.full(min(_BATCH, paths - done), surplus[place])
            for time in range(periods):
                if not len(alive := alive[alive < stop]):
                    break
                progress(f"Simulating from a surplus of {figure(surplus[place])}: period {time + 1}")
                alive = renewals.step(time, alive, rng)
                ruined[place] += np.count_nonzero(alive < 0)
                alive = alive[alive >= 0]
            unfinished += int(np.count_nonzero(alive < stop)) * (found.horizon is None)
        found.bias_bound = max(found.bias_bound, unfinished / paths)
    ruin = ruined / paths
    # No ruin among the paths does not make ruin impossible: the error is at least that of one path.
    error = np.sqrt(np.maximum(ruin * (1 - ruin), 1 / paths) / paths) * ((surplus >= 0) & (periods >= 0))
    found.curve = {
        "surplus": surplus.tolist(),
        "ruin": ruin.tolist(),
        "standard_error": error.tolist(),
        "solver_ruin": [float(value) for value in result.curve["ruin"]],
    }
    found.summary = [found.verdict(result.error), how]
    if found.bias_bound > max(error.max(), 1 / paths):
        found.warnings.append(
            f"Some paths were still open after {_MOST_PERIODS:,} periods, so the bias may reach "
            f"{found.bias_bound:.1e}."
        )
