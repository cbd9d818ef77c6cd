"""The keys that describe a book of business, which every problem about its surplus shares."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import ConfigDict, Field, PlainValidator, ValidationInfo, field_validator, model_validator

from ruinopt.models import limits
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.layers import ExcessOfLoss, Tower
from ruinopt.models.contracts.lever import LEVERS, Lever, Stage
from ruinopt.models.contracts.line import Line
from ruinopt.models.contracts.portfolio import Portfolio, SharedPortfolio
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.contracts.reinsurance import QuotaShare
from ruinopt.models.contracts.terms import Deductible, Franchise, Limit
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw, as_law
from ruinopt.models.problem import Problem
from ruinopt.models.table import Name, Number, Positive, Share, Table, plain_key

Named = TypeVar("Named", bound=Table)
Claims = Annotated[ClaimLaw, PlainValidator(lambda given: as_law(given))]


def _table(kind: type[Named], given: Any, key: str) -> Named:
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"must be a table of keys, not {given!r:.60}.", key)
    try:
        return kind(**given)
    except InputError as error:
        raise error.under(key) from None


def _named_tables(kind: type[Named], given: Any, noun: str, most: int) -> tuple[Named, ...]:
    """A list of tables, checked. Those without a name are called layer_1, layer_2 and so on."""
    if not isinstance(given, list | tuple):
        raise InputError(f"must be a list. In a scenario file, write [[{noun}s]] with double brackets.")
    if len(given) > most:
        raise InputError(f"has {len(given)} entries, and the limit is {most}. Merge some.")
    found: dict[str, Named] = {}
    for place, entry in enumerate(given):
        table: Any = _table(kind, entry, str(place))
        table = table if table.name else table.replace(name=f"{noun}_{place + 1}")
        if found.setdefault(plain_key(table.name), table) is not table or len(found) <= place:
            raise InputError(f"{table.name!r} names two {noun}s. Rename one.", f"{place}.name")
    return tuple(found.values())


class LeverKeys(Table):
    """The levers of one line. A user's own cover is a further table, named by its `kind`."""

    model_config = ConfigDict(extra="allow")

    franchise: Franchise | None = None
    deductible: Deductible | None = None
    limit: Limit | None = None
    excess_of_loss: ExcessOfLoss | None = None
    layers: Annotated[
        tuple[ExcessOfLoss, ...],
        PlainValidator(lambda given: _named_tables(ExcessOfLoss, given, "layer", limits.LAYERS)),
    ] = ()
    quota_share: QuotaShare | None = None
    prevention: Prevention | None = None

    @classmethod
    def known_keys(cls) -> list[str]:
        on_claims = [kind for kind, lever in LEVERS.items() if lever.stage != Stage.WHOLE_ACCOUNT]
        return list(dict.fromkeys([*super().known_keys(), *on_claims]))

    @property
    def levers(self) -> dict[str, Any]:
        """The levers that are present, by the name of their table. `layers` takes in any excess of loss."""
        levers: dict[str, Any] = {}
        for name, table in self:
            if name == "layers" and table:
                levers[name] = Tower(layers=(*filter(None, [levers.pop("excess_of_loss", None)]), *table))
            elif isinstance(table, Lever):
                levers[name] = table
        return levers

    @model_validator(mode="before")
    @classmethod
    def _users_covers(cls, keys: Any) -> Any:
        fields = {field.alias or name for name, field in cls.model_fields.items()}
        own = [kind for kind in keys if kind not in fields and keys[kind] is not None]
        return {**keys, **{kind: _table(LEVERS[kind], keys[kind], kind) for kind in own}}

    def line(self, claims: ClaimLaw, portfolio: Portfolio, name: str = "") -> Line:
        """The line that these levers make of some claims, checked."""
        levers = {kind: lever for kind, lever in self.levers.items() if lever.stage != Stage.WHOLE_ACCOUNT}
        portfolio = portfolio.for_claims(claims)
        for kind, lever in levers.items():
            if isinstance(lever, Tower):
                self._refuse_overlap(lever)
            elif lever.kind != kind:
                raise InputError(f"holds a cover of the kind {lever.kind!r}. Give it under that key.", kind)
            lever.check(claims, portfolio)
        if math.isinf(claims.mean) and not (self.limit and math.isfinite(self.limit.amount.high)):
            reason = (
                "gives claims an infinite mean, so no premium is enough. Change it, or add a finite [limit]."
            )
            raise InputError(reason, claims.tail_key)
        if claims.exceeded(1e-30) <= 0:
            raise InputError("are almost surely zero, which leaves no business. Check the law.", "claims")
        if self.limit and self.deductible and self.limit.amount.low < 1e-6 * self.deductible.amount.high:
            raise InputError("is lost in rounding beside the deductible. Raise it.", "limit.amount")
        line = Line(claims, portfolio, levers, name)
        if len(line.levels) < sum(len(lever.levels()) for lever in levers.values()):
            raise InputError("has a layer with the name of another table. Rename it.", "layers")
        line.refuse_infinite_prices()
        return line

    def _refuse_overlap(self, tower: Tower) -> None:
        if overlap := tower.overlap():
            names = " and ".join(repr(layer.label) for layer in overlap[1])
            reason = (
                f"lets {names} together cede more than all of a claim just above {overlap[0]:g}. "
                "Move a layer, end it with `limit` or `up_to`, or lower a `share`."
            )
            raise InputError(reason, f"layers.{overlap[1][-1].label}.retention")


