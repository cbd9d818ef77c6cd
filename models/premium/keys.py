"""The keys of a premium problem, and their checks."""

import math
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from ruinopt.models.constraint import Constraint
from ruinopt.models.contracts.lever import describe_span
from ruinopt.models.contracts.terms import Deductible
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.premium.constraints import read_constraints
from ruinopt.models.premium.demand import Demand
from ruinopt.models.premium.market import Market, Submarket
from ruinopt.models.static.keys import StaticKeys, refuse_own_effect
from ruinopt.models.table import Span, number, one_of, plain_key
from ruinopt.models.words import figure

MOST_SUBMARKETS = 50
LARGEST_MIXED_SHAPE = 400  # the quadrature over both traits grows with the root of the frequency's shape


def _listed(given: Any) -> Any:
    if not isinstance(given, list | tuple):
        raise InputError("must be a list. In a scenario file, write [[submarkets]] with double brackets.")
    if len(given) > MOST_SUBMARKETS:
        raise InputError(f"may number at most {MOST_SUBMARKETS}, not {len(given):,}. Merge some.")
    return given


class PremiumKeys(StaticKeys):
    """A premium problem as the user describes it."""

    name: ClassVar[str] = "premium"

    objective: Annotated[str, one_of("ruin", "drift")] = "ruin"
    market: Market
    deductible: Deductible = Field(default_factory=lambda: Deductible(amount=Span(0, 0)))
    submarkets: Annotated[tuple[Submarket, ...], BeforeValidator(_listed)] = ()
    constraints: Annotated[tuple[Constraint, ...], PlainValidator(read_constraints)] = ()

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        refuse_own_effect(self.deductible, Deductible)
        total, given = sum(part.customers for part in self.submarkets), self.market.customers
        if given is None and not self.submarkets:
            raise InputError("is missing. Give the number of people who might buy.", "market.customers")
        if given is not None and self.submarkets and not math.isclose(given, total):
            reason = f"is {given:,g}, but the sub-markets have {total:,g} between them. Remove it."
            raise InputError(reason, "market.customers")
        names = [plain_key(demand.name) for demand in self.demands()]
        for place, demand in enumerate(self.demands()):
            if names[place] in names[:place]:
                raise InputError(
                    f"{demand.name!r} names two sub-markets. Rename one.", f"submarkets.{place}.name"
                )
            self._check_demand(demand, place)
        return self

    def _check_demand(self, demand: Demand, place: int) -> None:
        def key(own: str, shared: str) -> str:
            if self.submarkets and getattr(self.submarkets[place], own.partition(".")[0]) is not None:
                return f"submarkets.{place}.{own}"
            return shared

        if math.isinf(demand.claims.second_moment):
            raise InputError(
                "gives claims of infinite variance, which no customer can price. Use a lighter tail.",
                key(demand.claims.tail_key, demand.claims.tail_key),
            )
        if not demand.insures_something(demand.deductible.low):
            reason = f"a deductible of {demand.deductible.low:g} leaves nothing to insure. Lower it."
            raise InputError(reason, key("deductible", "deductible.amount"))
        if demand.random == "both" and demand.shape > LARGEST_MIXED_SHAPE:
            raise InputError(
                f"may be at most {LARGEST_MIXED_SHAPE} when the risk aversion is random too. For customers "
                "who are alike, give a number.",
                key("frequency.shape", "market.frequency.shape"),
            )

    @property
    def laws(self) -> dict[str, ClaimLaw]:
        """The market's claims, and those of each sub-market that has its own."""
        own = {demand.name: demand.claims for demand in self.demands() if demand.claims is not self.claims}
        return {"": self.claims, **own}

    def demands(self) -> list[Demand]:
        """The market, or each sub-market."""
        market = self.market
        return [
            Demand(
                name=part.name or str(place + 1),
                customers=part.customers,
                claims=self.claims if part.claims is None else part.claims,
                deductible=part.deductible or self.deductible.amount,
                frequency=part.frequency or market.frequency,
                risk_aversion=part.risk_aversion or market.risk_aversion,
                interest=market.interest,
                rule=market.price_rule,
            )
            for place, part in enumerate(self.submarkets or [Submarket(customers=market.customers or 0)])
        ]

    def reservation_price(
        self, frequency: float, risk_aversion: float, deductible: float | None = None
    ) -> float:
        """The most that one customer pays per unit of time, under the market's price rule."""
        if deductible is None and not self.deductible.amount.fixed:
            raise InputError("is needed, because the problem gives a range.", "deductible")
        deductible = self.deductible.amount.low if deductible is None else deductible
        given = {"frequency": frequency, "risk_aversion": risk_aversion, "deductible": deductible}
        for key, value in given.items():
            try:
                if number(value) < 0:
                    raise InputError(f"cannot be negative, and is {value:g}.")
            except InputError as error:
                raise error.under(key) from None
        moments = self.claims.stop_loss(deductible), self.claims.stop_loss_square(deductible)
        return float(self.demands()[0].price(frequency, risk_aversion, *moments))

    def describe(self) -> dict[str, str]:
        market = self.market
        lines = super().describe()
        lines["Market"] = (
            f"liability {figure(market.liability, 6)}, interest {market.interest:g}, "
            f"prices by the {market.price_rule.replace('_', ' ')} rule"
        )
        for demand in self.demands():
            own = f"; claims {demand.claims.describe()}" if demand.claims is not self.claims else ""
            lines[f"Sub-market {demand.name}" if self.submarkets else "Customers"] = (
                f"{figure(demand.customers, 4)}; frequency {demand.frequency.describe()}; risk aversion "
                f"{demand.risk_aversion.describe()}; deductible {describe_span(demand.deductible)}{own}"
            )
        lines["Objective"] = "least probability of ruin" if self.objective == "ruin" else "largest drift"
        return lines
