"""Ruin that is checked at the end of each period."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ruinopt.discretize.curve import RuinCurve, Step
from ruinopt.discretize.dynamics import Array, Levels
from ruinopt.discretize.fixed import ROUNDING
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.renewal.aggregate import Compound, Dependent
from ruinopt.discretize.renewal.curve import RenewedCurve, Schedule, UnknownCurve
from ruinopt.discretize.renewal.step import Period, safe_levels
from ruinopt.models.closed_forms.renewal import GeometricExponential
from ruinopt.models.contracts.book import Accounts, Book
from ruinopt.models.contracts.notation import cover_in_words, covers_of
from ruinopt.models.contracts.period import Periods
from ruinopt.models.errors import InputError
from ruinopt.models.laws import Exponential
from ruinopt.models.results.result import Comparison
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.renewal.charts import policy_by_period, ruin_against_time
from ruinopt.models.ruin.specification import surpluses
from ruinopt.models.watch import checkpoint
from ruinopt.models.words import figure, listed

_FIXED, _OPTIMISED = 2e-5, 5e-4  # default tolerances of ψ
_HEAVY_ATOM = 2e-5  # of a period's total: smearing a lighter one stays within the tolerance
_FOR_RISK_MEASURES = 2e-6  # the tolerance of the probability from which the value at risk is found


@dataclass(frozen=True)
class AtRenewals(Measure):
    """The surplus x becomes exp(interest·period)·x + c − A, and ruin is a negative surplus then."""

    ultimate: ClassVar[bool] = False

    @property
    def length(self) -> float:
        assert self.problem.period is not None
        return self.problem.period

    @property
    def periods(self) -> int | None:
        """The number of periods, or None for ever."""
        return None if self.problem.horizon is None else round(self.problem.horizon / self.length)

    @property
    def growth(self) -> float:
        return math.exp(self.problem.book.interest * self.length)

    @property
    def horizon_in_words(self) -> str:
        every = f"of length {figure(self.length, 6)}"
        if self.periods == 1:
            return f"at the end of one period {every}"
        which = "period" if self.periods is None else f"of {self.periods} periods"
        return f"at the end of any {which} {every}"

    def default_tolerance(self) -> float:
        return _OPTIMISED if self.problem.book.axes and not self.problem.all_constant else _FIXED

    @cached_property
    def own(self) -> Periods:
        """The terms of the problem's own book, which are kept for each set of levels."""
        return Periods(self.problem.book, self.length)

    def terms_of(self, book: Book) -> Periods:
        return self.own if book is self.problem.book else Periods(book, self.length)

    def curve(self, book: Book, levels: Levels, tolerance: float) -> RuinCurve:
        period = self.terms_of(book).at(levels).period
        if self.periods == 0:
            return Step(0.0)
        if period.claims.mean <= 0 or period.largest == 0:
            return Step(float(safe_levels(-period.income, self.growth, self.periods)[-1]))
        if self.doomed(period):
            return Step(math.inf)
        if self.periods is None and period.heavy_tailed and len(book.levers) < len(self.problem.book.levers):
            return UnknownCurve()  # for a comparison; the answer itself is refused
        return self.curve_of(
            Schedule.constant(period, self.periods, self.growth),
            max(tolerance, self.problem.settings.tolerance or 0),
        )

    def curve_of(self, schedule: Schedule, tolerance: float) -> RenewedCurve:
        lumpy = self._is_lumpy(schedule.options[schedule.choices[0, 0]].claims)
        reach = max(self.problem.surplus or (0.0,))
        return RenewedCurve(schedule, tolerance, checkpoint, reach, lumpy)

    def _is_lumpy(self, claims: Compound) -> bool:
        """Whether a period's total has heavy atoms beyond those that are counted exactly."""
        book = self.problem.book
        if not (book.has_atoms or isinstance(claims, Dependent)):
            return False
        # The heaviest is that of the likeliest number of claims at each atom of the laws, and no others.
        shares = np.array([line.portfolio.frequency for line in book.lines])
        chances = [
            share * line.law.atoms()[1] for share, line in zip(shares / shares.sum(), book.lines, strict=True)
        ]
        rates = claims.count.mean * np.concatenate(chances)
        modes = np.floor(rates[rates >= 1])
        heaviest = (modes * np.log(rates[rates >= 1]) - special.gammaln(modes + 1)).sum() - claims.count.mean
        return max(heaviest, claims.count.log_pgf(0.0)) > math.log(_HEAVY_ATOM)

    def doomed(self, period: Period) -> bool:
        """Whether these terms, held for ever, make ruin certain."""
        losing = period.profit <= ROUNDING * abs(period.income) and period.largest > period.income
        return self.periods is None and self.growth == 1 and losing

    def schedule(self, book: Book, policies: list[Policy]) -> Schedule:
        """The schedule of one policy a period, all on the same cells."""
        names, terms, edges = list(book.axes), self.terms_of(book), policies[0].edges
        table = np.array([[each.levels[name] for name in names] for each in policies]).swapaxes(1, 2)
        distinct, choices = np.unique(table.reshape(-1, len(names)), axis=0, return_inverse=True)
        options = [terms.at(dict(zip(names, levels, strict=True))).period for levels in distinct]
        return Schedule(options, choices.reshape(len(policies), -1), edges[:-1], self.periods, self.growth)

    def curve_under(self, book: Book, outcome: Outcome, surplus: Array, tolerance: float) -> RuinCurve:
        return self.curve_of_policies(book, outcome.policies or [outcome.policy], tolerance)

    def curve_of_policies(self, book: Book, policies: list[Policy], tolerance: float) -> RuinCurve:
        policies = [each.restricted_to(book.axes) for each in policies]
        if held_throughout(policies):
            return self.curve(book, policies[0].at(0), min(tolerance, _FIXED))
        schedule = self.schedule(book, policies)
        if self.doomed(schedule.options[schedule.choices[0, -1]]):
            return Step(math.inf)
        return self.curve_of(schedule, tolerance)

    def accounts(self, book: Book, levels: Levels) -> Accounts:
        terms = self.terms_of(book).at(levels)
        return Accounts(
            *(each / self.length for each in (terms.period.profit, terms.ceded_premium, terms.recoveries))
        )

    def why_ruin_is_certain(self, levels: Levels) -> str:
        book = self.problem.book
        income = self.problem.report.rate(self.accounts(book, levels).profit, 4)
        at_best = " at best" * bool(book.axes)
        return f"Ruin is certain over all time: the expected net income is{at_best} {income}."

    def _recursion(self, curve: RuinCurve, levels: Levels) -> RenewedCurve:
        """The curve as a recursion over the horizon. One that is a mere step holds these `levels`."""
        if isinstance(curve, RenewedCurve):
            return curve
        return self.curve_of(Schedule.constant(self.own.at(levels).period, self.periods, self.growth), _FIXED)

    def total_profit(self, curve: RuinCurve, levels: Levels, surplus: float) -> float:
        """The expected profit, summed over the periods that are begun alive."""
        if not self.periods:
            return 0.0
        return float(self._recursion(curve, levels).values(np.array([surplus]))[0][0, 1])

    def ruin_from(self, curve: RuinCurve, levels: Levels, surplus: Array, time: int) -> Array:
        """ψ from the start of a period on, where the first is number 0."""
        return (
            self._recursion(curve, levels).values(surplus, time)[0][:, 0] if time else curve.ruin(surplus)[0]
        )

    def complete(self, outcome: Outcome, surplus: Array) -> None:
        book, curve = self.problem.book, outcome.curve
        last = self.own.at(outcome.policy.at(-1)).period
        if self.periods is None and last.heavy_tailed and not curve.certain:
            raise heavy_tail_refused()
        if (
            self.problem.objective == "profit"
            and not book.axes
            and outcome.objective in (None, last.profit / self.length)
        ):
            at = surpluses(self.problem, curve)[1]
            outcome.values |= {"objective": self.total_profit(curve, {}, at), "objective_surplus": at}
        if self.periods == 0:  # no period is begun, so none is survived and nothing is earned
            outcome.values["safe_level"] = None
            if self.problem.objective == "profit":
                outcome.values["objective"] = 0.0
        if not outcome.policies:
            outcome.policies = [outcome.policy] * (1 if self.periods is None else self.periods)
        if held_throughout(outcome.policies or [outcome.policy]):
            self._add_constant(outcome, outcome.policy.at(0), surplus)
        else:
            outcome.values |= dict.fromkeys(("profit", "ceded_premium", "expected_recoveries"))
            outcome.sentences[:0] = self._first_period_in_words(outcome)
            nouns = {name: book.levels[name].wording.noun for name in book.axes}
            if len(outcome.policies) > 1:
                outcome.charts.append(
                    partial(policy_by_period, outcome.policies, nouns, float(surplus.max()))
                )
        if isinstance(curve, RenewedCurve):
            outcome.charts.append(partial(ruin_against_time, curve, surplus, self.length))
            if any(each.claims.replicates for each in curve.schedule.options):
                outcome.warnings.append(
                    "Layers with aggregate terms overlap others in part, so the claims that end in them are "
                    "sampled, with a fixed seed. The error includes two standard errors of that sample."
                )

    def _first_period_in_words(self, outcome: Outcome) -> list[str]:
        problem, book, policy = self.problem, self.problem.book, outcome.policy
        sentences = []
        if not all(each.same_as(policy) for each in outcome.policies):
            sentences.append("These are the first period's levels. Later ones are in `policies`.")
        if problem.target_ruin and (capital := outcome.curve.capital(problem.target_ruin)) < math.inf:
            levels = {name: span.low for name, span in book.spans.items()} | policy.at(
                int(policy.cell(np.array(capital)))
            )
            covers = covers_of(book, levels, self.accounts(book, levels))
            bought = listed([cover_in_words(each) for each in covers if each["bought"]]) or "no reinsurance"
            sentences += [f"With that capital, buy {bought} for the first period."] * bool(covers)
        return sentences

    def _add_constant(self, outcome: Outcome, levels: Levels, surplus: Array) -> None:
        """Add what only constant levels have: a deposit, a safe level, risk measures and a closed form."""
        problem, book, terms = self.problem, self.problem.book, self.own.at(levels)
        period, values = terms.period, outcome.values
        if covered := any(lever.covers for lever in book.levers.values()):
            values["deposit_premium"] = terms.deposit_premium / self.length
        if period.largest < math.inf and self.periods != 0:
            safe = float(safe_levels(period.worst_loss, self.growth, self.periods)[-1])
            values.setdefault("safe_level", safe if safe < math.inf else None)
        if problem.target_ruin:
            net = values["value_at_risk"], values["tail_value_at_risk"] = risk_measures(
                period, problem.target_ruin
            )
            gross = (
                risk_measures(self.terms_of(book.gross).at(levels).period, problem.target_ruin)
                if covered
                else net
            )
            values["value_at_risk_gross"], values["tail_value_at_risk_gross"] = gross
            against = f", against {figure(gross[0], 5)} and {figure(gross[1], 5)} gross" * covered
            outcome.sentences.append(
                f"At {100 - 100 * problem.target_ruin:.10g}%, a period's net claims have a value at risk of "
                f"{figure(net[0], 5)} and a tail value at risk of {figure(net[1], 5)}{against}."
            )
        if form := self._closed_form(period):
            solvent = surplus[surplus >= 0]
            differences = np.abs(form.ruin(solvent) - outcome.curve.ruin(solvent)[0])
            outcome.closed_form = Comparison(form.name, float(differences.max(initial=0)))

    def _closed_form(self, period: Period) -> GeometricExponential | None:
        book, claims = self.problem.book, period.claims
        [line, *others] = book.lines
        kernel: Any = claims.kernel
        plain = not isinstance(claims, Dependent)
        if others or not isinstance(line.law, Exponential) or claims.count.cv != 1 or not plain:
            return None
        if self.periods is not None or self.growth != 1 or period.attachment < math.inf or period.profit <= 0:
            return None
        # An exponential claim stays exponential, where it is positive, under one unending ramp.
        if len(kernel.pieces) != 1 or kernel.tail_slope <= 0:
            return None
        positive = float(kernel.survival(0.0))
        return GeometricExponential(
            claims.count.mean * positive, float(kernel.mean) / positive, period.income
        )


def held_throughout(policies: list[Policy]) -> bool:
    """Whether each level is the same at every surplus and in every period."""
    return all(each.constant and each.same_as(policies[0]) for each in policies)


def risk_measures(period: Period, rarity: float) -> tuple[float, float]:
    """The value at risk, the least v with P(A > v) ≤ `rarity`, and its tail, v + E(A − v)₊/`rarity`."""
    unfunded = Schedule.constant(replace(period, income=0.0), 1, 1.0)
    value = RenewedCurve(unfunded, _FOR_RISK_MEASURES, checkpoint).capital(rarity, digits=8)
    excess = period.claims.layer_mean(min(value, period.attachment), period.attachment)
    excess += period.claims.layer_mean(max(value, period.attachment) + period.limit, math.inf)
    return value, value + excess / rarity


def heavy_tail_refused() -> InputError:
    reason = (
        "is needed here. Over all time, a heavy tail that stays with the insurer makes ψ depend on surpluses "
        "beyond any grid. Add a horizon, or cede the tail with an unlimited layer or stop loss."
    )
    return InputError(reason, "horizon")