class LineKeys(LeverKeys):
    """One of `[[lines]]`: its claims, its own part of the portfolio, and its levers."""

    name: Name | None = None
    claims: Claims
    frequency: Positive | None = None
    loading: Annotated[Number, Field(gt=-1)] | None = None
    premium: Positive | None = None
    expenses: Share | None = None

    def line_in(self, shared: SharedPortfolio) -> Line:
        own = {key: getattr(self, key) for key in ("frequency", "loading", "premium", "expenses")}
        try:
            portfolio = Portfolio(
                **dict(shared), **{key: each for key, each in own.items() if each is not None}
            )
            return self.line(self.claims, portfolio, self.name or "")
        except InputError as error:
            raise InputError(error.reason, error.key.removeprefix("portfolio.")).under(
                f"lines.{self.name}"
            ) from None


class BookKeys(LeverKeys, Problem):
    """Claims, a portfolio and levers, or else several `lines` that have their own."""

    model_config = LeverKeys.model_config

    reserved: ClassVar[tuple[str, ...]] = ()  # names in the program or the result, which no level can take

    claims: Claims | None = None  # type: ignore[assignment]
    lines: Annotated[
        tuple[LineKeys, ...],
        PlainValidator(lambda given: _named_tables(LineKeys, given, "line", limits.LINES)),
    ] = ()
    portfolio: SharedPortfolio = Field(default=None, validate_default=True)

    @field_validator("portfolio", mode="plain")
    @classmethod
    def _portfolio(cls, given: Any, info: ValidationInfo) -> SharedPortfolio:
        if not info.data.get("lines"):
            if given is None and info.data.get("claims") is not None:
                raise InputError("is missing. Add it.")
            return SharedPortfolio() if given is None else _table(Portfolio, given, "")
        own = (
            given.model_fields_set
            if isinstance(given, Table)
            else map(plain_key, given if isinstance(given, Mapping) else ())
        )
        if misplaced := sorted(set(own) & (set(Portfolio.known_keys()) - set(SharedPortfolio.known_keys()))):
            raise InputError("belongs to each of the [[lines]]. Move it there.", misplaced[0])
        return _table(SharedPortfolio, given or {}, "")

    @cached_property
    def book(self) -> Book:
        whole = {kind: lever for kind, lever in self.levers.items() if lever.stage == Stage.WHOLE_ACCOUNT}
        if self.claims is not None and isinstance(self.portfolio, Portfolio):
            return Book((self.line(self.claims, self.portfolio),), whole)
        # The first line bears the fixed costs, so that the lines' incomes add up to the whole.
        shares = [self.portfolio, *[self.portfolio.replace(fixed_costs=0)] * (len(self.lines) - 1)]
        return Book(
            tuple(line.line_in(shared) for line, shared in zip(self.lines, shares, strict=True)), whole
        )

    def keys_of_a_period(self) -> list[str]:
        """The keys given that only have a meaning for the claims of a period together."""
        keys = [kind for kind, lever in self.book.whole_account.items() if lever.covers]
        keys += ["portfolio.frequency_cv"] * bool(self.portfolio.frequency_cv)
        for line in self.book.lines:
            layers = [
                cover
                for lever in line.levers.values()
                for cover in lever.covers
                if isinstance(cover, ExcessOfLoss)
            ]
            tables = [(f"layers.{layer.name}" if layer.name else layer.kind, layer) for layer in layers]
            prefix = f"lines.{line.name}." if line.name else ""
            keys += [f"{prefix}{table}.{key}" for table, layer in tables for key in layer.aggregate_terms]
        return keys

    @property
    def laws(self) -> dict[str, ClaimLaw]:
        return {line.name: line.law for line in self.book.lines}

    @model_validator(mode="after")
    def _is_a_book(self) -> Self:
        if self.claims is None and not self.lines:
            raise InputError("is missing. Add it.", "claims")
        on_claims = [kind for kind, lever in self.levers.items() if lever.stage != Stage.WHOLE_ACCOUNT]
        if self.lines and (misplaced := [*["claims"] * (self.claims is not None), *on_claims]):
            raise InputError("belongs to one of the [[lines]]. Move it there.", misplaced[0])
        if taken := set(self.book.levels) & set(self.reserved):
            raise InputError("is a name that the program uses. Give your cover another `kind`.", taken.pop())
        return self

    def describe(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for line in self.book.lines:
            describe = line.portfolio.describe_business if line.name else line.portfolio.describe
            parts = {"Claims": line.law.describe(), "Portfolio": describe(self.report.time)}
            parts |= {
                title: words
                for lever in line.levers.values()
                for title, words in lever.descriptions().items()
            }
            found |= {
                f"{line.name}: {title[0].lower()}{title[1:]}" if line.name else title: words
                for title, words in parts.items()
            }
        found.setdefault("Portfolio", self.portfolio.describe())
        return found | {
            title: words
            for lever in self.book.whole_account.values()
            for title, words in lever.descriptions().items()
        }
