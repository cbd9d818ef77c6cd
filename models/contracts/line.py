"""A line of business: claims and a portfolio, with the levers folded over them in order."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ruinopt.discretize.dynamics import Array, Axis, ChoiceAxis, Generator, Levels
from ruinopt.models.contracts.integrals import ClaimIntegrals, TabulatedIntegrals
from ruinopt.models.contracts.lever import Lever, Position, Sizes, Wording
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.contracts.reinsurance import UNBUYABLE
from ruinopt.models.contracts.terms import Term
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.table import Span

_HEAVIEST_ATOMS = 16  # of a sample, those whose kinks a search looks at


@dataclass(frozen=True)
class Business(Generator):
    """A generator, with what is paid to reinsurers per unit of time."""

    ceded_premium: Array


class LevelOf(NamedTuple):
    """Which field of which lever a level is."""

    lever: Lever
    field: str

    @property
    def wording(self) -> Wording:
        return self.lever.wording(self.field)


def axis_of(lever: Lever, field: str, span: Span, neutral: float, sizes: Sizes) -> Axis:
    axis = lever.axis(field, span, neutral, sizes)
    if not span.choices:
        return axis
    top = span.high if span.high < math.inf else max(axis.top, 2 * span.choices[-2], sizes.typical_claim)
    return ChoiceAxis(span.low, top, span.high, axis.shift, neutral, span.choices)


@dataclass(frozen=True)
class Line:
    """The `Dynamics` of one line. Wherever levels are asked for, one that is left out is at its lowest."""

    law: ClaimLaw
    portfolio: Portfolio
    levers: Mapping[str, Lever] = field(default_factory=dict)
    name: str = ""  # goes before the names of its levels
    priced_as: "Line | None" = None  # the line whose premium and prices hold, if the law is not theirs

    @property
    def lines(self) -> tuple["Line"]:
        return (self,)

    def qualified(self, name: str) -> str:
        return f"{self.name}.{name}" if self.name else name

    @cached_property
    def levels(self) -> dict[str, LevelOf]:
        """Every level, held or free, by its name in results."""
        levers = self.levers.values()
        return {
            self.qualified(lever.level_name(key)): LevelOf(lever, key)
            for lever in levers
            for key in lever.levels()
        }

    @cached_property
    def spans(self) -> dict[str, Span]:
        """The part of each range that the premium can pay for."""
        if all(span.fixed for span in self.ranges.values()):
            return self.ranges
        premium = float(self.portfolio.premium_for(float(self._most_insured.mean)))
        return {name: self.levels[name].lever.affordable(span, premium) for name, span in self.ranges.items()}

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """The axis of each free level."""
        if self.priced_as:
            return self.priced_as.axes
        return {
            name: axis_of(lever, key, self.spans[name], self._neutral(name), self.sizes)
            for name, (lever, key) in self.levels.items()
            if not self.spans[name].fixed
        }

    @cached_property
    def sizes(self) -> Sizes:
        expected = self.portfolio.frequency * float(self._most_insured.mean)
        return Sizes(self._most_insured, self.scale, self.interest, expected)

    @cached_property
    def typical(self) -> dict[str, Array]:
        """A level in the middle of each axis, or on the scale of a typical claim if the axis is long."""
        return {name: axis.typical for name, axis in self.axes.items()}

    @cached_property
    def scale(self) -> float:
        """A typical payment: the mean of those that the most generous terms make."""
        return float(self._most_insured.mean / self._most_insured.survival(0.0))

    @property
    def interest(self) -> float:
        return self.portfolio.interest

    @property
    def has_atoms(self) -> bool:
        return len(self._atoms[0]) > 0

    @property
    def light_tailed(self) -> bool:
        return self.law.mgf_limit > 0

    def at(self, levels: Levels) -> Business:
        return self._business(self.position(levels))

    def tabulated_at(self, levels: Levels) -> Business:
        return self._business(self.position(levels, self._tabulated_claim))

    def position(self, levels: Levels, claim: Loss | None = None) -> Position:
        """The business after every lever has acted."""
        given = ((levels.get(name, span.low), span.low) for name, span in self.ranges.items())
        if claim is None and all(np.ndim(level) == 0 and level == low for level, low in given):
            return self._at_lowest  # a fixed contract is asked for many times
        claim = claim or self._claim
        position = Position(self.portfolio, claim, claim, self.portfolio.frequency)
        for lever, names in self._in_order:
            position = lever.apply(position, **self._fields(names, levels))
        if self.priced_as is None:
            return position
        priced = self.priced_as.position(levels)
        both = zip(position.cessions, priced.cessions, strict=True)
        cessions = tuple(replace(actual, premium=quoted.premium) for actual, quoted in both)
        return replace(position, insured=priced.insured, cessions=cessions)

    def retained(
        self, levels: Levels, claim: Loss | None = None, among: type | tuple[type, ...] = Lever
    ) -> Loss:
        """What the levers of one class leave of a claim, with no price worked out."""
        claim = claim or self._claim
        for lever, names in self._in_order:
            if isinstance(lever, among):
                claim = lever.retain(claim, **self._fields(names, levels))
        return claim

    def atom_sizes(self, levels: Levels, least_chance: float = 0.0) -> Array:
        """Z at the heaviest atoms of the law and at its largest claim, and where Z first stops rising."""
        values, chances = self._atoms
        retained = self.retained(levels)
        sizes, plateau = (
            retained(np.r_[values[chances > least_chance], self.law.largest]),
            retained.first_plateau,
        )
        shape = np.broadcast_shapes(sizes.shape[:-1], plateau.shape[:-1])
        parts = (np.broadcast_to(part, (*shape, np.atleast_1d(part).shape[-1])) for part in (sizes, plateau))
        return np.concatenate(list(parts), axis=-1)

    def without(self, kinds: Iterable[str]) -> "Line":
        dropped = set(kinds)
        return replace(
            self,
            levers={
                kind: lever for kind, lever in self.levers.items() if self.qualified(kind) not in dropped
            },
        )

    def refuse_infinite_prices(self) -> None:
        """For a cover that costs an infinite premium at every level at which it cedes anything."""
        for lever, names in self._in_order:
            if not any(cover.price for cover in lever.covers):
                continue
            others = {name: self.typical[name] for name in self.axes if name not in names.values()}
            for cession in self.position(others | self._corners(names.values())).cessions:
                cedes, price = np.broadcast_arrays(cession.ceded.mean > 0, cession.premium)
                if (
                    cedes.any()
                    and (price[cedes] >= UNBUYABLE).all()
                    and any(cession.cover is each for each in lever.covers)
                ):
                    reason = (
                        "is infinite on so heavy a tail. Give the cover a limit, or choose another price."
                    )
                    raise InputError(reason, f"{cession.cover.label}.price")

    def _corners(self, names: Iterable[str]) -> dict[str, Array]:
        """Typical levels, and each of these alone at either end of its range."""
        names = list(names)
        table = np.tile(
            [float(self.typical.get(name, self.ranges[name].low)) for name in names], (2 * len(names) + 1, 1)
        )
        for place, name in enumerate(names):
            table[2 * place : 2 * place + 2, place] = self.ranges[name]
        return dict(zip(names, table.T, strict=True))

    def _business(self, position: Position) -> Business:
        rate, ceded = np.asarray(position.frequency), np.asarray(position.ceded_premium)
        return Business(position.retained, rate, position.income, self.interest, position.premium, ceded)

    def _fields(self, names: Mapping[str, str], levels: Levels) -> dict[str, Any]:
        return {key: levels[name] if name in levels else self.ranges[name].low for key, name in names.items()}

    def _neutral(self, name: str) -> float:
        """The end of a level's range at which it does least: as declared, or where most claims are kept."""
        low, high = self.ranges[name]
        if (declared := self.levels[name].wording.neutral) is not None:
            return min(max(declared, low), high)
        typical = {other: min(max(self.scale, span.low), span.high) for other, span in self.ranges.items()}
        return max((high, low), key=lambda end: float(self.retained(typical | {name: end}).mean))

    @cached_property
    def ranges(self) -> dict[str, Span]:
        """The range of every level, as given."""
        return {name: lever.levels()[key] for name, (lever, key) in self.levels.items()}

    @cached_property
    def _in_order(self) -> list[tuple[Lever, dict[str, str]]]:
        levers = sorted(self.levers.values(), key=lambda lever: lever.stage)
        return [
            (lever, {key: self.qualified(lever.level_name(key)) for key in lever.levels()})
            for lever in levers
        ]

    @cached_property
    def _terms(self) -> list[str]:
        return [name for name, (lever, _) in self.levels.items() if isinstance(lever, Term)]

    @cached_property
    def _most_insured(self) -> Loss:
        return self.retained({name: self._neutral(name) for name in self._terms}, among=Term)

    @cached_property
    def _integrals(self) -> ClaimIntegrals:
        """With the largest claim that any corner of the terms' ranges tells from a larger one."""
        if not self._terms:
            return ClaimIntegrals(self.law)
        corners = np.array(list(product(*(self.ranges[name] for name in self._terms))))
        levels = dict(zip(self._terms, corners.T, strict=True))
        insured = self.retained(levels, Loss(ClaimIntegrals(self.law)), among=Term)
        return ClaimIntegrals(
            self.law, max((float(np.max(ramp.end)) for ramp in insured.ramps), default=math.inf)
        )

    @cached_property
    def _at_lowest(self) -> Position:
        return self.position({}, self._claim)

    @cached_property
    def _claim(self) -> Loss:
        return Loss(self._integrals)

    @cached_property
    def _tabulated_claim(self) -> Loss:
        return Loss(TabulatedIntegrals(self._integrals, self.scale))

    @cached_property
    def _atoms(self) -> tuple[Array, Array]:
        """Those that carry most of the mean, and any that is likely."""
        values, chances = self.law.atoms()
        kept = np.union1d((values * chances).argsort()[-_HEAVIEST_ATOMS:], np.flatnonzero(chances > 0.05))
        return values[kept], chances[kept]
