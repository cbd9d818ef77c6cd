"""The keys that describe a book of business, which every problem about its surplus shares."""

import math
from functools import cached_property
from typing import Any, ClassVar, Self

from pydantic import ConfigDict, model_validator

from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.lever import LEVERS, Lever
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.contracts.reinsurance import ExcessOfLoss, QuotaShare
from ruinopt.models.contracts.terms import Deductible, Franchise, Limit
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Problem


class BookKeys(Problem):
    """Claims, a portfolio and levers. A user's own cover is a further table, named by its `kind`."""

    model_config = ConfigDict(extra="allow")

    reserved: ClassVar[tuple[str, ...]] = ()  # names in the program or the result, which no lever can take

    portfolio: Portfolio
    franchise: Franchise | None = None
    deductible: Deductible | None = None
    limit: Limit | None = None
    excess_of_loss: ExcessOfLoss | None = None
    quota_share: QuotaShare | None = None
    prevention: Prevention | None = None

    @classmethod
    def known_keys(cls) -> list[str]:
        return list(dict.fromkeys([*super().known_keys(), *LEVERS]))

    @property
    def levers(self) -> dict[str, Any]:
        """Those that are present, by the name of their table."""
        return {name: table for name, table in self if isinstance(table, Lever)}

    @cached_property
    def book(self) -> Book:
        return Book(self.claims, self.portfolio, self.levers)

    @model_validator(mode="before")
    @classmethod
    def _users_covers(cls, keys: Any) -> Any:
        fields = {field.alias or name for name, field in cls.model_fields.items()}
        own = [kind for kind in keys if kind not in fields and keys[kind] is not None]
        if taken := set(own) & set(cls.reserved):
            raise InputError("is a name that the program uses. Give your cover another `kind`.", taken.pop())
        return {**keys, **{kind: _lever(kind, keys[kind]) for kind in own}}

    @model_validator(mode="after")
    def _leaves_a_business(self) -> Self:
        for name, lever in self.levers.items():
            if lever.kind != name:
                raise InputError(f"holds a cover of the kind {lever.kind!r}. Give it under that key.", name)
            lever.check(self.claims, self.portfolio)
        if math.isinf(self.claims.mean) and not (self.limit and math.isfinite(self.limit.amount.high)):
            reason = (
                "gives claims an infinite mean, so no premium is enough. Change it, or add a finite [limit]."
            )
            raise InputError(reason, self.claims.tail_key)
        if self.claims.exceeded(1e-30) <= 0:
            raise InputError("are almost surely zero, which leaves no business. Check the law.", "claims")
        if self.limit and self.deductible and self.limit.amount.low < 1e-6 * self.deductible.amount.high:
            raise InputError("is lost in rounding beside the deductible. Raise it.", "limit.amount")
        return self

    def describe(self) -> dict[str, str]:
        levers = {lever.title: lever.describe() for lever in self.levers.values()}
        return {**super().describe(), "Portfolio": self.portfolio.describe(), **levers}


def _lever(kind: str, given: Any) -> Lever:
    if isinstance(given, Lever):
        return given
    if not isinstance(given, dict):
        raise InputError(f"must be a table of keys, not {given!r:.60}.", kind)
    try:
        return LEVERS[kind](**given)
    except InputError as error:
        raise error.under(kind) from None
