"""The portfolio: how often claims come, what is charged for them, and what the business costs to run."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.table import NonNegative, Number, Positive, Share, Table
from ruinopt.models.words import figure, meant_as_percent


class SharedPortfolio(Table):
    """What all lines of business share: the force of interest, costs per unit of time, and further risks."""

    interest: NonNegative = 0.0
    fixed_costs: NonNegative = 0.0
    volatility: NonNegative = 0.0  # of a Brownian term in the surplus
    frequency_cv: NonNegative = 0.0  # of a gamma factor on each period's frequency

    def describe(self, time: str | None = None) -> str:
        """Its keys in words. `time` names the unit of time, for a portfolio that has a claim rate."""
        nouns = {"fixed_costs": "fixed costs", "volatility": "volatility", "frequency_cv": "frequency CV"}
        others = [
            f"{noun} {figure(getattr(self, key), 6)}" for key, noun in nouns.items() if getattr(self, key)
        ]
        return ", ".join([f"interest {self.interest:g}" if self.interest else "no interest", *others])

    def warnings(self) -> list[str]:
        return meant_as_percent("portfolio.interest", self.interest)


class Portfolio(SharedPortfolio):
    """Claims per unit of time, their price as a `loading` or a `premium`, and `expenses` as a share of it."""

    hooks: ClassVar[tuple[str, ...]] = ("premium_for",)

    frequency: Positive = 1.0
    loading: Annotated[Number, Field(gt=-1)] | None = None
    premium: Positive | None = None
    expenses: Share = 0.0

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if self.loading is not None and self.premium is not None:
            raise InputError("has both `loading` and `premium`, and each sets the price. Keep one.")
        if self.loading is None and self.premium is None:
            raise InputError("needs a price. Give `loading` (0.1 for 10%), or `premium` per unit of time.")
        return self

    def premium_for(self, mean_claim: Any) -> Any:
        """The premium per unit of time."""
        if self.loading is None:
            assert self.premium is not None
            return self.premium
        return (1 + self.loading) * self.frequency * mean_claim

    def net_of_costs(self, premium: Any) -> Any:
        """What expenses and fixed costs leave of a gross premium."""
        return (
            premium * (1 - self.expenses) - self.fixed_costs if self.expenses or self.fixed_costs else premium
        )

    def for_claims(self, law: ClaimLaw) -> Self:
        """With the frequency that a claims file gives, unless one is stated here."""
        stated = law.frequency is None or "frequency" in self.model_fields_set
        return self if stated else self.replace(frequency=law.frequency)

    def describe_business(self, time: str | None = None) -> str:
        """The claims and their price, in words. `time` names the unit of time."""
        claims = (
            f"{figure(self.frequency, 6)} claim{'s' * (self.frequency != 1)} per {time or 'unit of time'}"
        )
        price = f"loading {self.loading:g}" if self.premium is None else f"premium {figure(self.premium, 6)}"
        return f"{claims}, {price}" + (f", expenses {self.expenses:g}" if self.expenses else "")

    def describe(self, time: str | None = None) -> str:
        return f"{self.describe_business(time)}, {super().describe()}"

    def warnings(self) -> list[str]:
        return [*meant_as_percent("portfolio.loading", self.loading or 0.0, 5), *super().warnings()]
