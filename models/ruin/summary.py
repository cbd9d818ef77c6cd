"""The answer to a ruin problem in a few sentences, for a committee."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ruinopt.discretize.policy import Policy
from ruinopt.models.contracts.notation import cover_in_words
from ruinopt.models.results.result import Result
from ruinopt.models.results.units import Report
from ruinopt.models.ruin.baselines import RARE, Baselines
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.ruin.words import policy_in_words, probability_in_words
from ruinopt.models.words import figure, listed

_SAMPLED_EDGES = 200  # of a policy, at which ψ is taken to see which part of it is worth describing


class _Baseline(NamedTuple):
    """The book that the capital is compared with: the levers that it lacks, its capital, and words for it."""

    levers: set[str]
    capital: float | None
    words: str


@dataclass(frozen=True)
class Summary:
    """The sentences and warnings of a `result` that has its figures already."""

    specification: Specification
    outcome: Outcome
    baselines: Baselines
    result: Result

    @property
    def values(self) -> dict[str, Any]:
        return self.result.values

    @property
    def units(self) -> Report:
        return self.specification.problem.report

    def sentences(self) -> list[str]:
        if self.outcome.status == "certain_ruin":
            return [self.specification.measure.why_ruin_is_certain(self.outcome.policy.at(-1))]
        return [
            *self._purchase(),
            *self._policy(self.outcome.policy),
            *self._accounts(),
            *self._ruin(),
            *self._safety(),
            *self._capital(),
        ]

    def _safety(self) -> list[str]:
        if not (safe := self.values["safe_level"]):
            return []
        ultimate = self.specification.measure.ultimate
        until = " up to the horizon" * (self.specification.problem.horizon is not None)
        how = "interest pays for full cover" if ultimate else f"ruin is impossible{until}"
        return [f"From a surplus of {self.units.amount(safe, 4)}, {how}."]

    def warnings(self) -> list[str]:
        """For each capital that rests on the far tail."""
        notes = []
        for what, cuts in (("", self._own_tail), (f" {self._baseline.words}", self._baseline_tail)):
            for line in self.specification.book.lines:
                if line.name in cuts:
                    fitted = line.law.data is not None
                    why = (
                        "the largest loss on record"
                        if fitted
                        else f"which one claim in {1 / RARE:,.0f} exceeds"
                    )
                    notes.append(
                        f"The capital{what} rests on the far tail of the {'fit' if fitted else 'law'}: most "
                        f"of that ruin comes from {line.name + ' ' if line.name else ''}claims above "
                        f"{self.units.amount(cuts[line.name])}, {why}. Take it as an order of magnitude."
                    )
        return notes

    def _purchase(self) -> list[str]:
        covers, chosen = self.result.covers, bool(self.specification.book.axes)
        if not covers:
            return []
        bought, left = (
            [cover_in_words(each) for each in covers if each["bought"] is it] for it in (True, False)
        )
        if not bought:
            return ["Buy no reinsurance." if chosen else "No reinsurance is bought."]
        if not chosen:
            return [f"The reinsurance is {listed(bought)}."]
        return [f"Buy {listed(bought)}." + f" Do not buy {listed(left, 'or')}." * bool(left)]

    def _policy(self, policy: Policy) -> list[str]:
        """The free levels that the purchase does not state."""
        book, edges = self.specification.book, policy.edges[:-1]
        names = [name for name in book.axes if not (self.result.covers and book.levels[name].lever.covers)]
        ruin = np.ones(len(edges))
        if not policy.constant:
            sampled = edges[:: 1 + len(edges) // _SAMPLED_EDGES]
            ruin = np.interp(edges, sampled, self.outcome.curve.ruin(sampled)[0])
        return [
            policy_in_words(name, book.levels[name].wording, policy.edges, policy.levels[name], ruin)
            for name in names
        ]

    def _accounts(self) -> list[str]:
        values, units, sentences = self.values, self.units, []
        if values["profit"] is None:
            return []
        income = f"The expected net income is {units.rate(values['profit'], 5)}"
        if any(each["bought"] for each in self.result.covers):
            paid, recovered = units.rate(values["ceded_premium"], 4), figure(values["expected_recoveries"], 4)
            sentences.append(f"It costs {paid}, and is expected to recover {recovered}.")
            gross = values["profit"] + values["ceded_premium"] - values["expected_recoveries"]
            income += f", against {figure(gross, 5)} without cover"
        sentences.append(f"{income}.")
        if values.get("economic_profit") is not None:
            cost = f"{100 * (self.specification.problem.cost_of_capital or 0):.6g}%"
            sentences.append(
                f"After a charge of {cost} on the capital, it is {figure(values['economic_profit'], 5)}."
            )
        return sentences

    def _ruin(self) -> list[str]:
        """ψ at one surplus, where that is the objective or there is no capital to speak of."""
        specification, outcome, error = self.specification, self.outcome, self.result.error or 0.0
        aimed = specification.problem.objective == "ruin" and (outcome.bound or outcome.held_constant)
        if specification.problem.target_ruin and not aimed:
            return []
        at = specification.objective_surplus
        known = dict(zip(self.result.curve["surplus"], self.result.curve["ruin"], strict=True))
        if at not in known and not aimed:
            at = min(known, key=lambda surplus: abs(surplus - at))
        ours = known[at] if at in known else float(outcome.curve.ruin([at])[0][0])
        words = probability_in_words(ours, error)
        sentence = (
            f"From a surplus of {self.units.amount(at, 6)}, the probability of ruin "
            f"{specification.measure.horizon_in_words} is {words}"
        )
        if self.baselines.covers and not math.isnan(bare := float(self.baselines.gross.ruin([at])[0][0])):
            gross = probability_in_words(bare, error)
            sentence += f", against {gross} without cover" * (gross != words)
        sentences = [f"{sentence}."]
        if aimed and outcome.bound:
            best = probability_in_words(min(float(outcome.bound.ruin([at])[0][0]), ours), error)
            outcome_of_freedom = f"could bring it down to {best}" if best != words else "would do no better"
            sentences.append(f"Levels that follow the surplus freely {outcome_of_freedom}.")
        return sentences

    def _capital(self) -> list[str]:
        target, capital = self.specification.problem.target_ruin, self.values["capital"]
        if not target:
            return []
        aim = f"a {100 * target:.6g}% probability of ruin {self.specification.measure.horizon_in_words}"
        if capital is None:
            return [f"No capital within reach is enough for {aim}."]
        sentence, (_, other, without) = f"The capital for {aim} is ", self._baseline
        if self._own_tail:
            rough = self.units.amount(float(f"{capital:.2g}"))
            return [f"{sentence}roughly {rough}, a figure that rests on the far tail of the claims."]
        sentence += self.units.amount(capital)
        if other is None or math.isclose(other, capital, rel_tol=1e-6):
            return [f"{sentence}."]
        if self._baseline_tail:
            way = "more" if other > capital else "less"
            return [
                f"{sentence}. {without.capitalize()} it is {way}, by an amount that rests on the far tail."
            ]
        saved = f"{figure(abs(other - capital))} {'saved' if other >= capital else 'more'}"
        return [f"{sentence}, against {figure(other)} {without}: {saved}."]

    @cached_property
    def _baseline(self) -> _Baseline:
        baselines = self.baselines
        if baselines.covers:
            return _Baseline(baselines.covers, self.values["capital_gross"], "without cover")
        return _Baseline(baselines.compared, self.values["capital_without"], baselines.without_in_words)

    @cached_property
    def _own_tail(self) -> dict[str, float]:
        return self.baselines.far_tail(self.specification.book, self.values["capital"])

    @cached_property
    def _baseline_tail(self) -> dict[str, float]:
        levers, capital, _ = self._baseline
        return self.baselines.far_tail(self.specification.book.without(levers), capital) if levers else {}
