"""The march for a surplus with a Brownian term: the best controls in each cell, one cell after another."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from ruinopt.discretize.cells import BLOCK, density_slopes, rescale
from ruinopt.discretize.diffusion.rows import Diffusion, passage, rows, solve_cells, stalls
from ruinopt.discretize.dynamics import Array, Cells, Dynamics, Generator, Levels, Mask
from ruinopt.discretize.grid import middles
from ruinopt.discretize.march import JUMP, March, NothingAdmitted
from ruinopt.discretize.menu import Menu, Rules
from ruinopt.discretize.search import Search
from ruinopt.discretize.space import Rule

_SETTLED, _NEGLIGIBLE = 3e-4, 1e-10  # values of ψ
_DETAILED = 50  # cells in a guide that can be trusted to have seen every basin
_FIRST_FEW = 4  # cells, over which the exposure changes too fast for its trend to be a good seed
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
        self._latest: tuple[list[float], Generator] | None = None

    def generator(self, levels: Levels) -> Generator:
        """The same object for as long as only the exposure changes, so that its row can be kept."""
        own = [levels[name] for name in self.jumps.axes]
        if any(np.ndim(level) for level in own):
            return super().generator(levels)
        if self._latest is None or self._latest[0] != own:
            self._latest = own, super().generator(levels)
        return self._latest[1]

    def _with_least_exposure(self, coordinates: Array) -> Array:
        return np.r_[coordinates, self.neutral[self.exposure]]

    @cached_property
    def most_profitable(self) -> tuple[Array, float]:
        """With the least exposure, and the income without its gains."""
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
        """At a surplus of zero a small amount is dropped, since any at all is ruin at once."""
        own, exposure = np.split(coordinates, [self.exposure.start], axis=1)
        low = np.where((surplus[:, None] > 0) | self.diffusion.proportional, _AT_AN_END, JUMP)
        top = self.lengths[self.exposure]
        exposure = np.where(exposure < low, 0.0, np.where(exposure > top - _AT_AN_END, top, exposure))
        return np.hstack([self.jumps.snapped(own, surplus) if self.jumps.axes else own, exposure])


@dataclass
class _Cells:
    """Some cells with all that lies before them, ready to score controls.

    The score is m + τ·g⁺, where τ = D/P of the cell before is how far g⁺ is still felt. Either term
    alone would let the controls profit from the error of the scheme.
    """

    diffusion: Diffusion
    edges: Array
    slopes: Array
    masses: Array
    entering: Array
    cells: Cells
    memory: Array | float  # τ
    _row: tuple[Generator, Array, Array] | None = None

    def outcome(self, generator: Generator, levels: Levels) -> tuple[Array, Array, Array, Mask]:
        """m, g⁺, the next cell's τ, and whether the surplus stalls."""
        edges, cells = self.edges, self.cells
        if self._row is None or self._row[0] is not generator:
            row = rows(generator, edges, cells, slopes=self.slopes)
            if cells.size == 1:
                own = row[..., -1:]
            else:
                own = np.take_along_axis(row, np.broadcast_to(cells + 1, (*row.shape[:-1], 1)), -1)
            total = row[..., :1] + row[..., 1:] @ self.masses[: row.shape[-1] - 1, None]
            self._row = generator, own, np.maximum(own * self.masses[cells] - total, 0)
        drift, diffusivity = self.diffusion.in_cells(self.diffusion.level(levels), edges, cells)
        pivot = self._row[1] + drift
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = passage(pivot, diffusivity, edges, cells, self.slopes)
            mass, onward = terms.through(self._row[2], self.entering[cells])
            memory = np.where(pivot > 0, diffusivity / pivot, edges[cells + 1])
        return mass, onward, memory, stalls(pivot, diffusivity, edges, cells)

    def score(self, generator: Generator, levels: Levels) -> Array:
        mass, onward, _, stalled = self.outcome(generator, levels)
        return np.where(stalled, np.inf, mass + self.memory * onward)


