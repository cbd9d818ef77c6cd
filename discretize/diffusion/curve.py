"""ψ of any policy for a surplus with a Brownian term, under the true claim law."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ruinopt.discretize.cells import beyond, density_slopes
from ruinopt.discretize.curve import OnGrid, Refinements, RuinCurve, Step
from ruinopt.discretize.diffusion.rows import (
    FIRST_CELL,
    FURTHEST,
    Diffusion,
    Solved,
    passage,
    rows,
    solve_cells,
)
from ruinopt.discretize.dynamics import Array, Levels
from ruinopt.discretize.fixed import fixed_curve
from ruinopt.discretize.grid import apart, geometric, middles, split
from ruinopt.discretize.policy import CONSTANT_TOLERANCE, Policy
from ruinopt.discretize.space import ControlSpace

_MOST_PAIRS = 2e7  # pairs of cells in one grid, each a look-up in the claim law
_NEGLIGIBLE = 1e-13  # the cells end at this ψ
_SMALL = 1e-6  # and follow its fall closely down to this
_FALL, _SHARE = 0.25, 0.03  # the most that ln ψ and ψ fall across a cell of the coarsest grid
_MOST_PARTS = 64  # into which a cell is cut at once, on the word of a grid that may be far too coarse
_WIDENING = 1.5  # of the cells beyond the policy's
_RAREST_LIGHT, _RAREST_HEAVY = 1e-15, 1e-100  # the chance of the largest claim that a row looks back to
_MANY_STEPS = 600  # a policy with more starts on so fine a grid that two grids are enough
_BEYOND_THE_CELLS = 1e-9  # a smaller ψ past the last edge is reported as 0
_LAYER_CELLS = 17  # each twice as wide as the last, for the boundary layer at zero
_PAIRS_A_ROW = 64  # what a row costs apart from its look-ups
_ON_AN_EDGE = 1 + 1e-13  # a surplus that equals an edge but for rounding


def constant_curve(space: ControlSpace, diffusion: Diffusion, levels: Levels, tolerance: float) -> RuinCurve:
    """ψ under constant levels."""
    generator, level, scale = space.dynamics.at(levels), float(diffusion.level(levels)), space.dynamics.scale
    if not diffusion.diffusivity(np.array(level), 1.0):
        key = "interest" if diffusion.proportional else "income"
        riskless = replace(generator, **{key: getattr(generator, key) + diffusion.drift * level})
        return fixed_curve(riskless, tolerance, space.checkpoint)
    edges = np.r_[geometric(scale / 8, 1e3 * scale, 1.2), generator.kernel.likeliest_kink() or 0.0]
    edges = np.r_[0, apart(edges, scale)]
    policy = Policy(edges, {name: np.full(len(edges) - 1, float(each)) for name, each in levels.items()})
    return _curve(space, diffusion, policy, None, tolerance / 2)


def evaluate(
    space: ControlSpace, diffusion: Diffusion, policy: Policy, probes: Array, tolerance: float
) -> RuinCurve:
    """ψ of a policy, to this tolerance at the probes."""
    if policy.constant:
        return constant_curve(space, diffusion, policy.at(0), min(tolerance, CONSTANT_TOLERANCE))
    return _curve(space, diffusion, policy, probes, tolerance)


def _curve(
    space: ControlSpace, diffusion: Diffusion, policy: Policy, probes: Array | None, tolerance: float
) -> RuinCurve:
    last = policy.at(-1)
    if not diffusion.escapes(space.generator(last), float(diffusion.level(last))):
        return Step(math.inf)
    return DiffusionCurve(space, diffusion, policy, probes, tolerance)


class DiffusionCurve(RuinCurve):
    """The cells are halved until ψ at the probes is accurate. Without probes, until every ψ asked for is."""

    def __init__(
        self,
        space: ControlSpace,
        diffusion: Diffusion,
        policy: Policy,
        probes: Array | None,
        tolerance: float,
    ) -> None:
        self._space = ControlSpace(space.dynamics, space.checkpoint)
        self._diffusion, self.policy, self.first = diffusion, policy, 32 * space.dynamics.scale
        # In a heavy tail, claims far rarer than any probability we report still carry part of the mean.
        rarity = _RAREST_LIGHT if space.dynamics.light_tailed else _RAREST_HEAVY
        reach = space.generator(policy.levels).kernel.reach(rarity)
        self._reach = np.broadcast_to(reach, len(policy.edges) - 1)
        self._falls_at_once = bool(diffusion.diffusivity(diffusion.level(policy.at(0)), 0.0))
        self._tolerance, self._neglected = tolerance, 0.0
        self._latest: tuple[Array, Array] | None = None  # edges and masses, for the slopes of the next grid
        self._edges = self._coarsest()
        self._refinements = Refinements(self._grid, least=2 if len(policy.edges) > _MANY_STEPS else 3)
        if probes is not None:
            self._ruin(np.maximum(probes, 0))
            self._tolerance = math.inf

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        ruin, errors = self._refinements.ruin(surplus, lambda ruin: np.full_like(ruin, self._tolerance))
        far, at_once = surplus > self._edges[-2], (surplus == 0) & self._falls_at_once
        ruin, errors = (
            np.where(far & (ruin < _BEYOND_THE_CELLS), 0.0, ruin),
            errors + self._neglected + ruin * far,
        )
        return np.where(at_once, 1.0, ruin), np.where(at_once, 0.0, errors)

    def _coarsest(self) -> Array:
        """The policy's cells and more beyond, up to where ψ is negligible, and cut up where it falls fast."""
        own, scale = self.policy.edges, self._space.dynamics.scale
        count = max(math.ceil(math.log(FURTHEST * scale / own[-1], _WIDENING)), 2)
        # A weak Brownian term leaves a thin boundary layer at zero.
        layer = FIRST_CELL * scale * 2.0 ** np.arange(_LAYER_CELLS if self._falls_at_once else 1)
        edges = np.r_[0, apart(np.r_[layer, own, own[-1] * _WIDENING ** np.arange(1, count + 1)], scale)]
        for _ in range(3):
            masses = np.nan_to_num(self._solve(edges)[0].masses, posinf=1e290)
            ruin = np.maximum(beyond(masses) / (1 + masses.sum()), 1e-300)
            kept = min(max(int((ruin > _NEGLIGIBLE).sum()) + 2, 8), len(edges) - 1)
            falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > _SMALL, 1, 0.25 * (ruin[:-1] > _NEGLIGIBLE))
            needed = np.maximum(falls / _FALL, -np.diff(ruin) / _SHARE)[:kept]
            parts = np.clip(np.ceil(needed), 1, _MOST_PARTS)
            parts[[0, -1]] = 1
            edges = split(edges[: kept + 1], parts.astype(int))
            if parts.max() <= 4:
                break
        return edges

    def _solve(self, edges: Array) -> tuple[Solved, Array]:
        """The masses on these edges. The last grid's slopes keep the order at two in wide cells."""
        owner = self.policy.cell(middles(edges))
        slopes = density_slopes(*self._latest, edges) if self._latest else np.zeros(len(owner))
        found = solve_cells(
            self._space,
            self._diffusion,
            lambda cells: self.policy.at(owner[cells]),
            edges,
            slopes,
            self._reach[owner],
        )
        self._latest = edges, found.masses
        return found, slopes

    def _grid(self, halvings: int) -> OnGrid | None:
        edges = np.r_[0, split(self._edges[1:-1], 2**halvings), self._edges[-1]]
        lowest = edges[:-1] - self._reach[self.policy.cell(middles(edges))]
        pairs = np.arange(len(lowest)) - edges.searchsorted(lowest) + _PAIRS_A_ROW
        if halvings > 1 and pairs.sum() > _MOST_PAIRS:
            return None
        found, slopes = self._solve(edges)
        if not np.isfinite(found.masses).all():
            return None
        if self._space.dynamics.interest or self._diffusion.proportional:
            # The closure is then exact only for what the Brownian term carries into the last cell.
            self._neglected = found.fed * float(found.masses[-1] / (1 + found.masses.sum()))
        return partial(self._on_grid, edges, slopes, found)

    def _on_grid(self, edges: Array, slopes: Array, found: Solved, surplus: Array) -> Array:
        surplus, above = np.minimum(surplus, edges[-2]), beyond(found.masses)
        cells = edges.searchsorted(surplus * _ON_AN_EDGE, "right") - 1
        below = [
            self._mass_up_to(edges, slopes, found, cell, point) if point > edges[cell] * _ON_AN_EDGE else 0.0
            for cell, point in zip(cells.tolist(), surplus.tolist(), strict=True)
        ]
        return (above[cells] - below) / (1 + above[0])

    def _mass_up_to(self, edges: Array, slopes: Array, found: Solved, cell: int, surplus: float) -> float:
        """From the cell's equations, with its upper edge moved down. Interpolation would round kinks off."""
        cut, cells = np.r_[edges[: cell + 1], surplus, edges[-1]], np.array([cell])
        levels = self.policy.at(int(self.policy.cell(middles(edges[cell : cell + 2]))[0]))
        row = rows(self._space.generator(levels), cut, cells, slopes=slopes)
        drift, diffusivity = self._diffusion.in_cells(self._diffusion.level(levels), cut, cells)
        inflow = -(row[:1] + row[1:-1] @ found.masses[:cell])
        mass = passage(row[-1:] + drift, diffusivity, cut, cells, slopes).through(
            inflow, found.entering[cell]
        )[0]
        return min(max(mass.item(), 0.0), found.masses[cell])
