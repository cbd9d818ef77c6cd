"""How ruin is measured. All that chooses or reports a treaty goes through this, whatever the horizon."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Levels
from ruinopt.discretize.fixed import fixed_curve
from ruinopt.discretize.policy import CONSTANT_TOLERANCE, evaluate
from ruinopt.discretize.space import ControlSpace
from ruinopt.models.contracts.book import Accounts, Book
from ruinopt.models.contracts.layers import Tower
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.watch import checkpoint

_MOST_STEPS = 800  # of a policy that is evaluated on another book, at a cost of their number squared
_SMOOTH, _ROUGH = 2e-5, 5e-4  # default tolerances of an optimised ψ, where the scheme has order two and one


@dataclass(frozen=True)
class Measure:
    """Ruin at any time, watched continuously. A subclass measures it over a horizon, or at renewals."""

    problem: RuinKeys

    ultimate: ClassVar[bool] = True  # whether ruin can be certain, and an adjustment coefficient applies

    @property
    def horizon_in_words(self) -> str:
        """The words that follow "the probability of ruin" in a sentence."""
        return "at any time in the future"

    @property
    def needs_a_profit(self) -> bool:
        """Whether ruin is certain when the expected claims exceed the income, since nothing else earns."""
        return self.ultimate and not self.problem.book.interest

    @property
    def tolerance(self) -> float:
        return self.problem.settings.tolerance or self.default_tolerance()

    def default_tolerance(self) -> float:
        """The tolerance of ψ: looser where an atom moves through the grid, which makes the order one."""
        book = self.problem.book
        if not book.axes:
            return CONSTANT_TOLERANCE
        plateaus = [
            line.retained(book.typical, among=(Reinsurance, Tower)).first_plateau for line in book.lines
        ]
        return _ROUGH if book.has_atoms or np.isfinite(plateaus).any() else _SMOOTH

    def curve(self, book: Book, levels: Levels, tolerance: float) -> RuinCurve:
        """ψ under constant levels. `book` is the problem's, or one made from it."""
        return fixed_curve(book.at(levels), tolerance, checkpoint)

    def curve_under(self, book: Book, outcome: Outcome, surplus: Array, tolerance: float) -> RuinCurve:
        """ψ of an answer's policy on a book with other claims or fewer levers, accurate at `surplus`."""
        policy = outcome.policy.restricted_to(book.axes)
        if policy.constant:
            return self.curve(book, policy.at(0), tolerance)
        return evaluate(ControlSpace(book, checkpoint), policy.thinned(_MOST_STEPS), surplus, tolerance)

    def accounts(self, book: Book, levels: Levels) -> Accounts:
        """The expected net income, ceded premium and recoveries under constant levels, per unit of time."""
        business = book.at(levels)
        recoveries = sum(float(recovered) for *_, recovered in book.cessions(levels))
        return Accounts(float(business.drift), float(business.ceded_premium), recoveries)

    def why_ruin_is_certain(self, levels: Levels) -> str:
        book = self.problem.book
        income = self.problem.report.rate(float(book.at(levels).drift), 4)
        at_best = " at best" * bool(book.axes and self.problem.objective != "profit")
        return f"Ruin is certain over all time: the expected net income is{at_best} {income}."

    def complete(self, outcome: Outcome, surplus: Array) -> None:
        """Add to an answer the values, comparisons and charts that only this measure has."""