@dataclass(frozen=True)
class DiffusionMarch(March):
    menu: DiffusionMenu

    def carried_to(self, edges: Array) -> "DiffusionMarch":
        return DiffusionMarch(**vars(super().carried_to(edges)))

    @cached_property
    def _state(self) -> tuple[Array, Array, Array]:
        """The masses, g at the lower edges and τ, under this policy on these cells."""
        menu, count = self.menu, len(self.masses)
        found = solve_cells(menu, menu.diffusion, self.policy.at, self.edges, self.slopes)
        masses, memory = np.nan_to_num(found.masses, posinf=0.0), np.zeros(count + 1)
        for cells in np.array_split(np.arange(count)[:, None], 1 + count // BLOCK):
            levels = self.policy.at(cells)
            scored = _Cells(menu.diffusion, self.edges, self.slopes, masses, found.entering, cells, 0.0)
            memory[cells + 1] = scored.outcome(menu.generator(levels), levels)[2]
        return masses, found.entering, memory

    def mass_under(self, coordinates: Array, cells: Cells) -> Array:
        """With what each cell passes on to those after it."""
        masses, entering, memory = self._state
        scored = _Cells(self.menu.diffusion, self.edges, self.slopes, masses, entering, cells, memory[cells])
        levels = self.menu.levels(coordinates)
        return scored.score(self.menu.generator(levels), levels)

    def regret(self, step: int) -> Array:
        count, searched = len(self.masses), np.flatnonzero(self.searched)
        regret = np.zeros(count)
        for start in range(0, len(searched), BLOCK):
            cells = searched[start : start + BLOCK]
            pair = self.coordinates[[np.clip(cells + step, 0, count - 1), cells], None]
            other, own = self.mass_under(pair, cells[:, None])[..., 0]
            with np.errstate(invalid="ignore"):
                loss = (other - own) / np.maximum(self._state[0][cells], 1e-300)
            regret[cells] = np.clip(np.nan_to_num(loss), 0, 1)
        return regret

    def with_control_redone(self, control: int) -> Array:
        walk, coordinates = _Walk(self.menu, self.edges, self.slopes), self.coordinates.copy()
        for cell, rule in enumerate(self.rules):
            seeds, scored = coordinates[[cell, max(cell - 1, 0)]], walk.enter(cell)
            found, least = Search(self.menu, scored.score, seeds, rule, surplus=self.edges[cell]).best(
                control
            )
            if math.isinf(least):
                return self.coordinates
            coordinates[cell] = found[0] if cell else self.menu.snapped(found[:1], np.zeros(1))[0]
            walk.leave(scored, coordinates[cell])
        return coordinates


class _Walk:
    """The masses and the values of g, filled in as the controls of each cell are settled."""

    def __init__(self, menu: DiffusionMenu, edges: Array, slopes: Array) -> None:
        self.menu, self.edges, self.slopes = menu, edges, slopes
        self._state, self._memory = np.zeros((2, len(edges))), float(edges[1])
        self.masses, self.entering = self._state[0, :-1], self._state[1]

    def enter(self, cell: int) -> _Cells:
        self.menu.checkpoint()
        cells, diffusion = np.array([cell]), self.menu.diffusion
        return _Cells(diffusion, self.edges, self.slopes, self.masses, self.entering, cells, self._memory)

    def faded(self, cell: int) -> bool:
        """Whether the masses before this cell are falling, and already count for nothing."""
        return bool(
            self.masses[cell - 1] < min(1e-3 * _NEGLIGIBLE * self.masses.sum(), self.masses[cell - 2])
        )

    def leave(self, scored: _Cells, coordinates: Array) -> None:
        cell, levels = scored.cells.item(), self.menu.levels(coordinates)
        mass, onward, self._memory, stalled = (
            each.item() for each in scored.outcome(self.menu.generator(levels), levels)
        )
        if cell == len(self.masses) - 1:
            self.masses[cell] = math.inf if stalled else mass
        else:
            self.masses[cell], self.entering[cell + 1] = mass, onward
            rescale(self._state, mass)


def march(
    menu: DiffusionMenu, edges: Array, rules: Rules | None, guide: March | None = None
) -> DiffusionMarch:
    """In each cell, the controls with the least score among those that its rule admits.

    `guide`, a march on a coarser grid, suggests where to look and says how small ψ has become. If ruin
    is certain, the last mass is infinite and all cells get their most profitable controls.
    """
    count, rules = len(edges) - 1, rules or [None] * (len(edges) - 1)
    coordinates, searched = np.empty((count, len(menu.axes))), np.ones(count, bool)
    slopes, ruin, hints = np.zeros(count), np.ones(count), np.empty((count, 0, len(menu.axes)))
    if guide:
        slopes = density_slopes(guide.edges, guide.masses, edges)
        ruin = np.exp(np.interp(edges[:-1], guide.edges, np.log(guide.ruin + 1e-300)))
        near = guide.policy.cell(middles(edges))[:, None] + np.array([0, 1, -1])
        hints = guide.coordinates[np.clip(near, 0, len(guide.coordinates) - 1)]
    detailed = guide is not None and len(guide.masses) >= _DETAILED
    walk, found, held = _Walk(menu, edges, slopes), np.array([menu.most_profitable[0], menu.neutral]), None
    riskless, safe = menu.riskless or (None, math.inf)

    for cell, rule in enumerate(rules):
        scored = walk.enter(cell)
        if edges[cell] >= safe * (1 - 1e-12):
            held = riskless
        elif held is None and cell > 1:
            small, lasting = 0.0 if walk.faded(cell) else ruin[cell], rule if rule is rules[-1] else None
            held = _controls_to_hold(menu, coordinates[cell - 1], small, lasting)
        if held is not None and _serves(menu, scored, held, rule):
            # Under a rule the solver must be free to move, since its spline may put the limit elsewhere.
            coordinates[cell], searched[cell] = held, rule is not None
        else:
            seeds = np.concatenate([_on_trend(menu, coordinates[:cell]), found, hints[cell]])
            found, least = _best(menu, scored, seeds, rule, detailed)
            if math.isinf(least):
                found, searched[cell] = _fastest(menu, seeds, rule, edges[cell]), False
            coordinates[cell] = found[0]
        if edges[cell] < _NARROW * menu.dynamics.scale:
            rested = menu.snapped(coordinates[cell, None], edges[cell, None])[0]
            if cell == 0:  # any amount there is ruin at once, which a cell that is a point cannot see
                rested[menu.exposure], searched[0] = 0.0, rule is not None
            coordinates[cell] = rested if _serves(menu, scored, rested, rule) else coordinates[cell]
        walk.leave(scored, coordinates[cell])

    # A proportional exposure vanishes at zero by itself, so there the first cell need not stand out.
    like_next = np.r_[coordinates[0, : menu.exposure.start], coordinates[1, menu.exposure]]
    mild = menu.diffusion.level(menu.levels(like_next)) * menu.diffusion.volatility < _MILD
    if menu.diffusion.proportional and mild and menu.obeys(rules[0], like_next):
        coordinates[0] = like_next
    if math.isinf(walk.masses[-1]) or not menu.grows(coordinates[-1]):
        walk.masses[-1] = math.inf
        best = {rule: _fastest(menu, menu.most_profitable[0][None], rule, 0.0)[0] for rule in set(rules)}
        coordinates = np.array([best[rule] for rule in rules])
    return DiffusionMarch(menu, edges, coordinates, walk.masses, slopes, searched, rules)


def _best(
    menu: DiffusionMenu, scored: _Cells, seeds: Array, rule: Rule | None, detailed: bool
) -> tuple[Array, float]:
    """The local minima of the score, best first, and the least score.

    Given φ, the best exposure does not depend on the other controls, nor they on it. They meet only within
    the cell, so near good seeds one search along each is enough.
    """
    several = len(menu.jumps.axes) > 1
    starts = menu.corners[[0, -1] if several and not detailed else []]
    starts[:, menu.exposure] = seeds[0, menu.exposure]  # a huge exposure would drown the other controls
    scan, surplus = not detailed or rule is not None or menu.dynamics.has_atoms, scored.edges[scored.cells[0]]
    search = partial(Search, menu, scored.score, rule=rule, surplus=surplus, scan=scan, starts=starts)
    if detailed and rule is None and len(menu.axes) == 2 and not several and scored.cells[0] > _FIRST_FEW:
        rivals = search(seeds).best(0)[0]
        found, least = search(np.r_[rivals[:1], seeds]).best(1)
        if math.isfinite(least):
            return np.r_[found, rivals[1:]], least
    return search(seeds).best()


def _serves(menu: DiffusionMenu, scored: _Cells, coordinates: Array, rule: Rule | None) -> bool:
    levels = menu.levels(coordinates)
    return menu.obeys(rule, coordinates) and bool(np.isfinite(scored.score(menu.generator(levels), levels)))


def _on_trend(menu: Menu, so_far: Array) -> Array:
    """The next coordinates, if each control goes on as it did, unless that was a jump."""
    if len(so_far) < 2:
        return so_far[:0]
    change = so_far[-1:] - so_far[-2]
    return np.clip(so_far[-1:] + change * (np.abs(change) < JUMP), 0, menu.lengths)


def _controls_to_hold(menu: DiffusionMenu, last: Array, ruin: float, rule: Rule | None) -> Array | None:
    """Far out the cells are wide, which would bias the controls more than holding their limit costs."""
    limit = menu.asymptote_under(rule) if ruin < _SETTLED else None
    if limit is not None and (ruin < _NEGLIGIBLE or np.abs(last - limit).max() < JUMP):
        return limit
    return last if ruin < _NEGLIGIBLE else None


def _fastest(menu: DiffusionMenu, seeds: Array, rule: Rule | None, surplus: float) -> Array:
    """Where no controls let the surplus rise, those that lose the least."""
    diffusion, surplus = menu.diffusion, max(surplus, menu.dynamics.scale)

    def loss_rate(generator: Generator, levels: Levels) -> Array:
        level = diffusion.level(levels)
        if diffusion.proportional:  # it is the logarithm of the surplus that has to grow
            return (
                surplus * ((diffusion.volatility * level) ** 2 / 2 - diffusion.drift * level)
                - generator.drift
            )
        return -generator.drift - diffusion.drift * level

    found, least = Search(menu, loss_rate, seeds, rule).best()
    if math.isinf(least):
        raise NothingAdmitted
    return found
