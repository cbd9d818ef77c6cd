"""The `[market]` and `[[submarkets]]` tables."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw, Exponential, Gamma, as_law
from ruinopt.models.table import Level, NonNegative, Positive, Table, number, one_of, plain_keys
from ruinopt.models.words import figure

SHAPES = (0.05, 1e4)  # of a gamma law over the customers: from a few who matter, to all but alike


class Trait(NamedTuple):
    """What customers know of themselves: the same for all (no `shape`), or gamma over the market."""

    mean: float
    shape: float | None = None

    def describe(self) -> str:
        if self.shape is None:
            return figure(self.mean, 6)
        law = "exponential" if self.shape == 1 else f"gamma with shape {figure(self.shape, 6)}"
        return f"{law}, mean {figure(self.mean, 6)} (rate {figure(self.shape / self.mean, 6)})"


def _trait(given: Any) -> Trait:
    if isinstance(given, Trait):
        return given
    if isinstance(given, Mapping):
        given = Gamma(**{"shape": 1, **plain_keys(given)})
    if isinstance(given, Exponential):
        return Trait(given.mean, 1.0)
    if isinstance(given, Gamma):
        if not SHAPES[0] <= given.shape <= SHAPES[1]:
            raise InputError(
                f"must be from {SHAPES[0]:g} to {SHAPES[1]:,.0f}. If customers are alike, give a number.",
                "shape",
            )
        return Trait(given.mean, given.shape)
    if (value := number(given)) < 0:
        raise InputError(f"cannot be negative, and is {value:g}.")
    return Trait(value)


def _frequency(given: Any) -> Trait:
    if (trait := _trait(given)).mean == 0:
        raise InputError("must be greater than 0: customers without losses buy nothing.")
    return trait


Frequency = Annotated[Trait, PlainValidator(_frequency)]
Aversion = Annotated[Trait, PlainValidator(_trait)]


class Market(Table):
    """Who might buy. `frequency` and `risk_aversion` are numbers, or gamma laws such as `{"rate": 3}`.

    `liability` is the insurer's fixed cost per unit of time, and `interest` the customers' risk-free rate.
    """

    customers: Positive | None = None  # left out where there are sub-markets
    liability: NonNegative
    interest: NonNegative
    frequency: Frequency
    risk_aversion: Aversion
    price_rule: Annotated[str, one_of("variance", "standard_deviation", "expected_value")] = "variance"


class Submarket(Table):
    """Customers with a contract of their own and the same reserve. What is left out is the problem's."""

    name: str | None = None
    customers: Positive
    deductible: Level | None = None
    frequency: Frequency | None = None
    risk_aversion: Aversion | None = None
    claims: Annotated[ClaimLaw, PlainValidator(lambda given: as_law(given))] | None = None
