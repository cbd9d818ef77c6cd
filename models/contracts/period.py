"""A book's terms for one period: its income, the law of its net claims, and what reinsurers are paid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ruinopt.discretize.dynamics import Levels
from ruinopt.discretize.renewal.aggregate import ClaimCount
from ruinopt.discretize.renewal.step import Period
from ruinopt.models.contracts.aggregate_layers import AggregateLayer, Charge
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.layers import ExcessOfLoss
from ruinopt.models.contracts.lever import Stage
from ruinopt.models.contracts.line import Line
from ruinopt.models.contracts.net_claims import NetLine, net_claims
from ruinopt.models.contracts.prices import ExpectedValue
from ruinopt.models.contracts.reinsurance import QuotaShare
from ruinopt.models.errors import InputError


@dataclass(frozen=True)
class Terms:
    """Amounts for a whole period. The `ceded_premium` includes the expected reinstatement premiums."""

    period: Period
    deposit_premium: float  # all that reinsurers are paid at its start
    ceded_premium: float
    recoveries: float


@dataclass(frozen=True)
class LineTerms:
    """One line at single values of its levels, for a period of this `length`."""

    line: Line
    levels: Levels
    length: float

    @cached_property
    def position(self) -> Any:
        """The line's business per unit of time after its levers, as if no layer had aggregate terms."""
        return self.line.position(self.levels)

    @property
    def claims(self) -> float:
        """The expected number of claims in a period."""
        return self.length * float(self.position.frequency)

    @cached_property
    def layers(self) -> dict[int, AggregateLayer]:
        """The layers whose aggregate terms can act, by their place among the cessions."""
        count = ClaimCount(self.claims, self.line.portfolio.frequency_cv)
        return {
            place: AggregateLayer(each, count, self.length)
            for place, each in enumerate(self.position.cessions)
            if has_aggregate_terms(each.cover) and each.ceded.mean > 0
        }

    @cached_property
    def _priced(self) -> "LineTerms":
        """The terms whose premiums hold: those of the original claims, if these are resampled."""
        return replace(self, line=self.line.priced_as) if self.line.priced_as else self

    @cached_property
    def _quota_share(self) -> tuple[float, float, float | None]:
        """What a quota share leaves, the share of other covers' cost that it bears, and any loading."""
        for each in self.position.cessions:
            if isinstance(cover := each.cover, QuotaShare):
                kept = float(each.levels["retained"])
                bears = 0.0 if cover.commission is None else (1 - kept) * (1 - cover.commission)
                return kept, bears, getattr(cover.pricing, "loading", None)
        return 1.0, 0.0, None

    def deposit(self, place: int) -> float:
        """The first premium of a layer with aggregate terms."""
        layer = self._priced.layers.get(place)
        return layer.deposit if layer else self.length * float(self.position.cessions[place].premium)

    @cached_property
    def net(self) -> NetLine:
        """What the insurer bears in a period: its part of each claim, and what aggregate terms hand back."""
        kept, bears, _ = self._quota_share
        charges = [
            Charge(layer, kept, (1 - bears) * self.deposit(place)) for place, layer in self.layers.items()
        ]
        return NetLine(self.claims, self.position.retained, charges)

    @cached_property
    def surcharge(self) -> float:
        """What the aggregate terms add to the premiums at the start of the period. It is mostly negative."""
        priced, (kept, bears, loading) = self._priced, self._quota_share
        layers = priced.layers.values()
        own = sum(layer.deposit - self.length * float(layer.cession.premium) for layer in layers)
        shared = 0.0 if loading is None else (1 + loading) * (1 - kept) * sum(layer.borne for layer in layers)
        return (1 - bears) * own + shared

    @property
    def reinstatement_premium(self) -> float:
        """The reinstatement premiums that the insurer expects to pay in a period."""
        return sum(charge.premium * charge.layer.bought for charge in self.net.charges)

    @property
    def recoveries(self) -> float:
        """The expected recoveries of a period: the ceded claims, less what aggregate terms hand back."""
        ceded = self.claims * sum(float(each.ceded.mean) for each in self.position.cessions)
        return ceded - sum(charge.kept * charge.layer.borne for charge in self.net.charges)


