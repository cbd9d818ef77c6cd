"""The `[prevention]` table: how spending lowers the claim rate."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, model_validator

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Lever, Position, Sizes, Stage, Wording
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.table import Choices, Level, NonNegative, Positive, Span, plain_key
from ruinopt.models.words import figure

FAMILIES = ("exponential", "power")


def _response(given: Any) -> Any:
    if callable(given):
        return given
    if plain_key(given) not in FAMILIES:
        raise InputError(f"cannot be {given!r:.60}. {suggest(given, FAMILIES)}")
    return plain_key(given)


class Prevention(Lever):
    """Spending p per unit of time lowers the claim rate from its base, `portfolio.frequency`.

        "exponential"   floor + (base − floor)·exp(−decay·p)
        "power"         floor + (base − floor)/(1 + decay·p)^exponent

    From Python, `response` may be a function of p. It returns the claim rate, or the share of the base
    rate that is left. The first `threshold` of spend buys nothing, and p counts from there.
    """

    kind = "prevention"
    stage = Stage.FREQUENCY
    wordings: ClassVar = {"spend": Wording("spend", "no spend", 0.0)}
    hooks: ClassVar[tuple[str, ...]] = (*Lever.hooks, "frequency", "log_share")

    spend: Level | None = None
    response: Annotated[str | Callable[[float], float], PlainValidator(_response)] = "exponential"
    floor: NonNegative = 0.0
    decay: NonNegative | None = None
    exponent: Positive | None = None
    threshold: NonNegative = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.spend is not None and math.isinf(self.spend.low):
            raise InputError("must start from a finite amount.", "spend")
        if callable(self.response):
            for key in ("floor", "decay", "exponent"):
                if getattr(self, key):
                    raise InputError("has no effect on your own response function. Remove it.", key)
        elif self.decay is None:
            raise InputError("is missing. It says how fast spending lowers the claim rate.", "decay")
        elif self.response == "power" and self.exponent is None:
            raise InputError("is missing. The power response needs it.", "exponent")
        elif self.exponent is not None and "response" not in self.model_fields_set:
            raise InputError('belongs to the power response. Add response = "power".', "exponent")
        return self

    @property
    def level(self) -> Span | None:
        return self.spend

    def levels(self) -> dict[str, Span]:
        return {"spend": self.spend or Span(0.0, math.inf)}

    def affordable(self, span: Span, premium: float) -> Span:
        if span.choices:
            return Choices.among(each for each in span.choices if each <= max(premium, span.low))
        return Span(span.low, max(span.low, min(span.high, premium)))

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        # Spending has no scale but its range, so the spacing is nearly even.
        return Axis(*span, span.high, (span.high - span.low) / 8, neutral)

    def apply(self, position: Position, **levels: Any) -> Position:
        spend = levels["spend"]
        return replace(
            position, frequency=self.frequency(position.frequency, spend), spend=position.spend + spend
        )

    def check(self, law: ClaimLaw, portfolio: Portfolio) -> None:
        self.check_base(portfolio.frequency)

    def check_base(self, base: float) -> None:
        """Refuse a response that does not start from the portfolio's claim rate."""
        if callable(self.response):
            start = self._own(0.0)
            if not (math.isclose(start, base, rel_tol=1e-6) or math.isclose(start, 1, rel_tol=1e-6)):
                raise InputError(
                    f"gives {start:g} at no spend, but portfolio.frequency is {base:g}. Return the claim "
                    "rate, or the share of it that is left (1 at no spend).",
                    "prevention.response",
                )
        elif self.floor > base:
            raise InputError(
                f"is the lowest claim rate, so {self.floor:g} cannot exceed portfolio.frequency, {base:g}.",
                "prevention.floor",
            )

    def frequency(self, base: float, spend: ArrayLike) -> Array:
        """The claim rate at each spend."""
        self.check_base(base)
        working = np.maximum(np.asarray(spend, dtype=float) - self.threshold, 0.0)
        if callable(self.response):
            levels, places = np.unique(working, return_inverse=True)
            rates = np.array([self._own(float(level)) for level in levels])
            return base / self._own(0.0) * rates[places].reshape(working.shape)
        return self.floor + (base - self.floor) * np.exp(self.log_share(working))

    def log_share(self, working: Any, log1p: Callable[[Any], Any] = np.log1p) -> Any:
        """ln of the share of base − floor that is left, in numbers or in a modelling language."""
        assert self.decay is not None
        if self.response == "exponential":
            return -self.decay * working
        assert self.exponent is not None
        return -self.exponent * log1p(self.decay * working)

    def _own(self, spend: float) -> float:
        assert callable(self.response)
        try:
            rate = float(self.response(spend))
        except Exception as error:
            reason = f"failed at a spend of {spend:g}: {error!r}. It must take one number and return one."
            raise InputError(reason, "prevention.response") from error
        if not 0 <= rate < math.inf:
            reason = f"gives {rate:g} at a spend of {spend:g}. A claim rate is finite and not negative."
            raise InputError(reason, "prevention.response")
        return rate

    def describe(self) -> str:
        if callable(self.response):
            words = "your own response function"
        else:
            power = f", exponent {figure(self.exponent or 0, 6)}" if self.response == "power" else ""
            words = (
                f"{self.response} response with decay {figure(self.decay or 0, 6)}{power}, "
                f"down to a claim rate of {figure(self.floor, 6)}"
            )
        return words + (f"; the first {figure(self.threshold, 6)} buys nothing" if self.threshold else "")

    def warnings(self) -> list[str]:
        if self.response == "exponential" and self.exponent is not None:
            return ["prevention.exponent has no effect on the exponential response."]
        return []
