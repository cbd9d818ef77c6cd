"""When should the surplus be paid out, and with which levels of the levers, to give owners the most?"""

from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, StrictBool, field_validator, model_validator

from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.contracts.keys import BookKeys
from ruinopt.models.dividends.constraints import DiscountedRuin
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.table import Number, Points, Positive, Table, plain_key
from ruinopt.models.words import figure

METHODS = ("lp", "policy-iteration")
TOLERANCE = 2e-4  # of the dividends
MOST_CELLS = 2_000  # the rows are dense, so memory grows with the square of the cells

_NO_BROWNIAN_TERM = "their equation is for a surplus with no Brownian term"
_FOR_ALL_TIME = "they are paid at any instant and for all time, and the discount stands in for an end date"
_REFUSED = {
    "horizon": _FOR_ALL_TIME,
    "period": _FOR_ALL_TIME,
    "investment": _NO_BROWNIAN_TERM,
    "stop_loss": "it applies to the claims of a period together, and there is no period",
    "portfolio.volatility": _NO_BROWNIAN_TERM,
    "portfolio.interest": "their equation is for a surplus that earns none",
}


def _refusal(key: str, reason: str) -> InputError:
    return InputError(f"cannot go with dividends: {reason}. Remove it.", key)


class Injections(Table):
    """Owners make good a deficit at this `cost` a unit: always if `forced`, or else when it pays."""

    cost: Number
    forced: StrictBool = False

    @field_validator("cost")
    @classmethod
    def _above_one(cls, cost: float) -> float:
        if cost <= 1:
            raise InputError("must be above 1, or capital costs nothing to raise. For 20% costs, write 1.2.")
        return cost


class DividendsKeys(BookKeys):
    """The keys of a `problem = "dividends"` scenario, and their checks."""

    name: ClassVar[str] = "dividends"
    reserved: ClassVar[tuple[str, ...]] = ("dividends",)

    discount: Positive
    surplus: Points | None = None
    max_rate: Positive | None = None
    injections: Injections | None = None
    constraints: Annotated[
        tuple[Constraint, ...], PlainValidator(lambda given: constraints_for("dividends", given))
    ] = ()

    def __init__(self, /, **keys: Any) -> None:
        for key, given in keys.items():
            if plain_key(key) in _REFUSED and given is not None:
                raise _refusal(key, _REFUSED[plain_key(key)])
        super().__init__(**keys)

    @property
    def method(self) -> str:
        return plain_key(self.settings.method or "lp").replace("_", "-")

    @property
    def tolerance(self) -> float:
        return self.settings.tolerance or TOLERANCE

    @property
    def cap(self) -> DiscountedRuin | None:
        return next((each for each in self.constraints if isinstance(each, DiscountedRuin)), None)

    @property
    def reported(self) -> tuple[float, ...]:
        """The surpluses at which to report: a cap's own, those given, or multiples of a typical claim."""
        if self.cap:
            return (self.cap.surplus,)
        unit = float(f"{self.book.scale:.1g}")
        return self.surplus or tuple(float(f"{times * unit:.3g}") for times in (0, 1, 2, 5, 10, 20, 50))

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for key in ("interest", "volatility"):
            if getattr(self.portfolio, key):
                raise _refusal(f"portfolio.{key}", _REFUSED[f"portfolio.{key}"])
        if keys := self.keys_of_a_period():
            raise _refusal(keys[0], _REFUSED["stop_loss"])
        caps = [place for place, each in enumerate(self.constraints) if isinstance(each, DiscountedRuin)]
        if len(caps) > 1:
            reason = "is a second cap on discounted ruin, and the best policy holds for one only. Keep one."
            raise InputError(reason, f"constraints.{caps[1]}")
        if self.method not in METHODS:
            raise InputError(f"cannot be {self.method!r}. {suggest(self.method, METHODS)}", "solve.method")
        if (self.settings.cells or 0) > MOST_CELLS:
            raise InputError(
                f"is above the limit of {MOST_CELLS:,} here. Lower it, or leave it out.", "solve.cells"
            )
        return self

    def describe(self) -> dict[str, str]:
        rate = f", at a rate of at most {figure(self.max_rate, 6)}" if self.max_rate else ""
        found = super().describe() | {"Dividends": f"discounted at a force of {self.discount:g}{rate}"}
        if injections := self.injections:
            when = "whenever there is a deficit" if injections.forced else "when the owners choose"
            found["Injections"] = f"at a cost of {injections.cost:g} a unit, {when}"
        return found
