"""The `[investment]` table: a holding in a risky asset."""

import math
from typing import ClassVar, Self

from pydantic import model_validator

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Lever, Sizes, Stage, Wording
from ruinopt.models.errors import InputError
from ruinopt.models.table import Level, NonNegative, Span
from ruinopt.models.words import figure, meant_as_percent

_CEILING = 1e6  # typical holdings: where a range without an upper end is cut
_FINEST_AMOUNT, _FINEST_FRACTION = 1e-2, 1e-3  # of a typical holding: the least that is resolved


class Investment(Lever):
    """An `amount`, or a `fraction` of the surplus, in a geometric Brownian motion.

    Its drift is `excess_return` above the force of interest.
    """

    kind = "investment"
    stage = Stage.WHOLE_ACCOUNT
    wordings: ClassVar = {
        "amount": Wording("amount", "nothing invested", 0.0),
        "fraction": Wording("fraction", "nothing invested", 0.0),
    }

    excess_return: NonNegative
    volatility: NonNegative
    amount: Level | None = None
    fraction: Level | None = None

    @model_validator(mode="after")
    def _one_finite_level(self) -> Self:
        if len(self.levels()) != 1:
            raise InputError("needs either `amount` or `fraction`, and not both.")
        [(key, span)] = self.levels().items()
        if math.isinf(span.low) or math.inf in span.choices:
            raise InputError("cannot be held at infinity. Give a number, or a range such as [0, inf].", key)
        if math.isinf(span.high) and self.excess_return and not self.volatility:
            reason = (
                f"is 0, so an unlimited {key} is a riskless gain without limit. Raise it, or cap the {key}."
            )
            raise InputError(reason, "volatility")
        return self

    @property
    def span(self) -> Span:
        """The range of the amount or the fraction."""
        return next(iter(self.levels().values()))

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        """A typical amount varies about as much as the claims. An unlimited range ends far above that."""
        amount = math.sqrt(sizes.expected_claims * sizes.typical_claim) / (self.volatility or 1.0)
        typical, finest = (amount, _FINEST_AMOUNT) if field == "amount" else (1.0, _FINEST_FRACTION)
        top = span.high if span.high < math.inf else _CEILING * max(typical, span.low)
        return Axis(span.low, top, top, finest * min(typical, top), neutral)

    def describe(self) -> str:
        asset = f"excess return {figure(self.excess_return, 6)}, volatility {figure(self.volatility, 6)}"
        return f"{super().describe()}, {asset}"

    def warnings(self) -> list[str]:
        return [
            *meant_as_percent("investment.excess_return", self.excess_return),
            *meant_as_percent("investment.volatility", self.volatility, 3),
        ]
