"""Constraints on a ruin problem. They reach the model by the same route as a user's own."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Annotated, Any, Protocol, Self

import numpy as np
from pydantic import model_validator

from ruinopt.discretize.dynamics import Array
from ruinopt.models.constraint import Constraint
from ruinopt.models.contracts.book import Book
from ruinopt.models.errors import InputError
from ruinopt.models.table import NonNegative, Number, Points, Share, one_of, plain_key


class ProgramParts(Protocol):
    """What our constraints use of the program."""

    model: Any
    book: Book
    surplus: Array

    def ruin_at(self, surplus: float) -> Any: ...


class OnLevel(Constraint):
    """Rows on how fast a level changes, so each is priced per unit of slope that is let through."""

    problem = "ruin"
    lever: str | None

    def level_among(self, names: Iterable[str]) -> str | None:
        """The name that `lever` spells, in any letter case."""
        return next((name for name in names if plain_key(name) == plain_key(self.lever or "")), None)

    def levels_in(self, book: Book) -> list[str]:
        """The one that `lever` names, or without it every free level."""
        return list(book.axes) if self.lever is None else list(filter(None, [self.level_among(book.levels)]))

    def slopes(self, program: ProgramParts) -> Iterator[tuple[int, Any]]:
        """Each cell but the first, with the change into it per unit of surplus."""
        cells, surplus = list(program.model.cells), program.surplus.tolist()
        for level in map(program.model.component, self.levels_in(program.book)):
            for before, cell in pairwise(cells):
                yield cell, (level[cell] - level[before]) / (surplus[cell] - surplus[before])


class Slope(OnLevel):
    """The level changes by at most this much per unit of surplus."""

    kind = "slope"
    at_most: NonNegative

    def rows(self, program: ProgramParts) -> list[Any]:
        return [(-self.at_most, slope, self.at_most) for _, slope in self.slopes(program)]


class Monotone(OnLevel):
    """The level moves one way only as the surplus grows."""

    kind = "monotone"
    direction: Annotated[str, one_of("up", "down")]

    def rows(self, program: ProgramParts) -> list[Any]:
        return [slope >= 0 if self.direction == "up" else slope <= 0 for _, slope in self.slopes(program)]


class Constant(OnLevel):
    """One level for every surplus. Without a `lever`, that holds for them all."""

    kind = "constant"
    lever: str | None = None

    def rows(self, program: ProgramParts) -> list[Any]:
        return [slope == 0 for _, slope in self.slopes(program)]


class Tiers(OnLevel):
    """One level between each two `breaks`. A break belongs to the tier above it."""

    kind = "tiers"
    breaks: Points

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if self.breaks[0] < 0 or (np.diff(self.breaks) <= 0).any() or len(self.breaks) > 200:
            raise InputError("must be at most 200 surpluses that rise, none negative.", "breaks")
        return self

    @property
    def edges(self) -> tuple[float, ...]:
        return self.breaks

    def rows(self, program: ProgramParts) -> list[Any]:
        tier = np.searchsorted(self.breaks, program.surplus)
        return [slope == 0 for cell, slope in self.slopes(program) if tier[cell] == tier[cell - 1]]


OnSlopes = Slope | Monotone | Constant | Tiers  # constant levels obey them all


class CededPremium(Constraint):
    """What reinsurers are paid per unit of time, at every surplus."""

    problem = "ruin"
    kind = "ceded_premium"
    at_most: Number

    def rows(self, program: ProgramParts) -> list[Any]:
        return [paid <= self.at_most for paid in program.model.ceded_premium.values()]


class RuinCap(Constraint):
    """A cap on ψ at one surplus."""

    problem = "ruin"
    kind = "ruin"
    surplus: NonNegative
    at_most: Share

    def rows(self, program: ProgramParts) -> list[Any]:
        return [program.ruin_at(self.surplus) <= self.at_most]
