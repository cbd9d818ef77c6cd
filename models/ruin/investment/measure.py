"""Ruin at any time, of a surplus with a Brownian term."""

import math

import numpy as np

from ruinopt.discretize.curve import RuinCurve, Step
from ruinopt.discretize.diffusion import curve as diffusion_curve
from ruinopt.discretize.diffusion.rows import Diffusion
from ruinopt.discretize.dynamics import Array, Levels
from ruinopt.discretize.fixed import ROUNDING
from ruinopt.discretize.policy import Policy, safe_level
from ruinopt.discretize.space import ControlSpace
from ruinopt.models.closed_forms.diffusion import power_of_ruin
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.investment import Investment
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Comparison
from ruinopt.models.ruin.investment.comparison import matching
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.watch import checkpoint
from ruinopt.models.words import figure

_RUNAWAY = 1e-3  # of the ceiling of an unlimited range: a holding above this has no optimum
_MATTERS = 1e-6  # where ψ is below this, such a holding does no harm


class DiffusionMeasure(Measure):
    """Ruin at any time, of a surplus with a Brownian term."""

    @property
    def needs_a_profit(self) -> bool:
        """An asset's return, like interest, can outgrow a loss on the insurance."""
        return self.problem.investment is None and not self.problem.book.interest

    def diffusion(self, book: Book) -> Diffusion:
        """The portfolio's volatility, and the asset if `book` has it."""
        noise, asset = self.problem.portfolio.volatility, book.whole_account.get(Investment.kind)
        if not isinstance(asset, Investment):
            return Diffusion(noise)
        proportional = asset.fraction is not None
        return Diffusion(
            noise, asset.kind, asset.span.low, proportional, asset.excess_return, asset.volatility
        )

    def curve(self, book: Book, levels: Levels, tolerance: float) -> RuinCurve:
        space = ControlSpace(book, checkpoint)
        return diffusion_curve.constant_curve(space, self.diffusion(book), levels, tolerance)

    def curve_under(self, book: Book, outcome: Outcome, surplus: Array, tolerance: float) -> RuinCurve:
        space, policy = ControlSpace(book, checkpoint), outcome.policy.restricted_to(book.axes)
        if policy.constant:
            return self.curve(book, policy.at(0), tolerance)
        return diffusion_curve.evaluate(space, self.diffusion(book), policy, surplus, tolerance)

    def why_ruin_is_certain(self, levels: Levels) -> str:
        book = self.problem.book
        diffusion, at_best = self.diffusion(book), " at best" * bool(book.axes)
        level = float(diffusion.level(levels))
        if diffusion.proportional and level and diffusion.volatility:
            power = figure(power_of_ruin(book.interest, level, diffusion.drift, diffusion.volatility), 4)
            return (
                f"Ruin is certain at any loading: with a fraction of {figure(level)} in the asset, "
                f"γ = 2(r + fκ)/(fσ)² is {power}, and it must be above 1."
            )
        income = float(book.at(levels).drift) + diffusion.drift * level * (not diffusion.proportional)
        income *= abs(income) > 3 * ROUNDING * float(book.at(levels).premium)
        gains = ", with the asset's excess return," * bool(diffusion.drift * level)
        rate = self.problem.report.rate(income + 0.0, 4)
        return f"Ruin is certain: the expected net income{gains} is{at_best} {rate}."

    def complete(self, outcome: Outcome, surplus: Array) -> None:
        book, policy = self.problem.book, outcome.policy
        diffusion = self.diffusion(book)
        outcome.values |= {"safe_level": None, "adjustment_coefficient": None}
        if outcome.curve.certain:
            return
        self._refuse_a_runaway(outcome)
        level = np.broadcast_to(diffusion.level(policy.levels), len(policy.edges) - 1)
        safe = self._safe_level(outcome, diffusion, level)
        outcome.values["safe_level"] = safe if safe < math.inf else None
        if not (book.interest or safe < math.inf or (diffusion.proportional and level[-1])):
            root = diffusion.adjustment_coefficient(book.at(policy.at(-1)), level[-1]).item()
            # A fraction that is free falls as 1/x, and the last one says nothing of the decay.
            outcome.values["adjustment_coefficient"] = root if 0 < root < math.inf else None
        if diffusion.diffusivity(level[0], 0.0):
            outcome.sentences.append(
                "From a surplus of 0 ruin is immediate, because the surplus fluctuates there."
            )
        if policy.constant and diffusion.drift * level[0]:
            gain = f"{figure(diffusion.drift * level[0], 5)}{' times the surplus' * diffusion.proportional}"
            outcome.sentences.append(
                f"The asset's expected excess return, {gain}, comes on top of that income."
            )
        form = (
            None if outcome.bound or outcome.narrowed or outcome.held_constant else matching(book, diffusion)
        )
        if form and len(solvent := surplus[surplus >= 0]):
            difference = np.abs(form.ruin(solvent) - outcome.curve.ruin(solvent)[0]).max()
            outcome.closed_form = Comparison(form.name, float(difference))

    def _safe_level(self, outcome: Outcome, diffusion: Diffusion, level: Array) -> float:
        """The least surplus from which no risk is kept, of the claims or of the asset."""
        if isinstance(outcome.curve, Step):
            return outcome.curve.safe
        policy, book = outcome.policy, self.problem.book
        exposed = np.flatnonzero(diffusion.diffusivity(level, 1.0))
        first = exposed[-1] + 1 if len(exposed) else 0
        if first == len(level) or not Book(book.lines).axes:
            return math.inf
        rest = Policy(policy.edges[first:], {name: each[first:] for name, each in policy.levels.items()})
        return safe_level(ControlSpace(book, checkpoint), rest)

    def _refuse_a_runaway(self, outcome: Outcome) -> None:
        """Refuse an unlimited holding with no excess return, if the larger it is, the lower is ψ."""
        asset, policy = self.problem.investment, outcome.policy
        if asset is None or asset.excess_return or not asset.volatility or asset.span.high < math.inf:
            return
        runaway = policy.levels[asset.kind] > _RUNAWAY * self.problem.book.axes[asset.kind].top
        if runaway.any() and outcome.curve.ruin(at := policy.edges[runaway.argmax()][None])[0][0] > _MATTERS:
            [key] = asset.levels()
            reason = (
                f"has no best value. Near a surplus of {figure(at[0])} even a fair gamble lowers ψ, and the "
                "larger the better. Give the range an upper end."
            )
            raise InputError(reason, f"investment.{key}")