class Periods:
    """The `Terms` of a book at any single values of its levels. What is worked out is kept."""

    def __init__(self, book: Book, length: float) -> None:
        self.book, self.length = book, length
        self._terms_before_stop_loss: dict[tuple[float, ...], Terms] = {}
        self._terms: dict[tuple[float, ...], Terms] = {}

    @cached_property
    def _priced(self) -> "Periods":
        """The periods whose premiums hold: those of the original claims, if these are resampled."""
        resampled = any(line.priced_as for line in self.book.lines)
        lines = tuple(line.priced_as or line for line in self.book.lines)
        return Periods(replace(self.book, lines=lines), self.length) if resampled else self

    def at(self, levels: Levels) -> Terms:
        """The terms at these levels, where a level that is left out is at its lowest."""
        given = {name: float(levels.get(name, span.low)) for name, span in self.book.ranges.items()}
        if (key := tuple(given.values())) not in self._terms:
            self._terms[key] = self._with_stop_loss(given)
        return self._terms[key]

    def _before_stop_loss(self, levels: dict[str, float]) -> Terms:
        """The terms before any stop loss, which all its retentions share."""
        key = tuple(level for name, level in levels.items() if name not in self.book.whole_account)
        if key not in self._terms_before_stop_loss:
            free = {name: levels[name] for name in self.book.axes}
            lines = [LineTerms(line, free, self.length) for line in self.book.lines]
            claims = net_claims([line.net for line in lines], lines[0].line.portfolio.frequency_cv)
            income = sum(self.length * float(line.position.income) - line.surcharge for line in lines)
            deposit = sum(self.length * float(line.position.ceded_premium) + line.surcharge for line in lines)
            ceded = deposit + sum(line.reinstatement_premium for line in lines)
            recoveries = sum(line.recoveries for line in lines)
            self._terms_before_stop_loss[key] = Terms(Period(claims, income), deposit, ceded, recoveries)
        return self._terms_before_stop_loss[key]

    def _with_stop_loss(self, levels: dict[str, float]) -> Terms:
        """The terms after any stop loss, which costs its stated premium or (1 + loading)·E recovery."""
        before, cover = self._before_stop_loss(levels), self.book.whole_account.get("stop_loss")
        if cover is None or levels["stop_loss"] == math.inf:
            return before
        stop_loss: Any = cover
        period = replace(before.period, attachment=levels["stop_loss"], limit=stop_loss.limit)
        recovery = period.claims.mean - period.mean
        if stop_loss.pricing is None:
            premium = self.length * stop_loss.premium
        elif self._priced is self:
            premium = (1 + stop_loss.pricing.loading) * recovery
        else:
            premium = self._priced.at(levels).deposit_premium - before.deposit_premium
        paid = replace(period, income=period.income - premium)
        return Terms(
            paid,
            before.deposit_premium + premium,
            before.ceded_premium + premium,
            before.recoveries + recovery,
        )


def has_aggregate_terms(cover: Any) -> bool:
    """Whether the cover is a layer with terms on a period's total, such as reinstatements."""
    return isinstance(cover, ExcessOfLoss) and bool(cover.aggregate_terms)


def refuse_unpriced(book: Book) -> None:
    """Raise an `InputError` for terms of a period that have no meaning, or no price, together."""
    uncertain = book.lines[0].portfolio.frequency_cv > 0
    for cover in book.whole_account.values():
        _require_expected_value(cover, cover.label, "a stop loss")
    for line in book.lines:
        covers = [cover for lever in line.levers.values() for cover in lever.covers]
        layered = [cover for cover in covers if has_aggregate_terms(cover)]
        for cover in covers:
            table = f"layers.{cover.name}" if isinstance(cover, ExcessOfLoss) and cover.name else cover.label
            table = f"lines.{line.name}.{table}" if line.name else table
            if layered or uncertain:
                _require_expected_value(cover, table, "aggregate terms" if layered else "`frequency_cv`")
            if layered and cover.stage == Stage.OTHER_COVERS:
                reason = (
                    "acts on what the layers leave of each claim, which aggregate terms make unknown until "
                    "the period ends. Remove it, or those terms."
                )
                raise InputError(reason, table)
            keys = [key for key in getattr(cover, "aggregate_terms", ()) if key.startswith("reinstatement")]
            if keys and cover.reach[1] == math.inf and cover.limit is None:
                raise InputError("needs a layer that ends. Add `limit` or `up_to`.", f"{table}.{keys[0]}")


def _require_expected_value(cover: Any, table: str, cause: str) -> None:
    if cover.pricing is not None and type(cover.pricing) is not ExpectedValue:
        reason = (
            f"is a principle for single claims at a known frequency, so it cannot go with {cause}. "
            "Use `loading` or `premium`."
        )
        raise InputError(reason, f"{table}.price")
