"""The base of every lever, ours and users' alike, and what levers act on."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from ruinopt.discretize.dynamics import Array, Axis
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.table import Span, Table, plain_key
from ruinopt.models.words import figure

LEVERS: dict[str, type["Lever"]] = {}  # by `kind`, which names the lever's table

_NEGLIGIBLE = 1e-7  # of the mean claim: a layer that expects less is no cover


class Stage(IntEnum):
    """The order in which levers act."""

    FREQUENCY = 0
    FRANCHISE = 1
    DEDUCTIBLE = 2
    LIMIT = 3
    LAYERS = 4
    OTHER_COVERS = 5
    QUOTA_SHARE = 6
    WHOLE_ACCOUNT = 7  # not on single claims, but on all lines together, and applied by a scheme of its own


@dataclass(frozen=True)
class Cession:
    """What one cover takes of each claim at some levels, and its premium per unit of time."""

    cover: Any
    levels: dict[str, Any]  # by field
    ceded: Loss
    premium: Any


@dataclass(frozen=True)
class Position:
    """The business after some levers have acted. Amounts are per unit of time."""

    portfolio: Portfolio
    insured: Loss  # what the policy pays of a claim
    retained: Loss  # what the insurer keeps of it
    frequency: Any
    cessions: tuple[Cession, ...] = ()
    spend: Any = 0.0

    @property
    def ceded_premium(self) -> Any:
        return sum((each.premium for each in self.cessions), 0.0)

    @property
    def premium(self) -> Array:
        return np.asarray(self.portfolio.premium_for(self.insured.mean))

    @property
    def income(self) -> Array:
        return self.portfolio.net_of_costs(self.premium) - self.ceded_premium - self.spend


@dataclass(frozen=True)
class Wording:
    """How an answer speaks of a level. At `neutral` the lever does nothing, which is said as `nothing`."""

    noun: str
    nothing: str = ""
    neutral: float | None = None

    @property
    def indefinite(self) -> str:
        return f"{'an' if self.noun[0] in 'aeio' else 'a'} {self.noun}"


@dataclass(frozen=True)
class Sizes:
    """What the axis of a level is scaled to. `insured` is under the most generous terms."""

    insured: Loss
    typical_claim: float
    interest: float
    expected_claims: float  # per unit of time

    @property
    def law(self) -> ClaimLaw:
        return self.insured.law

    @property
    def finest_share(self) -> float:
        """Of a typical level, the least that is resolved. With interest, levels fall smoothly to zero."""
        return 2e-3 if self.interest else 2e-2

    def amount_axis(self, span: Span, neutral: float) -> Axis:
        """For a point on the scale of claims. It is cut where next to no claims reach."""
        sizes = self.typical_claim * 2.0 ** np.arange(24)
        reached = self.insured.stop_loss(sizes) >= _NEGLIGIBLE * self.insured.mean
        top = min(span.high, self.law.largest, float(sizes[min(int(reached.sum()), len(sizes) - 1)]))
        top = top if top > span.low else min(span.high, 2 * span.low)
        return Axis(span.low, top, span.high, self.finest_share * min(self.typical_claim, top), neutral)


class Lever(Table):
    """Something that an insurer can do to its claims or income. Its fields of type `Level` can be optimised.

    A subclass with a `kind` of its own can be written as a table of that name.
    """

    kind: ClassVar[str]
    stage: ClassVar[Stage]
    wordings: ClassVar[dict[str, Wording]] = {}  # by field
    hooks: ClassVar[tuple[str, ...]] = ("apply", "retain")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            taken = LEVERS.get(cls.kind)
            if cls.kind != plain_key(cls.kind) or not cls.kind.isidentifier():
                raise TypeError(f"{cls.__name__}.kind names a table, so it must be in lower_snake_case.")
            if taken and taken.__module__.startswith("ruinopt."):
                raise TypeError(f"{cls.__name__}.kind is {cls.kind!r}, which is taken. Choose another.")
            LEVERS[cls.kind] = cls

    @property
    def label(self) -> str:
        """As it is known in messages."""
        return self.kind

    @property
    def covers(self) -> tuple[Any, ...]:
        """The reinsurance that it stands for."""
        return ()

    def descriptions(self) -> dict[str, str]:
        """The keys as understood, by heading."""
        return {self.kind.replace("_", " ").capitalize(): self.describe()}

    def check(self, law: ClaimLaw, portfolio: Portfolio) -> None:
        """Refuse keys that do not suit these claims or this portfolio."""

    def levels(self) -> dict[str, Span]:
        """The range of each level, by field."""
        return {field: span for field, span in vars(self).items() if isinstance(span, Span)}

    def level_name(self, field: str) -> str:
        """As a level is known in results and constraints: the first by the table's name alone."""
        return self.kind if field == next(iter(self.levels())) else f"{self.kind}.{field}"

    def wording(self, field: str) -> Wording:
        return self.wordings.get(field) or Wording(field.replace("_", " "))

    def retain(self, claim: Loss, **levels: Any) -> Loss:
        """What is left with the insurer of the loss that reaches this lever."""
        return claim

    def apply(self, position: Position, **levels: Any) -> Position:
        """The position after this lever, with its price paid."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(self, position, **levels).")

    def affordable(self, span: Span, premium: float) -> Span:
        """The part of a range that leaves some of this premium."""
        return span

    def axis(self, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
        """The axis on which a level is searched. By default that is its whole range, if that is finite."""
        if math.isinf(span.high):
            return sizes.amount_axis(span, neutral)
        return Axis(*span, span.high, sizes.finest_share * min(sizes.typical_claim, span.high), neutral)

    def describe(self) -> str:
        spans = self.levels()
        return ", ".join(f"{self.wording(field).noun} {describe_span(spans[field])}" for field in spans)

    def warnings(self) -> list[str]:
        return []


def describe_span(span: Span) -> str:
    if span.choices:
        return "one of " + ", ".join(describe_span(Span(each, each)) for each in span.choices)
    low, high = (figure(end, 6) if math.isfinite(end) else "unlimited" for end in span)
    return low if span.fixed else f"optimised from {low} to {high}"
