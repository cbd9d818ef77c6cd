"""What an insurer can do to a claim. A level is a number to hold, or a range to optimise over."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from ruinopt.models.errors import InputError
from ruinopt.models.table import Level, Number, Span, Table
from ruinopt.models.words import figure

# The level at which each lever does nothing, in the order in which levers act on a claim.
NEUTRAL = {
    "franchise": 0.0,
    "deductible": 0.0,
    "limit": math.inf,
    "excess_of_loss": math.inf,
    "quota_share": 1.0,
    "prevention": 0.0,
}
Loading = Annotated[Number, Field(gt=-1)]


def describe_span(span: Span) -> str:
    low, high = (figure(end, 6) if math.isfinite(end) else "unlimited" for end in span)
    return low if span.fixed else f"optimised from {low} to {high}"


class _Term(Table):
    """A term of the policy itself. The premium follows what the policy then pays."""

    amount: Level

    @property
    def level(self) -> Span:
        return self.amount

    def describe(self) -> str:
        return describe_span(self.amount)


class Franchise(_Term):
    """A claim above `amount` is paid in full, and any other not at all."""


class Deductible(_Term):
    """The insured bears the first `amount` of each claim."""


class Limit(_Term):
    """At most `amount` is paid on a claim."""

    @model_validator(mode="after")
    def _leaves_business(self) -> Self:
        if self.amount.low == 0:
            raise InputError("a limit of 0 leaves no business and no income. Keep it above 0.", "amount")
        return self


class ExcessOfLoss(Table):
    """A reinsurer pays what each claim exceeds `retention` by, and charges `loading` on its mean."""

    retention: Level
    loading: Loading

    @property
    def level(self) -> Span:
        return self.retention

    def describe(self) -> str:
        return f"retention {describe_span(self.retention)}, reinsurer's loading {self.loading:g}"


class QuotaShare(Table):
    """The insurer keeps the share `retained` of each claim. A reinsurer charges `loading` on the rest."""

    retained: Level
    loading: Loading

    @model_validator(mode="after")
    def _is_a_share(self) -> Self:
        if (most := self.retained.high) > 1:
            hint = f" For {most:g}%, write {most / 100:g}." if most <= 100 else ""
            raise InputError(f"is the share kept, a fraction from 0 to 1.{hint}", "retained")
        return self

    @property
    def level(self) -> Span:
        return self.retained

    def describe(self) -> str:
        return f"share kept {describe_span(self.retained)}, reinsurer's loading {self.loading:g}"
