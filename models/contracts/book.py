"""A book of business: independent lines that share one surplus."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ruinopt.discretize.dynamics import Array, Axis, Levels
from ruinopt.discretize.mixture import MixedKernel
from ruinopt.models.contracts.lever import Cession, Lever, Sizes
from ruinopt.models.contracts.line import Business, LevelOf, Line, axis_of
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.table import Span


@dataclass(frozen=True)
class Accounts:
    """Expected amounts per unit of time, under constant levels."""

    profit: float
    ceded_premium: float
    expected_recoveries: float


@dataclass(frozen=True)
class Book:
    """The `Dynamics` of an insurer. Levers on the `whole_account` have levels here, but no effect in `at`."""

    lines: tuple[Line, ...]
    whole_account: Mapping[str, Lever] = field(default_factory=dict)

    @cached_property
    def levers(self) -> dict[str, Lever]:
        """Every lever, by the name of its table, after that of its line."""
        own = {line.qualified(kind): lever for line in self.lines for kind, lever in line.levers.items()}
        return {**own, **self.whole_account}

    @cached_property
    def levels(self) -> dict[str, LevelOf]:
        """Every level, held or free, by its name in results."""
        return {
            name: each for line in self.lines for name, each in line.levels.items()
        } | self._account_levels

    @cached_property
    def ranges(self) -> dict[str, Span]:
        """The range of every level, as given."""
        return {name: lever.levels()[key] for name, (lever, key) in self.levels.items()}

    @cached_property
    def spans(self) -> dict[str, Span]:
        """The part of each range that the premium can pay for."""
        return self.ranges | {name: span for line in self.lines for name, span in line.spans.items()}

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """The axis of each free level, line by line."""
        axes = {name: axis for line in self.lines for name, axis in line.axes.items()}
        for name, (lever, key) in self._account_levels.items():
            if not (span := self.spans[name]).fixed:
                neutral = min(max(lever.wording(key).neutral or 0.0, span.low), span.high)
                axes[name] = axis_of(lever, key, span, neutral, self._sizes)
        return axes

    @cached_property
    def typical(self) -> dict[str, Array]:
        """A level in the middle of each axis, or on the scale of a typical claim if the axis is long."""
        return {name: axis.typical for name, axis in self.axes.items()}

    @cached_property
    def at_typical(self) -> Business:
        return self.tabulated_at(self.typical)

    @cached_property
    def scale(self) -> float:
        """A typical payment, over all lines."""
        rates = [line.portfolio.frequency for line in self.lines]
        return sum(rate * line.scale for rate, line in zip(rates, self.lines, strict=True)) / sum(rates)

    @property
    def interest(self) -> float:
        return self.lines[0].interest

    @property
    def has_atoms(self) -> bool:
        return any(line.has_atoms for line in self.lines)

    @property
    def light_tailed(self) -> bool:
        return all(line.light_tailed for line in self.lines)

    def at(self, levels: Levels) -> Business:
        return _together([line.at(levels) for line in self.lines])

    def tabulated_at(self, levels: Levels) -> Business:
        return _together([line.tabulated_at(levels) for line in self.lines])

    def atom_sizes(self, levels: Levels, least_chance: float = 0.0) -> Array:
        sizes = [line.atom_sizes(levels, least_chance) for line in self.lines]
        shape = np.broadcast_shapes(*(each.shape[:-1] for each in sizes))
        return np.concatenate([np.broadcast_to(each, (*shape, each.shape[-1])) for each in sizes], axis=-1)

    def cessions(self, levels: Levels) -> list[tuple[Line, Cession, Array]]:
        """Each cover of each line, with its expected recoveries per unit of time."""
        positions = [(line, line.position(levels)) for line in self.lines]
        return [
            (line, each, at.frequency * each.ceded.mean) for line, at in positions for each in at.cessions
        ]

    def without(self, names: Iterable[str]) -> "Book":
        """Without some of the `levers`."""
        dropped = set(names)
        kept = {kind: lever for kind, lever in self.whole_account.items() if kind not in dropped}
        return Book(tuple(line.without(dropped) for line in self.lines), kept)

    @cached_property
    def gross(self) -> "Book":
        """With no reinsurance."""
        return self.without(name for name, lever in self.levers.items() if lever.covers)

    def with_claims(self, laws: Sequence[ClaimLaw]) -> "Book":
        """With another law for each line's claims, while the premium, the prices and the axes are held."""
        lines = zip(self.lines, laws, strict=True)
        return replace(self, lines=tuple(replace(line, law=law, priced_as=line) for line, law in lines))

    @cached_property
    def _sizes(self) -> Sizes:
        expected = sum(line.sizes.expected_claims for line in self.lines)
        return replace(self.lines[0].sizes, typical_claim=self.scale, expected_claims=expected)

    @cached_property
    def _account_levels(self) -> dict[str, LevelOf]:
        levers = self.whole_account.values()
        return {lever.level_name(key): LevelOf(lever, key) for lever in levers for key in lever.levels()}


def _together(lines: list[Business]) -> Business:
    if len(lines) == 1:
        return lines[0]
    rate, income, premium, ceded = (
        np.asarray(sum(getattr(line, term) for line in lines))
        for term in ("rate", "income", "premium", "ceded_premium")
    )
    kernel = MixedKernel(
        [line.rate / np.maximum(rate, 1e-300) for line in lines], [line.kernel for line in lines]
    )
    return Business(kernel, rate, income, lines[0].interest, premium, ceded)
