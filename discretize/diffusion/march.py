"""The best controls in each cell, for a surplus with a Brownian term."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from ruinopt.discretize.cells import BLOCK
from ruinopt.discretize.diffusion.rows import Diffusion, passage, rows, solve_cells, stalls
from ruinopt.discretize.dynamics import Array, Cells, Dynamics, Generator, Levels, Mask
from ruinopt.discretize.guide import Guide
from ruinopt.discretize.iteration import iterate
from ruinopt.discretize.march import JUMP, March
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.space import Rule, Rules

_CONVERGED = 1e-4  # τ lags a step behind the controls, so policy iteration converges only linearly
_RARITY = 1e-50  # of the rarest claims in an adjustment coefficient
_NARROW = 1e-2  # typical claims: nearer to zero, rounding can decide between controls that differ little
_MILD = 10.0  # a proportional volatility that the first cell does not feel
_AT_AN_END = 1e-5  # how near a coordinate must be to be moved there


class DiffusionMenu(Menu):
    """The controls of the `jumps`, and after them the exposure of the diffusion, if that is an axis too."""

    def __init__(self, dynamics: Dynamics, jumps: Menu, diffusion: Diffusion) -> None:
        super().__init__(dynamics, jumps.checkpoint)
        self.jumps, self.diffusion = jumps, diffusion
        self.exposure = slice(len(jumps.axes), None)  # its place among the coordinates, which may be empty
        self.asymptote_under: Callable[..., Array | None] = cache(self._asymptote_under)

    @property
    def starts(self) -> Array:
        """Corners from which to search too. They leave the exposure open: given φ, it is a problem apart."""
        starts = self.corners[[0, -1] if len(self.jumps.axes) > 1 else []]
        starts[:, self.exposure] = np.nan
        return starts

    def _with_least_exposure(self, coordinates: Array) -> Array:
        return np.r_[coordinates, self.neutral[self.exposure]]

    @cached_property
    def most_profitable(self) -> tuple[Array, float]:
        """The most profitable controls at the least exposure, and the income without its gains."""
        found = (
            self.jumps.most_profitable if self.jumps.axes else (np.empty(0), float(self.generator({}).drift))
        )
        return self._with_least_exposure(found[0]), found[1]

    @cached_property
    def asymptote(self) -> Array | None:
        return self.asymptote_under(None)

    def _asymptote_under(self, rule: Rule | None) -> Array | None:
        """Where an amount and the other controls tend: to the largest adjustment coefficient."""
        if self.dynamics.interest or self.diffusion.proportional:
            return None

        def score(generator: Generator, levels: Levels) -> Array:
            root = self.diffusion.adjustment_coefficient(generator, self.diffusion.level(levels), _RARITY)
            return np.where(root > 0, -root, np.inf)

        coordinates, least = self.best_constant(score, rule)
        snapped = self.snapped(coordinates[None], np.ones(1))[0]
        return None if math.isinf(least) else snapped if self.obeys(rule, snapped) else coordinates

    @cached_property
    def riskless(self) -> tuple[Array, float] | None:
        found = self.jumps.riskless if self.jumps.axes else None
        if found is None:
            return None
        coordinates = self._with_least_exposure(found[0])
        level = self.diffusion.level(self.levels(coordinates))
        return None if self.diffusion.diffusivity(level, found[1]) else (coordinates, found[1])

    def grows(self, coordinates: Array) -> bool:
        levels = self.levels(coordinates)
        return self.diffusion.escapes(self.generator(levels), float(self.diffusion.level(levels)))

    def snapped(self, coordinates: Array, surplus: Array) -> Array:
        """Coordinates near an end, moved there. At zero a small amount is dropped: any is ruin at once."""
        own, exposure = np.split(coordinates, [self.exposure.start], axis=1)
        low = np.where((surplus[:, None] > 0) | self.diffusion.proportional, _AT_AN_END, JUMP)
        top = self.lengths[self.exposure]
        exposure = np.where(exposure < low, 0.0, np.where(exposure > top - _AT_AN_END, top, exposure))
        return np.hstack([self.jumps.snapped(own, surplus) if self.jumps.axes else own, exposure])


@dataclass(frozen=True)
class DiffusionMarch(March):
    """A `March` with a Brownian term, whose cells also pass on g at their edges."""

    menu: DiffusionMenu

    @property
    def limit(self) -> Array | None:
        return self.menu.asymptote_under(self.rules[-1] if self.rules[-1] is self.rules[-2] else None)

    @property
    def adds_up(self) -> bool:
        return False

    @cached_property
    def hidden_losses(self) -> Array:
        """No level is given narrower steps here."""
        return np.zeros(len(self.masses))

    def carried_to(self, edges: Array) -> "DiffusionMarch":
        return DiffusionMarch(**vars(super().carried_to(edges)))

    def under(self, coordinates: Array) -> Self:
        """The march under these coordinates. Near zero, those close to an end of their range go there."""
        near = int(self.edges.searchsorted(_NARROW * self.menu.dynamics.scale))
        rested = self.menu.snapped(coordinates[:near], self.edges[:near])
        # Any amount is ruin at once, which a cell that is a point cannot see.
        rested[0, self.menu.exposure] = 0.0
        admitted = self.menu.admitted(self.rules[:near], rested)[:, None]
        moved = replace(
            self, coordinates=np.r_[np.where(admitted, rested, coordinates[:near]), coordinates[near:]]
        )
        found = replace(moved, masses=moved._state[0])
        vars(found)["_state"] = moved._state
        return found

    def score(self, generator: Generator, levels: Levels, cells: Cells) -> Array:
        """m + τ·g⁺, where τ = D/P of the cell before is how far g⁺ is still felt.

        Either term alone would let the controls profit from the error of the scheme.
        """
        masses, entering, memory = self._state
        mass, onward, _, stalled = self._outcome(generator, levels, cells, masses, entering)
        return np.where(stalled, np.inf, mass + memory[cells] * onward)

    def loss_rate(self, generator: Generator, levels: Levels, cells: Cells) -> Array:
        diffusion, surplus = self.menu.diffusion, np.maximum(self.edges[cells], self.menu.dynamics.scale)
        level = diffusion.level(levels)
        if diffusion.proportional:  # it is the logarithm of the surplus that has to grow
            return (
                surplus * ((diffusion.volatility * level) ** 2 / 2 - diffusion.drift * level)
                - generator.drift
            )
        return -generator.drift - diffusion.drift * level

    @cached_property
    def _state(self) -> tuple[Array, Array, Array]:
        """The masses, g at the lower edges and τ, under this policy on these cells."""
        menu, count = self.menu, len(self.coordinates)
        masses, entering, _ = solve_cells(menu, menu.diffusion, self.policy.at, self.edges, self.slopes)
        memory = np.full(count + 1, self.edges[1])
        for cells in np.array_split(np.arange(count)[:, None, None], 1 + count // BLOCK):
            levels = self.policy.at(cells)
            _, _, memory[cells + 1], stalled = self._outcome(
                menu.generator(levels), levels, cells, masses, entering
            )
        masses[-1] = math.inf if stalled[-1] else masses[-1]
        return masses, entering, memory

    def _outcome(
        self, generator: Generator, levels: Levels, cells: Cells, masses: Array, entering: Array
    ) -> tuple[Array, Array, Array, Mask]:
        """m, g⁺, the next cell's τ, and whether the surplus stalls."""
        edges, diffusion = self.edges, self.menu.diffusion
        row = rows(generator, edges, cells, slopes=self.slopes)
        own = np.take_along_axis(row, np.broadcast_to(cells + 1, (*row.shape[:-1], 1)), -1)
        columns = np.arange(row.shape[-1] - 1)
        inflow = -row[..., :1] - row[..., 1:] @ np.where(columns < cells, masses[columns], 0.0).swapaxes(1, 2)
        drift, diffusivity = diffusion.in_cells(diffusion.level(levels), edges, cells)
        pivot = own + drift
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = passage(pivot, diffusivity, edges, cells, self.slopes)
            mass, onward = terms.through(np.maximum(inflow, 0), entering[cells])
            memory = np.where(pivot > 0, diffusivity / pivot, edges[cells + 1])
        return mass, onward, memory, stalls(pivot, diffusivity, edges, cells)


def march(
    menu: DiffusionMenu, edges: Array, rules: Rules | None, coarser: March | None = None
) -> DiffusionMarch:
    """In each cell, the controls with the least score among those that its rule admits."""
    guide, rules = (
        replace(Guide.of(menu, edges, coarser), enough=_CONVERGED),
        rules or [None] * (len(edges) - 1),
    )
    found = iterate(
        DiffusionMarch(menu, edges, guide.start, 0 * guide.ruin, guide.slopes, guide.ruin > 0, rules), guide
    )
    # Under a rule the solver must be free to move, since its spline may put the limit elsewhere.
    searched = found.searched | np.array([rule is not None for rule in rules])
    searched[0], coordinates = rules[0] is not None, found.coordinates.copy()
    # A proportional exposure vanishes at zero by itself, so there the first cell need not stand out.
    like_next = np.r_[coordinates[0, : menu.exposure.start], coordinates[1, menu.exposure]]
    mild = menu.diffusion.level(menu.levels(like_next)) * menu.diffusion.volatility < _MILD
    if menu.diffusion.proportional and mild and menu.obeys(rules[0], like_next):
        coordinates[0] = like_next
    return replace(found, coordinates=coordinates, searched=searched)
