"""Covers: a reinsurer pays a part of each claim, for a price."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Lever, Position, Sizes, Stage, Wording
from ruinopt.models.contracts.loss import Loss, NotRising
from ruinopt.models.contracts.pieces import anywhere
from ruinopt.models.contracts.prices import ExpectedValue, Loading, Price, as_price
from ruinopt.models.errors import InputError
from ruinopt.models.table import Level, Span

_ARRAYS = "Levels and moments come as NumPy arrays, so use np.minimum, np.where and the like on them."


class Reinsurance(Lever):
    """A cover, priced by a `loading` on its expected recoveries or by any other `price`.

    Define a subclass with `kind`, its levels as fields of type `Level`, and `ceded`. From then on its
    `kind` is a table of ruin scenarios. It acts after the layers and before the quota share.
    """

    stage = Stage.OTHER_COVERS
    hooks: ClassVar[tuple[str, ...]] = (*Lever.hooks, "ceded")

    loading: Loading | None = None
    price: Annotated[Price, PlainValidator(as_price)] | None = None

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if self.loading is None and self.price is None:
            raise InputError("is missing. Add it, or another `price`.", "loading")
        if self.loading is not None and self.price is not None:
            raise InputError("and `loading` each set the price. Keep one.", "price")
        return self

    @cached_property
    def pricing(self) -> Price:
        return self.price or ExpectedValue(loading=self.loading or 0.0)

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
            raise InputError(reason, self.kind) from None
        except Exception as error:  # the code is a user's, and may raise anything
            raise InputError(f"`ceded` failed: {error!r}. {_ARRAYS}", self.kind) from error
        return ceded, retained

    def premium_for(self, ceded: Loss, position: Position) -> Any:
        """Per unit of time. Infinite for a level that cannot be bought."""
        try:
            premium = np.asarray(self.pricing.premium(ceded, position.frequency), dtype=float)
        except Exception as error:  # the code is a user's, and may raise anything
            raise InputError(f"`premium` failed: {error!r}. {_ARRAYS}", f"{self.kind}.price") from error
        if anywhere(~(premium >= 0)):
            raise InputError("is negative or undefined at some level. Check `premium`.", f"{self.kind}.price")
        return premium

    def apply(self, position: Position, **levels: Any) -> Position:
        ceded, retained = self.split(position.retained, **levels)
        paid = position.ceded_premium + self.premium_for(ceded, position)
        return replace(position, retained=retained, ceded_premium=paid)

    def describe(self) -> str:
        return ", ".join(filter(None, [super().describe(), self.pricing.describe()]))


class ExcessOfLoss(Reinsurance):
    """A reinsurer pays what each claim exceeds `retention` by."""

    kind = "excess_of_loss"
    stage = Stage.LAYERS
    wordings: ClassVar = {"retention": Wording("retention", "no cover", math.inf)}

    retention: Level

    @property
    def level(self) -> Span:
        return self.retention

    def ceded(self, claim: Loss, *_: Any, **levels: Any) -> Loss:
        return claim.layer(levels["retention"])

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        return (
            sizes.amount_axis(span, neutral)
            if field == "retention"
            else super().axis(field, span, neutral, sizes)
        )


class QuotaShare(Reinsurance):
    """The insurer keeps the share `retained` of each claim, and a reinsurer pays the rest."""

    kind = "quota_share"
    stage = Stage.QUOTA_SHARE
    wordings: ClassVar = {"retained": Wording("retained share", "no cover", 1.0)}

    retained: Level

    @model_validator(mode="after")
    def _is_a_share(self) -> Self:
        if (most := self.retained.high) > 1:
            hint = f" For {most:g}%, write {most / 100:g}." if most <= 100 else ""
            raise InputError(f"is the share kept, a fraction from 0 to 1.{hint}", "retained")
        return self

    @property
    def level(self) -> Span:
        return self.retained

    def ceded(self, claim: Loss, *_: Any, **levels: Any) -> Loss:
        return (1 - levels["retained"]) * claim

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        return Axis(*span, span.high, sizes.finest_share, neutral)
