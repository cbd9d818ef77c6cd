"""The `[stop_loss]` table: cover for what all other covers leave of a period's claims."""

import math
from typing import ClassVar

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Lever, Sizes, Stage, Wording
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.table import Level, Span, Unlimited
from ruinopt.models.words import figure

_LONGEST_PERIOD = 1000  # units of time: a retention above the expected claims of so many is no cover


class StopLoss(Reinsurance):
    """It pays min((A − retention)₊, limit), for the period's retained total A."""

    kind = "stop_loss"
    stage = Stage.WHOLE_ACCOUNT
    wordings: ClassVar = {"retention": Wording("retention", "no cover", math.inf)}

    retention: Level
    limit: Unlimited = math.inf

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        one_claim = sizes.amount_axis(Span(0.0, math.inf), neutral).top
        top = (
            span.high
            if span.high < math.inf
            else 2 * span.low + one_claim + _LONGEST_PERIOD * sizes.expected_claims
        )
        return Axis(span.low, top, span.high, min(sizes.expected_claims / 4, top), neutral)

    def describe(self) -> str:
        limit = [f"limit {figure(self.limit, 6)}"] * (self.limit < math.inf)
        return ", ".join([Lever.describe(self), *limit, self.describe_price()])
