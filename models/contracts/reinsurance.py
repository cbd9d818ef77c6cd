"""Covers: a reinsurer pays a part of each claim, for a price."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Cession, Lever, Position, Sizes, Stage, Wording
from ruinopt.models.contracts.loss import Loss, NotRising
from ruinopt.models.contracts.pieces import anywhere
from ruinopt.models.contracts.prices import ExpectedValue, Loading, Price, as_price
from ruinopt.models.errors import InputError
from ruinopt.models.table import Level, NonNegative, Share, Span
from ruinopt.models.words import figure

UNBUYABLE = 1e100  # stands for an infinite price, which would fill the rows with NaN
_ARRAYS = "Levels and moments come as NumPy arrays, so use np.minimum, np.where and the like on them."


class Reinsurance(Lever):
    """A cover, priced by a `loading` on its expected recoveries, by another `price`, or by a quote.

    Define a subclass with `kind`, its levels as fields of type `Level`, and `ceded`. From then on its
    `kind` is a table of ruin scenarios. It acts after the layers and before the quota share.
    """

    stage = Stage.OTHER_COVERS
    hooks: ClassVar[tuple[str, ...]] = (*Lever.hooks, "ceded")

    price_keys: ClassVar[tuple[str, ...]] = ("loading", "price", "premium")
    share_field: ClassVar[str | None] = None  # the one level that a quote scales with

    loading: Loading | None = None
    price: Annotated[Price, PlainValidator(as_price)] | None = None
    premium: NonNegative | None = None  # a quote for the whole cover, per unit of time

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        given = [key for key in self.price_keys if getattr(self, key) is not None]
        if not given:
            others = " or ".join(f"`{key}`" for key in self.price_keys[1:])
            raise InputError(f"is missing. Add it, or set the price by {others}.", "loading")
        if len(given) > 1:
            raise InputError(f"and `{given[0]}` each set the price. Keep one.", given[1])
        for field, span in self.levels().items() if self.premium is not None else ():
            if field != self.share_field and not span.fixed:
                raise InputError(
                    "must be a number, since `premium` quotes one cover. Or use `loading`.", field
                )
        return self

    @cached_property
    def pricing(self) -> Price | None:
        """None for a quote or original terms."""
        return self.price if self.loading is None else ExpectedValue(loading=self.loading)

    @property
    def covers(self) -> tuple[Any, ...]:
        return (self,)

    def share_bought(self, **levels: Any) -> Any:
        """The share of the whole cover that is bought."""
        return 1.0

    def ceded(self, claim: Loss, *_: Any, **levels: Any) -> Loss:
        """The reinsurer's part of the loss that reaches this cover. Each level is passed by its name."""
        raise NotImplementedError(f"{type(self).__name__} must define ceded(self, claim, …).")

    def retain(self, claim: Loss, **levels: Any) -> Loss:
        return self.split(claim, **levels)[1]

    def split(self, claim: Loss, **levels: Any) -> tuple[Loss, Loss]:
        """The ceded and the retained part. Both must rise with the claim."""
        try:
            ceded = self.ceded(claim, **levels)
            if not isinstance(ceded, Loss):
                raise TypeError(
                    f"it must return a part of `claim`, such as claim.layer(…), not {ceded!r:.40}"
                )
            retained = claim - ceded
            _ = ceded.pieces, retained.pieces
        except NotRising as fault:
            reason = (
                f"splits a claim into a part of which {fault}. What is ceded and what is kept must both rise "
                "with the claim, at every level in the range. Change `ceded`, or narrow the range."
            )
            raise InputError(reason, self.label) from None
        except Exception as error:  # the code is a user's, and may raise anything
            raise InputError(f"`ceded` failed: {error!r}. {_ARRAYS}", self.label) from error
        return ceded, retained

    def premium_for(self, ceded: Loss, position: Position, **levels: Any) -> Any:
        """Per unit of time. At least `UNBUYABLE` for a level whose price is infinite."""
        if self.pricing is None:
            return (self.premium or 0.0) * self.share_bought(**levels)
        try:
            premium = np.asarray(self.pricing.premium(ceded, position.frequency), dtype=float)
        except Exception as error:  # the code is a user's, and may raise anything
            raise InputError(f"`premium` failed: {error!r}. {_ARRAYS}", f"{self.label}.price") from error
        if anywhere(~(premium >= 0)):
            raise InputError(
                "is negative or undefined at some level. Check `premium`.", f"{self.label}.price"
            )
        return np.minimum(premium, UNBUYABLE)

    def cession(self, ceded: Loss, position: Position, **levels: Any) -> Cession:
        return Cession(self, levels, ceded, self.premium_for(ceded, position, **levels))

    def apply(self, position: Position, **levels: Any) -> Position:
        ceded, retained = self.split(position.retained, **levels)
        cessions = (*position.cessions, self.cession(ceded, position, **levels))
        return replace(position, retained=retained, cessions=cessions)

    def describe(self) -> str:
        return ", ".join(filter(None, [super().describe(), self.describe_price()]))

    def describe_price(self) -> str:
        return self.pricing.describe() if self.pricing else f"quoted at {figure(self.premium or 0.0, 6)}"


class QuotaShare(Reinsurance):
    """The insurer keeps the share `retained` of each claim, and a reinsurer pays the rest.

    On original terms the reinsurer gets that share of what earlier covers leave of the premium, less
    `commission`.
    """

    kind = "quota_share"
    stage = Stage.QUOTA_SHARE
    wordings: ClassVar = {"retained": Wording("retained share", "no cover", 1.0)}
    price_keys: ClassVar = (*Reinsurance.price_keys, "commission")
    share_field: ClassVar = "retained"

    retained: Level
    commission: Share | None = None

    @model_validator(mode="after")
    def _is_a_share(self) -> Self:
        require_share(self.retained, "is the share kept,", "retained")
        return self

    @property
    def level(self) -> Span:
        return self.retained

    def share_bought(self, **levels: Any) -> Any:
        return 1 - levels["retained"]

    def ceded(self, claim: Loss, *_: Any, **levels: Any) -> Loss:
        return self.share_bought(**levels) * claim

    def split(self, claim: Loss, **levels: Any) -> tuple[Loss, Loss]:
        if type(self).ceded is not QuotaShare.ceded:
            return super().split(claim, **levels)
        return self.ceded(claim, **levels), levels["retained"] * claim  # shares rise, so need no check

    def premium_for(self, ceded: Loss, position: Position, **levels: Any) -> Any:
        if self.commission is None:
            return super().premium_for(ceded, position, **levels)
        subject = np.maximum(position.premium - position.ceded_premium, 0)
        return self.share_bought(**levels) * (1 - self.commission) * subject

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        return Axis(*span, span.high, sizes.finest_share, neutral)

    def describe_price(self) -> str:
        return (
            super().describe_price()
            if self.commission is None
            else f"original terms, commission {self.commission:g}"
        )


def require_share(span: Span, meaning: str, key: str) -> None:
    if (most := span.high) > 1:
        hint = f" For {most:g}%, write {most / 100:g}." if most <= 100 else ""
        raise InputError(f"{meaning} a fraction from 0 to 1.{hint}", key)
