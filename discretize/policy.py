"""A level for each control in each cell, and its ψ under the true claim law."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ruinopt.discretize.curve import OnGrid, Refinements, RuinCurve, Step
from ruinopt.discretize.dynamics import Array, Cells, Generator, Mask
from ruinopt.discretize.fixed import ROUNDING, fixed_curve
from ruinopt.discretize.grid import middles, split
from ruinopt.discretize.nested import PolicyGrids
from ruinopt.discretize.space import ControlSpace

CONSTANT_TOLERANCE = 1e-6  # a constant policy is cheap to evaluate, so it is never done more loosely
_MOST_PAIRS = 4e7  # pairs of cells in one grid, each a look-up in the claim law
_MANY_CELLS = 600  # a policy with more is so finely cut that one halving is enough to extrapolate
_FURTHER = 1.5 ** np.arange(1, 14)  # a constrained policy may decay more slowly than the grid expected


@dataclass
class Policy:
    """A level for each control in each cell. The last also holds beyond the last edge."""

    edges: Array
    levels: dict[str, Array]
    slopes: dict[str, Array] = field(default_factory=dict)  # per unit of surplus, from the lower edge

    @property
    def constant(self) -> bool:
        return all((level == level[0]).all() for level in self.levels.values())

    @property
    def sloping(self) -> Mask:
        return np.asarray(np.any([slope != 0 for slope in self.slopes.values()], axis=0))

    def cell(self, surplus: Array) -> Cells:
        return self.edges[1:-1].searchsorted(surplus, "right")

    def at(self, cells: Cells | int) -> dict[str, Array]:
        return {name: level[cells] for name, level in self.levels.items()}

    def on(self, edges: Array) -> "Policy":
        """In steps between finer edges, each with the level at its lower edge."""
        owner = self.cell(middles(edges))
        levels, along = self.at(owner), edges[:-1] - self.edges[owner]
        return Policy(
            edges, levels | {name: levels[name] + slope[owner] * along for name, slope in self.slopes.items()}
        )

    def in_steps(self, parts: int) -> "Policy":
        """With each cell in which a level slopes cut into equal steps."""
        return self.on(split(self.edges, np.where(self.sloping, parts, 1)))

    def thinned(self, most: int) -> "Policy":
        """With neighbouring steps merged, if there are more than `most`. Jumps keep their edges."""
        levels = np.minimum(np.array(list(self.levels.values())).reshape(-1, len(self.edges) - 1), 1e300)
        jumps = (np.abs(np.diff(levels)) > 0.05 * (levels[:, 1:] + levels[:, :-1])).any(axis=0)
        narrow = np.isclose(np.diff(self.edges[1:]), np.diff(self.edges[:-1]), rtol=1e-6, atol=0)
        kept = np.r_[True, jumps | ~narrow | (np.arange(len(jumps)) % (1 + len(jumps) // most) == 0)]
        return Policy(self.edges[np.r_[kept, True]], self.at(np.flatnonzero(kept)))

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

    _scans_roughly = True

    def __init__(self, space: ControlSpace, policy: Policy, probes: Array, tolerance: float) -> None:
        self._space, self.policy = ControlSpace(space.dynamics, space.checkpoint), policy
        self.first = 32 * space.dynamics.scale
        self._edges = np.r_[policy.edges, policy.edges[-1] * _FURTHER]
        # In a heavy tail, claims far rarer than any probability we report still carry part of the mean.
        rarity = 1e-15 if space.dynamics.light_tailed else 1e-100
        ends = np.r_[policy.edges[:-1], policy.edges[1:] * (1 - 1e-9)].reshape(2, -1).T.ravel()
        reach = space.generator(policy.on(np.r_[ends, policy.edges[-1]]).levels).kernel.reach(rarity)
        self._reach = np.broadcast_to(reach, len(ends)).reshape(-1, 2).max(axis=1)
        self._neglected, self._grids = 0.0, dict[int, OnGrid | None]()
        least = 2 if len(policy.edges) > _MANY_CELLS or policy.slopes else 3
        if not policy.slopes:
            self._solve(range(least))
        self._refinements = Refinements(self._narrowed if policy.slopes else self._grid, least)
        self._refinements.ruin(np.maximum(probes, 0), lambda ruin: np.full_like(ruin, tolerance))

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        ruin, errors = self._refinements.ruin(surplus, lambda ruin: np.full_like(ruin, np.inf))
        far = surplus > self._edges[-2]
        return np.where(far & (ruin < 1e-9), 0.0, ruin), errors + self._neglected + ruin * far

    def _scan(self, surplus: Array, target: float) -> Array:
        """ψ costs nothing at the edges, so it is interpolated, except in the cell that holds the target."""
        at_edges = self.ruin(self._edges)[0]
        ruin = np.exp(np.interp(surplus, self._edges, np.log(at_edges + 1e-300)))
        doubtful = self._edges.searchsorted(surplus) == (at_edges > target).sum()
        ruin[doubtful] = self.ruin(surplus[doubtful])[0]
        return ruin

    def _narrowed(self, halvings: int) -> OnGrid | None:
        """ψ of a sloping policy. Steps miss a slope at first order, which 2·fine − coarse removes."""
        coarse, fine = self._grid(halvings), self._grid(halvings + 1)
        return partial(_without_first_order, coarse, fine) if coarse and fine else None

    def _grid(self, halvings: int) -> OnGrid | None:
        if halvings not in self._grids:
            self._solve([halvings])
        return self._grids[halvings]

    def _solve(self, halvings: Sequence[int]) -> None:
        """Several grids at once cost no more than the finest, unless a level slopes."""
        edges, parts = self._edges, [2**each for each in halvings]
        reach = self._reach[self.policy.cell(middles(edges))]
        bands = np.arange(len(reach)) - edges.searchsorted(edges[:-1] - reach) + 1
        if (
            halvings[0] > 1 + bool(self.policy.slopes)
            and parts[0] * (parts[0] * bands + 64).sum() > _MOST_PAIRS
        ):
            self._grids[halvings[0]] = None
            return
        if self.policy.slopes:
            edges, reach, parts = split(edges, parts[0]), reach.repeat(parts[0]), [1]
        levels = self.policy.on(edges)
        grids = PolicyGrids(
            partial(_generator, self._space, levels), edges, reach, parts, self._space.checkpoint
        )
        self._grids |= {each: partial(grids.ruin, place) for place, each in enumerate(halvings)}
        self._neglected = grids.last_share if self._space.dynamics.interest else 0.0


def _generator(space: ControlSpace, policy: Policy, cells: Cells) -> Generator:
    """Without a term for each cell, if they all have the same levels."""
    levels = policy.at(cells)
    same = all((level == level[0]).all() for level in levels.values())
    return space.generator(policy.at(cells[:1]) if same else levels)


def _without_first_order(coarse: OnGrid, fine: OnGrid, surplus: Array) -> Array:
    return 2 * fine(surplus) - coarse(surplus)
