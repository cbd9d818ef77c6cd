"""The best controls in each cell, which are the global optimum when nothing links the cells.

Each mass follows from those before it, so the optimum is the march that takes the least in cell after cell.
Policy iteration (Howard's method) reaches the same controls with far fewer calls: all cells are searched at
once under the present masses, and then the masses are solved for again. It converges as Newton's method does.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells, Mask
from ruinopt.discretize.guide import Guide
from ruinopt.discretize.march import JUMP, MOST_STEPS, NEARLY, March, NothingAdmitted
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.scores import Scores
from ruinopt.discretize.search import Search
from ruinopt.discretize.space import Rules, by_form

Grid = TypeVar("Grid", bound=March)

_SETTLED, _NEGLIGIBLE = 3e-4, 1e-10  # values of ψ
_NEIGHBOURS = np.array([0, -1, 1])  # of a cell, whose present controls are its seeds


def march(
    menu: Menu, edges: Array, rules: Rules | None = None, coarser: March | None = None, rough: bool = False
) -> March:
    """In each cell, the controls with the least mass among those that its rule admits.

    `coarser` suggests where to look and says how small ψ has become. A `rough` march will only guide another.
    """
    guide, count = Guide.of(menu, edges, coarser, rough), len(edges) - 1
    unsolved = March(
        menu, edges, guide.start, np.zeros(count), guide.slopes, np.ones(count, bool), rules or [None] * count
    )
    return iterate(unsolved, guide)


def iterate(grid: Grid, guide: Guide) -> Grid:
    """Improve the controls of every cell and solve for the masses, until ψ hardly changes.

    If the surplus cannot rise through the last cell, its mass is infinite, and all cells get the controls
    that lose the least.
    """
    menu, cells, step = grid.menu, np.arange(len(guide.start)), np.inf
    grid = grid.under(guide.start)
    for _ in range(MOST_STEPS):
        coordinates, searched = _improved(grid, guide, widely=step > NEARLY)
        before, grid = grid, replace(grid, searched=searched)
        if not np.array_equal(coordinates, grid.coordinates):
            grid = grid.under(coordinates)
        step = grid.distance(before)
        if step < guide.enough:
            break
    if grid.certain_ruin or not menu.grows(grid.coordinates[-1]):
        seeds = np.broadcast_to(menu.most_profitable[0], (len(cells), 1, len(menu.axes)))
        return replace(
            grid, coordinates=_losing_least(grid, cells, seeds), masses=np.r_[grid.masses[:-1], np.inf]
        )
    return grid


def _improved(grid: March, guide: Guide, widely: bool) -> tuple[Array, Mask]:
    """The best coordinates of each cell under the present masses, and the cells that were free to choose."""
    menu, cells = grid.menu, np.arange(len(grid.masses))
    coordinates, held = _with_far_cells_held(grid, guide)
    if (known := held | guide.plateau).any():
        known &= menu.admitted(grid.rules, coordinates) & _earns(grid, coordinates)
    neighbours = grid.coordinates[np.clip(cells[:, None] + _NEIGHBOURS, 0, cells[-1])]
    seeds, least = np.concatenate([neighbours, guide.hints], axis=1), np.where(known, 0.0, np.inf)

    free = np.flatnonzero(~known & np.array([rule is None for rule in grid.rules]) & (grid.masses < np.inf))
    if grid.adds_up and len(free):
        coordinates[free] = _best_by_lines(grid, guide, free, seeds[free], widely)
        least[free] = np.where(_earns(grid, coordinates)[free], 0.0, np.inf)
    for some, rules in by_form(grid.rules, np.flatnonzero(least == np.inf)):
        scores = grid.scores_in(some, grid.score, menu, rules, guide.close[some].min(axis=1))
        coordinates[some], least[some] = _best(scores, seeds[some], guide, widely)
    stalled = np.flatnonzero(least == np.inf)
    coordinates[stalled] = _losing_least(grid, stalled, seeds)[stalled]
    return coordinates, ~(held & known) & (least < np.inf)


def _best_by_lines(grid: March, guide: Guide, cells: Cells, seeds: Array, widely: bool) -> Array:
    """Each line minimises its own inflow − m·pivot for the present mass m, so the cost only adds up.

    A cell's mass is Σ inflow/Σ pivot over the lines, so this is a step of Dinkelbach's method.
    """
    found = seeds[:, 0].copy()
    for line, own in grid.menu.lines:
        if line.axes:
            close = guide.close[cells, own].min(axis=1)
            scores = grid.scores_in(cells, partial(grid.excess, line), line, close=close)
            found[:, own] = _best(scores, seeds[..., own], guide, widely)[0]
    return found


def _best(scores: Scores, seeds: Array, guide: Guide, widely: bool) -> tuple[Array, Array]:
    """A search near the seeds, or if `widely` as far afield as the guide advises."""
    search = Search(scores, seeds, guide.scan and widely, guide.wide[scores.cells] & widely)
    return search.best(None if guide.scan else _other_basins(seeds))


def _other_basins(seeds: Array) -> Array:
    """For each cell the last seed that lies far from the first, or NaN: (cells, 1, controls)."""
    far = (np.abs(seeds - seeds[:, :1]).max(axis=2) > 2 * JUMP)[:, ::-1]
    last = seeds[np.arange(len(seeds)), -1 - far.argmax(axis=1)]
    return np.where(far.any(axis=1)[:, None], last, np.nan)[:, None]


def _with_far_cells_held(grid: March, guide: Guide) -> tuple[Array, Mask]:
    """Far out the cells are wide, which would bias the controls more than holding their limit costs.

    So the limit is held once ψ is small and the controls have come near it. Once ψ is negligible it is held
    in any case, or else the last controls are. From the safe level on, the riskless ones are.
    """
    coordinates, masses = grid.coordinates.copy(), grid.finite_masses
    faded = (masses < 1e-3 * _NEGLIGIBLE * (1 + masses.cumsum())) & (masses < np.r_[0, masses[:-1]])
    ruin = np.where(faded[:-1] & (guide.ruin[1:] < 0.5 if guide.ruin[0] < 1 else True), 0.0, guide.ruin[1:])
    limit, begins = grid.limit if (ruin <= _SETTLED).any() else None, ruin < _NEGLIGIBLE
    if limit is not None:
        begins |= (ruin <= _SETTLED) & (np.abs(coordinates[:-1] - limit).max(axis=1) < JUMP)
    held = np.logical_or.accumulate(np.r_[False, begins])
    coordinates[held] = coordinates[held.argmax() - 1] if limit is None else limit
    if riskless := grid.menu.riskless:
        safe = grid.edges[:-1] >= riskless[1] * (1 - 1e-12)
        coordinates[safe], held = riskless[0], held | safe
    return coordinates, held


def _earns(grid: March, coordinates: Array) -> Mask:
    """Whether the income is positive in each cell, and the last makes a profit too."""
    generator = grid.menu.at(coordinates)
    earns = generator.income + generator.interest * grid.edges[:-1] > 0
    return np.r_[earns[:-1], grid.menu.grows(coordinates[-1])]


def _losing_least(grid: March, cells: Cells, seeds: Array) -> Array:
    """The coordinates, with those of some cells in which the surplus cannot rise chosen afresh."""
    coordinates = grid.coordinates.copy()
    for some, rules in by_form(grid.rules, cells):
        search = Search(grid.scores_in(some, grid.loss_rate, grid.menu, rules), seeds[some])
        coordinates[some], least = search.best()
        if np.isinf(least).any():
            raise NothingAdmitted
    return coordinates
