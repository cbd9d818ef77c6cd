"""The keys of a prevention problem, and their checks."""

import math
from typing import Annotated, ClassVar, Self

from pydantic import PlainValidator, model_validator

from ruinopt.models.constraint import Constraint
from ruinopt.models.contracts.lever import describe_span
from ruinopt.models.contracts.portfolio import SharedPortfolio
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.errors import InputError
from ruinopt.models.frequency import CountedPortfolio
from ruinopt.models.prevention.constraints import read_constraints
from ruinopt.models.prevention.spending import Spending
from ruinopt.models.static.keys import StaticKeys, refuse_own_effect
from ruinopt.models.table import NonNegative, Positive, Span, one_of
from ruinopt.models.words import figure

OBJECTIVES = {
    "ruin": "least probability of ruin",
    "adjustment": "largest adjustment coefficient",
    "dividends": "most dividends until ruin",
    "expected_surplus": "largest expected surplus",
}


class PreventionKeys(StaticKeys):
    """A prevention problem as the user describes it."""

    name: ClassVar[str] = "prevention"

    objective: Annotated[str, one_of(*OBJECTIVES)] = "ruin"
    barrier: Positive | None = None
    horizon: NonNegative | None = None
    portfolio: CountedPortfolio
    prevention: Prevention
    constraints: Annotated[tuple[Constraint, ...], PlainValidator(read_constraints)] = ()

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.objective == "dividends" and self.barrier is None:
            raise InputError("is missing. Give the surplus at which all income is paid out.", "barrier")
        if self.objective == "expected_surplus" and self.horizon is None:
            raise InputError("is missing. Give the time at which the surplus counts.", "horizon")
        for key in (*SharedPortfolio.known_keys(), "expenses"):
            if getattr(self.portfolio, key):
                reason = (
                    'is not part of this model. With it, use problem = "ruin" and its [prevention] lever.'
                )
                raise InputError(reason, f"portfolio.{key}")
        if math.isinf(self.claims.mean):
            raise InputError("gives claims of infinite mean, which no premium covers.", self.claims.tail_key)
        if not self.claims.mean > 0:
            raise InputError("are all 0, so there is nothing to prevent.", "claims")
        refuse_own_effect(self.prevention, Prevention)
        self.prevention.check_base(self.portfolio.frequency)
        premium = self.portfolio.premium_for(self.claims.mean)
        for key, amount in ("threshold", self.prevention.threshold), ("spend", self._allowed().low):
            if amount >= premium:
                reason = f"must be below the premium that pays for it, {premium:g}, not {amount:g}."
                raise InputError(reason, f"prevention.{key}")
        return self

    def _allowed(self) -> Span:
        return self.prevention.level or Span(0.0, math.inf)

    def spending(self) -> Spending:
        return Spending(
            self.prevention,
            base=self.portfolio.frequency,
            premium=self.portfolio.premium_for(self.claims.mean),
            mean_claim=self.claims.mean,
            by_loss_ratio=self.objective != "expected_surplus",
        )

    def spends(self) -> Span:
        """The range of the spend that the user allows, cut off at the premium."""
        low, high = self._allowed()
        return Span(low, max(low, min(high, self.spending().most)))

    def describe(self) -> dict[str, str]:
        spending = self.spending()
        when = {"dividends": self.barrier, "expected_surplus": self.horizon}.get(self.objective)
        noun = "with the barrier at" if self.objective == "dividends" else "at time"
        return super().describe() | {
            "Portfolio": f"claim rate {figure(spending.base, 6)}, premium {figure(spending.premium, 6)}",
            "Prevention": f"spend {describe_span(self.spends())}; {self.prevention.describe()}",
            "Objective": OBJECTIVES[self.objective] + ("" if when is None else f", {noun} {figure(when, 6)}"),
        }
