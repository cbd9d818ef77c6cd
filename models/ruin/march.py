"""The best level in each cell, one cell after another: the global optimum when nothing links them."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ruinopt.discretize.cells import BLOCK, Cells, beyond, rows, tilts_from
from ruinopt.discretize.grid import middles
from ruinopt.discretize.kernel import Array
from ruinopt.models.ruin.book import Business, Levels
from ruinopt.models.ruin.menu import CLOSE, Menu
from ruinopt.models.ruin.policy import Policy
from ruinopt.models.watch import checkpoint

_ALWAYS_SCAN = 250  # on more cells than this, the coarser march has already seen every basin
_DETAILED = 50
_SETTLED, _NEGLIGIBLE = 3e-4, 1e-10  # values of ψ


class NoLevel(Exception):
    """No allowed level lets the surplus rise through some cell."""


@dataclass
class March:
    """Only the first `open_cells` were searched. Beyond them nothing is left to decide."""

    menu: Menu
    edges: Array
    places: Array
    masses: Array
    tilts: Array
    open_cells: int

    @property
    def policy(self) -> Policy:
        return Policy(self.edges, self.menu.levels(self.places))

    @property
    def ruin(self) -> Array:
        """At the edges, on this grid alone."""
        return beyond(self.masses) / (1 + self.masses.sum())

    @property
    def sliding(self) -> NDArray[np.bool_]:
        """Where each lever moves steadily and about as fast as the surplus, as it does along a kink."""
        pace = np.diff(self.places, axis=0) / np.diff(np.log(middles(self.edges)))[:, None]
        pace = np.pad(pace, ((2, 2), (0, 0)))
        around = np.stack([pace[at : at + len(self.places)] for at in range(4)])
        return (around.min(axis=0) > 0.3) | (around.max(axis=0) < -0.3)

    def carried_to(self, edges: Array) -> "March":
        """The same policy on other cells."""
        owner = self.policy.cell(middles(edges))
        masses = -np.diff(np.interp(edges, self.edges, beyond(self.masses)))
        tilts = tilts_from(self.edges, self.masses, edges)
        return March(
            self.menu, edges, self.places[owner], masses, tilts, int((owner < self.open_cells).sum())
        )

    def with_jumps_moved(self) -> Array:
        """The places, with the level on either side of each jump carried on for as long as it is better."""
        places = self.places.copy()
        jumps = np.flatnonzero(np.abs(np.diff(places, axis=0)).max(axis=1) > 0.1)
        for jump in jumps[:20].tolist():
            for source, cells in ((jump, range(jump + 1, self.open_cells)), (jump + 1, range(jump, -1, -1))):
                for cell in cells:
                    rivals = self.menu.business(self.menu.levels(self.places[[source, cell], None]))
                    carried, own = cell_mass(
                        self.edges, self.tilts, self.masses, np.array([cell]), rivals, {}
                    )
                    if not carried < own:
                        break
                    places[cell] = self.places[source]
        return places

    def with_lever_redone(self, lever: int) -> Array:
        """The places, with one lever marched afresh and the others held."""
        places, masses = self.places.copy(), np.zeros(len(self.masses))
        for cell in range(len(masses)):
            checkpoint()
            score = partial(cell_mass, self.edges, self.tilts, masses, np.array([cell]))
            seeds = np.array([places[cell], places[max(cell - 1, 0)]])
            found, masses[cell] = self.menu.best(score, seeds, self.edges[cell], only=lever)
            if not masses[cell] < 1e250:
                return self.places
            places[cell] = found[0]
        return places

    def regret(self, step: int) -> Array:
        """How much larger each mass would be under the level of the cell `step` away, relatively."""
        count = len(self.masses)
        regret = np.zeros(count)
        for start in range(0, self.open_cells, BLOCK):
            cells = np.arange(start, min(start + BLOCK, self.open_cells))
            borrowed = self.places[np.clip(cells + step, 0, count - 1), None]
            business = self.menu.business(self.menu.levels(borrowed))
            found = cell_mass(self.edges, self.tilts, self.masses, cells[:, None], business, {})[:, 0]
            regret[cells] = np.clip(found / np.maximum(self.masses[cells], 1e-300) - 1, 0, 1)
        return regret


def cell_mass(
    edges: Array, tilts: Array, masses: Array, cells: Cells, business: Business, _: Levels
) -> Array:
    """The mass that a row gives its own cell, or infinity where the surplus cannot rise through it."""
    row = rows(business, edges, cells, tilts=tilts)
    pivot = np.take_along_axis(row, np.broadcast_to(cells + 1, (*row.shape[:-1], 1)), -1)
    inflow = pivot * masses[cells] - (row[..., 0] + row[..., 1:] @ masses[: row.shape[-1] - 1])[..., None]
    rises = (pivot > 0) & (business.income + business.interest * edges[cells] > 0)
    return np.where(rises, np.maximum(inflow, 0) / np.where(rises, pivot, 1), np.inf)


def march(menu: Menu, edges: Array, guide: March | None = None) -> March:
    """`guide`, a march on a coarser grid, suggests where to look and says how small ψ has become."""
    count = len(edges) - 1
    places, masses = np.empty((count, len(menu.axes))), np.zeros(count)
    found = np.array([menu.richest[0], menu.neutral])
    haven, safe = menu.haven or (None, np.inf)
    left, hints = np.ones(count), np.empty((count, 0, len(menu.axes)))
    tilts, close = np.zeros(count), np.full(count, CLOSE)
    if guide:
        tilts = tilts_from(guide.edges, guide.masses, edges)
        left = np.exp(np.interp(edges[:-1], guide.edges, np.log(guide.ruin + 1e-300)))
        near = guide.policy.cell(middles(edges))[:, None] + np.array([0, 1, -1, 2])
        near = np.clip(near, 0, len(guide.places) - 1)
        hints = guide.places[near]
        close[guide.sliding[near].any(axis=(1, 2))] = 0
        close = np.clip(0.1 * np.diff(edges) / edges[1:], np.maximum(close, 2e-5), CLOSE)

    # Where a guide of some detail sat at the ends of the ranges all around, there is nothing to find.
    plateau = np.zeros(count, dtype=bool)
    if guide and len(guide.places) >= _DETAILED and not len(menu.book.law.atoms()[0]):
        plateau = ((hints == hints[:, :1]) & ((hints == 0) | (hints == menu.lengths))).all(axis=(1, 2))
        plateau[0] = False
    business_at = cache(lambda place: menu.business(menu.levels(np.array(place))))

    held, open_cells = None, count
    for cell in range(count):
        checkpoint()
        score = partial(cell_mass, edges, tilts, masses, np.array([cell]))
        if edges[cell] >= safe:
            held = haven
        elif held is None and cell:
            fading = masses[cell - 1] < 1e-3 * _NEGLIGIBLE * (1 + masses.sum()) and left[cell] < 0.5
            held = _level_to_hold(menu, places[cell - 1], 0.0 if fading else left[cell])
        if held is None and plateau[cell] and (places[cell - 1] == hints[cell, 0]).all():
            places[cell] = places[cell - 1]
            masses[cell] = score(business_at(tuple(places[cell])), {}).item()
        elif held is None:
            seeds = np.concatenate([found, hints[cell]])
            if cell > 1 and np.abs(places[cell - 1] - places[cell - 2]).max() < 0.1:
                ahead = np.clip(2 * places[cell - 1] - places[cell - 2], 0, menu.lengths)
                seeds = np.concatenate([ahead[None], seeds])
            found, masses[cell] = menu.best(score, seeds, edges[cell], count <= _ALWAYS_SCAN, close[cell])
            places[cell] = found[0]
        else:
            open_cells = min(open_cells, cell)
            places[cell] = held
            masses[cell] = score(business_at(tuple(held)), {}).item()
        if not masses[cell] < 1e250:
            raise NoLevel
    return March(menu, edges, places, masses, tilts, open_cells)


def _level_to_hold(menu: Menu, last: Array, ruin: float) -> Array | None:
    """Far out the cells are wide, which would bias the level more than holding the limit costs."""
    if ruin > _SETTLED:
        return None
    limit = menu.asymptote
    if limit is not None and (ruin < _NEGLIGIBLE or np.abs(last - limit).max() < 0.1):
        return limit
    return last if ruin < _NEGLIGIBLE else None
