"""The box of the free controls, in coordinates, and the rules that narrow it in one cell."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells, Checkpoint, Dynamics, Generator, Levels, Mask
from ruinopt.discretize.fixed import ROUNDING

_RARITY = 1e-15  # of the claims of a light tail that the rows leave out
ADMITTED = 1e-10  # a rule holds down to this negative slack


class Rule(Protocol):
    """Inequalities on the controls of one cell. Equal rules should be the same object."""

    @property
    def form(self) -> Hashable:
        """Rules of one form differ only in their `numbers`, so their cells can be searched together."""

    @property
    def numbers(self) -> tuple[float, ...]: ...

    def slacks(self, levels: Levels, generator: Generator | None = None, numbers: Any = None) -> Array:
        """The slack of each, relative to its size, along the last axis, on which the levels have length one.

        `generator` is that of these levels, if it is at hand. `numbers` replace the rule's own, each by an
        array that broadcasts against the levels.
        """


Rules = Sequence[Rule | None]  # one for each cell


def by_form(rules: Rules, cells: Cells) -> list[tuple[Cells, list[Rule]]]:
    """The cells in groups whose rules have one form, with those rules. Cells with none are a group too."""
    groups: dict[Hashable, list[int]] = {}
    for cell in cells.tolist():
        groups.setdefault(rule.form if (rule := rules[cell]) else None, []).append(cell)
    return [(np.array(group), [rule for cell in group if (rule := rules[cell])]) for group in groups.values()]


def admits(rule: Rule | None, levels: Levels, generator: Generator | None = None) -> Mask:
    """With a last axis of length one."""
    if rule is None:
        return np.ones(1, dtype=bool)
    return np.asarray((rule.slacks(levels, generator) >= -ADMITTED).all(axis=-1, keepdims=True))


class ControlSpace:
    """Coordinates have the shape (..., controls), and run from 0 to `lengths`."""

    def __init__(self, dynamics: Dynamics, checkpoint: Checkpoint, earns_interest: bool = True) -> None:
        """Only one of several lines `earns_interest`, so that their rows add up."""
        self._interest = dynamics.interest * earns_interest
        self.dynamics, self.axes, self.checkpoint = dynamics, dynamics.axes, checkpoint
        self.lengths = np.array([axis.length for axis in self.axes.values()])
        self.neutral = np.array([axis.coordinate(axis.neutral) for axis in self.axes.values()])
        self.discrete = np.array([axis.discrete for axis in self.axes.values()], dtype=bool)

    @cached_property
    def corners(self) -> Array:
        """The neutral coordinates, each control alone at its other end, and all of them there."""
        far = self.lengths - self.neutral
        alone = np.where(np.eye(len(far), dtype=bool), far, self.neutral)
        return np.array([self.neutral, *alone, *([far] if len(far) > 1 else [])])

    @property
    def starts(self) -> Array:
        """The points through which a search with no guide runs its lines. NaN stands for its own seed."""
        return self.corners[[0, -1]]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the jump Z can have an atom, or a largest value, for the surplus to cross."""
        sizes = self.dynamics.atom_sizes(self.levels(np.r_[self.corners, [self.lengths / 2]][:, None]))
        return bool(((sizes > 0) & np.isfinite(sizes)).any())

    @cached_property
    def lines(self) -> list[tuple[Self, slice]]:
        """The space of each independent line, and its place among the controls."""
        if len(self.dynamics.lines) == 1:
            return [(self, slice(0, len(self.axes)))]
        spaces = [
            type(self)(line, self.checkpoint, earns_interest=not place)
            for place, line in enumerate(self.dynamics.lines)
        ]
        ends = np.cumsum([0, *(len(space.axes) for space in spaces)]).tolist()
        return [(space, slice(*ends[place : place + 2])) for place, space in enumerate(spaces)]

    def coordinates(self, levels: Levels) -> Array:
        each = (axis.coordinate(levels[name]) for name, axis in self.axes.items())
        return np.stack(np.broadcast_arrays(*each), axis=-1)

    def levels(self, coordinates: Array) -> dict[str, Array]:
        return {name: axis.level(coordinates[..., k]) for k, (name, axis) in enumerate(self.axes.items())}

    def generator(self, levels: Levels) -> Generator:
        """With a trace of income added, so that shedding all risk at cost divides no zero by zero."""
        generator = self.dynamics.tabulated_at(levels)
        return replace(
            generator, income=generator.income + ROUNDING * generator.premium, interest=self._interest
        )

    def reach(self, generator: Generator) -> Array:
        """The most that a claim takes off the surplus. In a heavy tail the rarest carry part of the mean."""
        largest = generator.kernel.largest
        cut = self.dynamics.light_tailed and largest.max() == np.inf
        return generator.kernel.reach(_RARITY) if cut else largest

    def at(self, coordinates: Array) -> Generator:
        return self.generator(self.levels(coordinates))

    def obeys(self, rule: Rule | None, coordinates: Array) -> bool:
        return rule is None or bool(admits(rule, self.levels(coordinates[None])).all())

    def admitted(self, rules: Rules, coordinates: Array) -> Mask:
        """Whether the rule of each cell admits its coordinates, of shape (cells, controls)."""
        found = np.ones(len(rules), dtype=bool)
        for cells, alike in by_form(rules, np.arange(len(rules))):
            if alike:
                numbers = np.array([rule.numbers for rule in alike]).T[..., None]
                slacks = alike[0].slacks(self.levels(coordinates[cells, None]), None, numbers)
                found[cells] = (slacks >= -ADMITTED).all(axis=-1)
        return found
