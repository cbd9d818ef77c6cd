"""The terms of the policy itself. The premium follows what the policy then pays."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import model_validator

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Lever, Position, Sizes, Stage, Wording, describe_span
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.table import Level, Span
from ruinopt.models.words import figure

_LARGEST_ATOMS = 16  # a search tries a franchise at this many sizes of claim


class Term(Lever):
    """A lever that changes what the policy pays."""

    amount: Level

    @property
    def level(self) -> Span:
        return self.amount

    def apply(self, position: Position, **levels: Any) -> Position:
        insured = self.retain(position.insured, **levels)
        return replace(position, insured=insured, retained=insured)

    def check(self, law: ClaimLaw, portfolio: Portfolio) -> None:
        if not self.amount.fixed and portfolio.loading is None:
            reason = f"cannot price a {self.kind} that changes. Give portfolio.loading instead."
            raise InputError(reason, "portfolio.premium")
        if self.wording("amount").neutral == 0 and law.survival(self.amount.high) < 1e-30:
            largest = figure(float(law.exceeded(1e-30)), 6)
            reason = f"reaches above every claim, which leaves no business. Keep it below {largest}."
            raise InputError(reason, f"{self.kind}.amount")

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        # Small amounts are all much like none, so the spacing is nearly even.
        return Axis(*span, span.high, min(sizes.typical_claim, span.high - span.low) / 4, neutral)

    def describe(self) -> str:
        return describe_span(self.amount)


class Franchise(Term):
    """A claim above `amount` is paid in full, and any other not at all."""

    kind = "franchise"
    stage = Stage.FRANCHISE
    wordings: ClassVar = {"amount": Wording("franchise", "no franchise", 0.0)}

    def retain(self, claim: Loss, **levels: Any) -> Loss:
        amount = levels["amount"]
        return claim.layer(amount) + amount * claim.exceeds(amount)

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        values, chances = sizes.law.atoms()
        heaviest = values[(values * chances).argsort()[-_LARGEST_ATOMS:]]
        return replace(super().axis(field, span, neutral, sizes), breakpoints=tuple(heaviest.tolist()))


class Deductible(Term):
    """The insured bears the first `amount` of each claim."""

    kind = "deductible"
    stage = Stage.DEDUCTIBLE
    wordings: ClassVar = {"amount": Wording("deductible", "no deductible", 0.0)}

    def retain(self, claim: Loss, **levels: Any) -> Loss:
        return claim.layer(levels["amount"])


class Limit(Term):
    """At most `amount` is paid on a claim."""

    kind = "limit"
    stage = Stage.LIMIT
    wordings: ClassVar = {"amount": Wording("limit", "no limit", math.inf)}

    @model_validator(mode="after")
    def _leaves_business(self) -> Self:
        if self.amount.low == 0:
            raise InputError("a limit of 0 leaves no business and no income. Keep it above 0.", "amount")
        return self

    def retain(self, claim: Loss, **levels: Any) -> Loss:
        return claim.layer(0.0, levels["amount"])

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        return sizes.amount_axis(span, neutral)
