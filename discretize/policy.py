"""A level for each control in each cell, and its ψ under the true claim law."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from ruinopt.discretize.cells import beyond, mass_up_to, masses
from ruinopt.discretize.curve import OnGrid, Refinements, RuinCurve, Step
from ruinopt.discretize.dynamics import Array, Cells, Generator, GeneratorOfCells
from ruinopt.discretize.fixed import ROUNDING, fixed_curve
from ruinopt.discretize.grid import middles, split
from ruinopt.discretize.space import ControlSpace

CONSTANT_TOLERANCE = 1e-6  # a constant policy is cheap to evaluate, so it is never done more loosely
_MOST_PAIRS = 4e7  # pairs of cells in one grid, each a look-up in the claim law
_FURTHER = 1.5 ** np.arange(1, 14)  # a constrained policy may decay more slowly than the grid expected


@dataclass
class Policy:
    """The last level also holds beyond the last edge."""

    edges: Array
    levels: dict[str, Array]

    @property
    def constant(self) -> bool:
        return all((level == level[0]).all() for level in self.levels.values())

    def cell(self, surplus: Array) -> Cells:
        return np.clip(self.edges.searchsorted(surplus, "right") - 1, 0, len(self.edges) - 2)

    def at(self, cells: Cells | int) -> dict[str, Array]:
        return {name: level[cells] for name, level in self.levels.items()}

    def restricted_to(self, names: Collection[str]) -> "Policy":
        return Policy(self.edges, {name: level for name, level in self.levels.items() if name in names})

    def same_as(self, other: "Policy") -> bool:
        return all(np.array_equal(level, other.levels[name]) for name, level in self.levels.items())


def evaluate(space: ControlSpace, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
    """ψ of a policy, to this tolerance at the probes."""
    last = space.dynamics.at(policy.at(-1))
    if policy.constant:
        return fixed_curve(last, min(tolerance, CONSTANT_TOLERANCE), space.checkpoint)
    if not last.interest and last.kernel.mean > 0 and last.drift <= ROUNDING * last.premium:
        return Step(math.inf)
    return PolicyCurve(space, policy, probes, tolerance)


def safe_level(space: ControlSpace, policy: Policy) -> float:
    """The least surplus from which the policy keeps no risk and loses no money."""
    generator = space.generator(policy.levels)
    income = generator.income + generator.interest * policy.edges[:-1]
    safe = np.logical_and.accumulate(((generator.kernel.mean <= 0) & (income >= 0))[::-1])[::-1]
    return float(policy.edges[safe.argmax()]) if safe.any() else math.inf


class PolicyCurve(RuinCurve):
    """The policy's cells are halved until ψ at the probes is accurate, and then never again."""

    def __init__(self, space: ControlSpace, policy: Policy, probes: Array, tolerance: float) -> None:
        self._space, self.policy = ControlSpace(space.dynamics, space.checkpoint), policy
        self.first = 32 * space.dynamics.scale
        self._edges = np.r_[policy.edges, policy.edges[-1] * _FURTHER]
        # In a heavy tail, claims far rarer than any probability we report still carry part of the mean.
        rarity = 1e-15 if space.dynamics.light_tailed else 1e-100
        self._reach = np.broadcast_to(
            space.generator(policy.levels).kernel.reach(rarity), len(policy.edges) - 1
        )
        self._neglected = 0.0
        self._refinements = Refinements(self._grid, least=2 if len(policy.edges) > 600 else 3)
        self._refinements.ruin(np.maximum(probes, 0), lambda ruin: np.full_like(ruin, tolerance))

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        ruin, errors = self._refinements.ruin(surplus, lambda ruin: np.full_like(ruin, np.inf))
        far = surplus > self._edges[-2]
        return np.where(far & (ruin < 1e-9), 0.0, ruin), errors + self._neglected + ruin * far

    def _grid(self, halvings: int) -> OnGrid | None:
        edges = np.r_[split(self._edges[:-1], 2**halvings), self._edges[-1]]
        owner = self.policy.cell(middles(edges))
        reach = self._reach[owner]
        pairs = (np.arange(len(owner)) - edges.searchsorted(edges[:-1] - reach) + 64).sum()
        if halvings > 1 and pairs > _MOST_PAIRS:
            return None
        generator_of = partial(self._generator, owner)
        found = masses(generator_of, edges, reach, self._space.checkpoint)
        if self._space.dynamics.interest:
            self._neglected = float(np.nan_to_num(found[-1] / (1 + found.sum())))
        return partial(_on_grid, generator_of, edges, found)

    def _generator(self, owner: Cells, cells: Cells) -> Generator:
        return self._space.generator(self.policy.at(owner[cells]))


def _on_grid(generator_of: GeneratorOfCells, edges: Array, found: Array, surplus: Array) -> Array:
    surplus = np.minimum(surplus, edges[-2])
    above = beyond(found)
    cell = edges.searchsorted(surplus, "right") - 1
    return (above[cell] - mass_up_to(generator_of, edges, found, surplus)) / (1 + above[0])
