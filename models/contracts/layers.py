"""Layers of excess of loss reinsurance, and the towers that they make."""

import math
from dataclasses import replace
from functools import cached_property, reduce
from operator import sub
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from ruinopt.discretize.dynamics import Axis
from ruinopt.models.contracts.lever import Lever, Position, Sizes, Stage, Wording
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.contracts.reinsurance import Reinsurance, require_share
from ruinopt.models.errors import InputError
from ruinopt.models.table import Count, Level, Name, NonNegative, Span, Unlimited
from ruinopt.models.words import figure

AGGREGATE_TERMS = ("aggregate_deductible", "reinstatements", "reinstatement_rate")


class ExcessOfLoss(Reinsurance):
    """The layer `limit` xs `retention`, placed at `share`: it cedes share·min((Y − retention)₊, limit).

    With `up_to` in place of `limit`, the top of the layer stays put while the retention moves.
    The `AGGREGATE_TERMS` apply to the claims of a period together.
    """

    kind = "excess_of_loss"
    stage = Stage.LAYERS
    wordings: ClassVar = {
        "retention": Wording("retention", "no cover", math.inf),
        "limit": Wording("limit", "no cover", 0.0),
        "share": Wording("placed share", "no cover", 0.0),
    }
    share_field: ClassVar = "share"

    retention: Level
    limit: Level | None = None
    share: Level | None = None
    up_to: Unlimited | None = None
    name: Name | None = None
    aggregate_deductible: NonNegative = 0.0
    reinstatements: Count | None = None  # unlimited if left out
    reinstatement_rate: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_a_layer(self) -> Self:
        if self.limit is not None and self.up_to is not None:
            raise InputError("and `limit` each say where the layer ends. Keep one.", "up_to")
        if self.share is not None:
            require_share(self.share, "is the share placed,", "share")
        if (self.reinstatements or 0) < 0:
            raise InputError(
                "cannot be negative. Leave it out for unlimited reinstatements.", "reinstatements"
            )
        return self

    @property
    def level(self) -> Span:
        return self.retention

    @property
    def label(self) -> str:
        return self.name or self.kind

    @property
    def aggregate_terms(self) -> list[str]:
        """The keys of `AGGREGATE_TERMS` that differ from their defaults."""
        return [key for key in AGGREGATE_TERMS if getattr(self, key) != type(self).model_fields[key].default]

    @property
    def reach(self) -> tuple[float, float]:
        """The stretch of a claim that it could cover, at any of its levels."""
        top = self.retention.high + (self.limit.high if self.limit else math.inf)
        return self.retention.low, top if self.up_to is None else self.up_to

    def level_name(self, field: str) -> str:
        return f"{self.name}.{field}" if self.name else super().level_name(field)

    def width(self, **levels: Any) -> Any:
        """The limit at these levels."""
        if self.up_to is None or math.isinf(self.up_to):
            return levels.get("limit", math.inf)
        return np.maximum(self.up_to - levels["retention"], 0)

    def share_bought(self, **levels: Any) -> Any:
        return levels.get("share", 1.0)

    def ceded(self, claim: Loss, *_: Any, **levels: Any) -> Loss:
        whole = claim.layer(levels["retention"], self.width(**levels))
        return levels["share"] * whole if "share" in levels else whole

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        if field == "share":  # neither end of the range is special, so the spacing is nearly even
            return Axis(*span, span.high, 0.5, neutral)
        if field not in ("retention", "limit"):
            return super().axis(field, span, neutral, sizes)
        axis = sizes.amount_axis(span, neutral)
        return replace(axis, top=self.up_to) if self.up_to and span.low < self.up_to < axis.top else axis

    def descriptions(self) -> dict[str, str]:
        return {f"Layer {self.name}": self.describe()} if self.name else super().descriptions()

    def describe(self) -> str:
        keys = [*(["up_to"] if self.up_to is not None else []), *self.aggregate_terms]
        terms = [f"{key.replace('_', ' ')} {figure(getattr(self, key), 6)}" for key in keys]
        return ", ".join([Lever.describe(self), *terms, self.describe_price()])


class Tower(Lever):
    """Layers that all see the same claim. Its fields are their levels, by their names in results."""

    stage = Stage.LAYERS

    layers: tuple[ExcessOfLoss, ...]

    @property
    def label(self) -> str:
        return "layers"

    @property
    def covers(self) -> tuple[ExcessOfLoss, ...]:
        return self.layers

    @cached_property
    def _owners(self) -> dict[str, tuple[ExcessOfLoss, str]]:
        return {layer.level_name(key): (layer, key) for layer in self.layers for key in layer.levels()}

    def levels(self) -> dict[str, Span]:
        return {name: layer.levels()[key] for name, (layer, key) in self._owners.items()}

    def level_name(self, field: str) -> str:
        return field

    def wording(self, field: str) -> Wording:
        layer, key = self._owners[field]
        return layer.wording(key)

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        layer, key = self._owners[field]
        return layer.axis(key, span, neutral, sizes)

    def retain(self, claim: Loss, **levels: Any) -> Loss:
        return reduce(sub, (layer.split(claim, **own)[0] for layer, own in self._each(levels)), claim)

    def apply(self, position: Position, **levels: Any) -> Position:
        claim = position.retained
        cessions = [
            layer.cession(layer.split(claim, **own)[0], position, **own) for layer, own in self._each(levels)
        ]
        retained = reduce(sub, (each.ceded for each in cessions), claim)
        return replace(position, retained=retained, cessions=(*position.cessions, *cessions))

    def descriptions(self) -> dict[str, str]:
        return {title: words for layer in self.layers for title, words in layer.descriptions().items()}

    def _each(self, levels: dict[str, Any]) -> list[tuple[ExcessOfLoss, dict[str, Any]]]:
        own: dict[int, dict[str, Any]] = {id(layer): {} for layer in self.layers}
        for name, (layer, key) in self._owners.items():
            own[id(layer)][key] = levels[name]
        return [(layer, own[id(layer)]) for layer in self.layers]

    def overlap(self) -> tuple[float, list[ExcessOfLoss]] | None:
        """A size of claim just above which the layers could cede more than everything, and those layers."""
        for start in sorted(layer.reach[0] for layer in self.layers):
            # Layers that touch may overlap by rounding, as 0.1 + 0.2 does with 0.3.
            there = [layer for layer in self.layers if layer.reach[0] <= start < layer.reach[1] * (1 - 1e-12)]
            if sum(layer.share.high if layer.share else 1.0 for layer in there) > 1 + 1e-14:
                return start, there
        return None
