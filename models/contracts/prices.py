"""Premium principles: what a reinsurer charges for the part of each claim that it takes."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field

from ruinopt.models.contracts.loss import Loss
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.table import NonNegative, Number, Table, plain_key, plain_keys

Loading = Annotated[Number, Field(gt=-1)]

_PRINCIPLES: dict[str, type["Price"]] = {}


class Price(Table):
    """A premium principle.

    Define a subclass with `principle`, its keys as fields, and `premium`. From then on any cover takes
    `price = { principle = …, … }`.
    """

    principle: ClassVar[str]
    hooks: ClassVar[tuple[str, ...]] = ("premium",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "principle" in vars(cls):
            taken = _PRINCIPLES.get(plain_key(cls.principle))
            if taken and taken.__module__ == __name__:
                raise TypeError(f"{cls.__name__}.principle is {cls.principle!r}, which is taken.")
            _PRINCIPLES[plain_key(cls.principle)] = cls

    def premium(self, ceded: Loss, frequency: Any) -> Any:
        """The premium per unit of time for `ceded` of each claim, with claims at this `frequency`."""
        raise NotImplementedError(f"{type(self).__name__} must define premium(self, ceded, frequency).")

    def describe(self) -> str:
        keys = "".join(
            f", {key} {value:g}" if isinstance(value, float) else f", {key} {value}" for key, value in self
        )
        return f"priced by {getattr(self, 'principle', type(self).__name__).replace('_', ' ')}{keys}"


class ExpectedValue(Price):
    """(1 + loading)·λ·E C, for the ceded part C of a claim."""

    principle = "expected_value"
    loading: Loading

    def premium(self, ceded: Loss, frequency: Any) -> Any:
        return (1 + self.loading) * frequency * ceded.mean

    def describe(self) -> str:
        return f"reinsurer's loading {self.loading:g}"


class Variance(Price):
    """λ·E C + loading·λ·E C², for the ceded part C of a claim."""

    principle = "variance"
    loading: NonNegative

    def premium(self, ceded: Loss, frequency: Any) -> Any:
        return frequency * (ceded.mean + (self.loading and self.loading * ceded.second_moment))


class StandardDeviation(Price):
    """λ·E C + loading·√(λ·E C²), for the ceded part C of a claim. It depends on the unit of time."""

    principle = "standard_deviation"
    loading: NonNegative

    def premium(self, ceded: Loss, frequency: Any) -> Any:
        return frequency * ceded.mean + (
            self.loading and self.loading * (frequency * ceded.second_moment) ** 0.5
        )


class ProportionalHazard(Price):
    """λ·∫ P(C > t)^(1/index) dt, for the ceded part C of a claim."""

    principle = "proportional_hazard"
    index: Annotated[Number, Field(ge=1)]

    def premium(self, ceded: Loss, frequency: Any) -> Any:
        return frequency * ceded.distorted_mean(1 / self.index)


def as_price(given: Any) -> Price:
    """The price in a table with a `principle`, or the price itself."""
    if isinstance(given, Price):
        return given
    if not isinstance(given, Mapping):
        raise InputError(
            f'must be a table such as {{ principle = "expected_value", loading = 0.3 }}, not {given!r:.60}.'
        )
    keys = plain_keys(given)
    if "principle" not in keys:
        raise InputError(f"is missing. Choose from: {', '.join(_PRINCIPLES)}.", "principle")
    principle = plain_key(keys.pop("principle"))
    if principle not in _PRINCIPLES:
        raise InputError(f"cannot be {principle!r:.60}. {suggest(principle, _PRINCIPLES)}", "principle")
    return _PRINCIPLES[principle](**keys)
