"""The book of business: how often claims come, and what is charged for them."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from ruinopt.models.errors import InputError
from ruinopt.models.table import NonNegative, Number, Positive, Table
from ruinopt.models.words import figure


class Portfolio(Table):
    """Claims per unit of time, their price as a `loading` or a `premium`, and the force of interest."""

    hooks: ClassVar[tuple[str, ...]] = ("premium_for",)

    frequency: Positive = 1.0
    loading: Annotated[Number, Field(gt=-1)] | None = None
    premium: Positive | None = None
    interest: NonNegative = 0.0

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

    def describe(self) -> str:
        claims = f"{figure(self.frequency, 6)} claim{'s' * (self.frequency != 1)} per unit of time"
        price = f"loading {self.loading:g}" if self.premium is None else f"premium {figure(self.premium, 6)}"
        return f"{claims}, {price}, {f'interest {self.interest:g}' if self.interest else 'no interest'}"

    def warnings(self) -> list[str]:
        """Values that are possible, but more likely meant as percentages."""
        rates = {"loading": (self.loading or 0.0, 5), "interest": (self.interest, 1)}
        return [
            f"portfolio.{key} = {rate:g} means {rate:.0%}. For {rate:g}%, write {rate / 100:g}."
            for key, (rate, unusual) in rates.items()
            if rate >= unusual
        ]
