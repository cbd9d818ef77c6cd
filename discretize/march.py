"""The best controls in each cell, one cell after another: the global optimum when nothing links the cells."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ruinopt.discretize.cells import BLOCK, beyond, density_slopes, rescale, rows, with_pivots
from ruinopt.discretize.dinkelbach import best_by_lines
from ruinopt.discretize.dynamics import Array, Cells, Generator, Levels, Mask
from ruinopt.discretize.grid import middles
from ruinopt.discretize.menu import Menu, Rules, loss_rate
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.search import CLOSE, Search
from ruinopt.discretize.space import Rule

JUMP = 0.1  # a change of coordinate between neighbours that is more than a trend
_ALWAYS_SCAN = 250  # on more cells than this, the coarser march has already seen every basin
_DETAILED = 50  # cells in a guide that can be trusted not to have missed a short change of level
_SETTLED, _NEGLIGIBLE = 3e-4, 1e-10  # values of ψ
SLIDE_MARGIN = 0.15  # of the surplus: about how far a coarse grid misplaces the end of a slide
_ROUGHLY = 8 * CLOSE  # how closely a guide's controls are located: its wide cells bias them by more
_SLIDING = 0.3  # the least pace, in coordinate per logarithm of the surplus, of a control that slides


class NothingAdmitted(Exception):
    """The rule of some cell admits no controls at all."""


@dataclass(frozen=True)
class March:
    """A policy on a grid, with its masses. The controls were free to choose only in the `searched` cells.

    `coordinates` has the shape (cells, controls), and `slopes` are those of φ′ within the cells.
    """

    menu: Menu
    edges: Array
    coordinates: Array
    masses: Array
    slopes: Array
    searched: Mask
    rules: Rules

    @property
    def certain_ruin(self) -> bool:
        """Whether no controls that the rules admit let a large surplus grow."""
        return bool(np.isinf(self.masses[-1]))

    @property
    def policy(self) -> Policy:
        return Policy(self.edges, self.menu.levels(self.coordinates))

    @property
    def ruin(self) -> Array:
        """At the edges, on this grid alone."""
        return beyond(self.masses) / (1 + self.masses.sum())

    @property
    def changes(self) -> Array:
        """The largest change of a coordinate from each cell to the next."""
        return np.abs(np.diff(self.coordinates, axis=0)).max(axis=1)

    @property
    def sliding(self) -> Mask:
        """Where each control moves steadily and about as fast as the surplus, as it does along a kink."""
        pace = np.diff(self.coordinates, axis=0) / np.diff(np.log(middles(self.edges)))[:, None]
        pace = np.pad(pace, ((2, 2), (0, 0)))
        around = np.stack([pace[at : at + len(self.coordinates)] for at in range(4)])
        return (around.min(axis=0) > _SLIDING) | (around.max(axis=0) < -_SLIDING)

    def carried_to(self, edges: Array) -> "March":
        """The same policy on other cells."""
        owner = self.policy.cell(middles(edges))
        masses = -np.diff(np.interp(edges, self.edges, beyond(self.masses)))
        slopes = density_slopes(self.edges, self.masses, edges)
        return March(
            self.menu,
            edges,
            self.coordinates[owner],
            masses,
            slopes,
            self.searched[owner],
            [self.rules[cell] for cell in owner],
        )

    def mass_under(self, coordinates: Array, cells: Cells) -> Array:
        """The masses that some cells would have under other coordinates, of shape (..., 1, controls)."""
        return cell_mass(self.edges, self.slopes, self.masses, cells, self.menu.at(coordinates), {})

    def regret(self, step: int) -> Array:
        """How much larger each mass would be under the controls of the cell `step` away, relatively."""
        count, searched = len(self.masses), np.flatnonzero(self.searched)
        regret = np.zeros(count)
        for start in range(0, len(searched), BLOCK):
            cells = searched[start : start + BLOCK]
            found = self.mass_under(
                self.coordinates[np.clip(cells + step, 0, count - 1), None], cells[:, None]
            )
            regret[cells] = np.clip(found[:, 0] / np.maximum(self.masses[cells], 1e-300) - 1, 0, 1)
        return regret

    def with_jumps_moved(self) -> Array:
        """The coordinates, with those beside each jump carried across it for as long as they are better."""
        moved = self.coordinates.copy()
        for jump in np.flatnonzero(self.changes > JUMP)[:20].tolist():
            for source, cells in ((jump, range(jump + 1, len(moved))), (jump + 1, range(jump, -1, -1))):
                for cell in cells:
                    carried, own = self.mass_under(self.coordinates[[source, cell], None], np.array([cell]))
                    if not (carried < own and self.menu.obeys(self.rules[cell], self.coordinates[source])):
                        break
                    moved[cell] = self.coordinates[source]
        return moved

    def with_control_redone(self, control: int) -> Array:
        """The coordinates, with one control marched afresh and the others held."""
        coordinates, masses = self.coordinates.copy(), np.zeros(len(self.masses))
        for cell, rule in enumerate(self.rules):
            self.menu.checkpoint()
            score = partial(cell_mass, self.edges, self.slopes, masses, np.array([cell]))
            seeds = coordinates[[cell, max(cell - 1, 0)]]
            found, masses[cell] = Search(self.menu, score, seeds, rule, surplus=self.edges[cell]).best(
                control
            )
            if not np.isfinite(masses[cell]):
                return self.coordinates
            coordinates[cell] = found[0]
        return coordinates


def cell_mass(
    edges: Array, slopes: Array, masses: Array, cells: Cells, generator: Generator, _: Levels
) -> Array:
    """mᵢ = inflow/pivot from row i and the masses before it, or infinity if the surplus cannot rise there."""
    row = rows(generator, edges, cells, slopes=slopes)
    if cells.size == 1:
        pivot = row[..., -1:]
    else:
        pivot = np.take_along_axis(row, np.broadcast_to(cells + 1, (*row.shape[:-1], 1)), -1)
    inflow = pivot * masses[cells] - (row[..., 0] + row[..., 1:] @ masses[: row.shape[-1] - 1])[..., None]
    rises = (pivot > 0) & (generator.income + generator.interest * edges[cells] > 0)
    return np.where(rises, np.maximum(inflow, 0) / np.where(rises, pivot, 1), np.inf)


def march(
    menu: Menu, edges: Array, rules: Rules | None = None, guide: March | None = None, rough: bool = False
) -> March:
    """In each cell, the controls with the least mass among those that its rule admits.

    `guide`, a march on a coarser grid, suggests where to look and says how small ψ has become. If the
    surplus cannot rise through the last cell, its mass is infinite, and all cells get their most
    profitable controls. A `rough` march will only guide another.
    """
    count = len(edges) - 1
    coordinates, masses, searched = np.empty((count, len(menu.axes))), np.zeros(count), np.ones(count, bool)
    rules = rules or [None] * count
    advice = _Advice.of(guide, edges) if guide else _Advice.none(menu, count)
    close = np.full_like(advice.close, _ROUGHLY) if rough else advice.close
    found = np.array([menu.most_profitable[0], menu.neutral])
    riskless, safe = menu.riskless or (None, np.inf)
    generator_at = cache(lambda place: menu.at(np.array(place)))

    held = None
    for cell, rule in enumerate(rules):
        menu.checkpoint()
        score = partial(cell_mass, edges, advice.slopes, masses, np.array([cell]))
        last = coordinates[max(cell - 1, 0)]
        if edges[cell] >= safe * (1 - 1e-12):
            held = riskless
        elif held is None and cell:
            fading = masses[cell - 1] < 1e-3 * _NEGLIGIBLE * (1 + masses.sum()) and advice.ruin[cell] < 0.5
            held = _level_to_hold(menu, last, 0.0 if fading else advice.ruin[cell])
        known = held if held is not None and menu.obeys(rule, held) else None
        searched[cell] = known is None
        if (
            known is None
            and advice.plateau[cell]
            and rule is rules[cell - 1]
            and (last == advice.hints[cell, 0]).all()
        ):
            known = last
        masses[cell] = np.inf if known is None else score(generator_at(tuple(known)), {}).item()
        if known is not None and np.isfinite(masses[cell]):
            coordinates[cell] = known
        else:
            masses[cell] = 0.0
            seeds = np.concatenate([_extrapolated(menu, coordinates[:cell]), found, advice.hints[cell]])
            scan, starts = (
                count <= _ALWAYS_SCAN or (rule is not None and not advice.detailed),
                advice.other_basins(cell, seeds[0]),
            )
            search = Search(
                menu,
                score,
                seeds,
                rule,
                surplus=edges[cell] * advice.kinked[cell],
                scan=scan,
                starts=starts,
                close=close[cell].min(),
            )
            least = np.inf
            if len(menu.lines) > 1 and rule is None:
                found, least = best_by_lines(search, close[cell], edges, advice.slopes, masses, cell)
            if np.isinf(least):
                found, least = search.best()
            if np.isinf(least):
                found, searched[cell] = _most_profitable(menu, seeds, rule), False
                least = _stalled_mass(menu.at(found[0]), edges, advice.slopes, masses, cell)
            coordinates[cell], masses[cell] = found[0], least
        if cell < count - 1:
            rescale(masses, masses[cell])
    if np.isinf(masses[-1]) or not menu.grows(coordinates[-1]):
        masses[-1] = np.inf
        best = {rule: _most_profitable(menu, menu.most_profitable[0][None], rule)[0] for rule in set(rules)}
        coordinates = np.array([best[rule] for rule in rules])
    return March(menu, edges, coordinates, masses, advice.slopes, searched, rules)


@dataclass(frozen=True)
class _Advice:
    """What a coarser march says about each cell."""

    slopes: Array
    ruin: Array
    hints: Array  # of shape (cells, hints, controls)
    close: Array  # how closely to locate each control
    kinked: Mask  # an atom may be worth keeping equal to the surplus
    detailed: bool  # the guide has seen every basin
    plateau: Mask  # the guide sat at the same ends of the ranges all around, so there is nothing to find

    def other_basins(self, cell: int, present: Array) -> Array | None:
        """Those that the guide has nearby, or None if it cannot be trusted to know."""
        hints = self.hints[cell]
        return hints[np.abs(hints - present).max(axis=1) > 2 * JUMP][-1:] if self.detailed else None

    @classmethod
    def none(cls, menu: Menu, count: int) -> "_Advice":
        hints, close = np.empty((count, 0, len(menu.axes))), np.full((count, len(menu.axes)), CLOSE)
        everywhere = np.ones(count, bool)
        return cls(np.zeros(count), np.ones(count), hints, close, everywhere, False, ~everywhere)

    @classmethod
    def of(cls, guide: March, edges: Array) -> "_Advice":
        near = guide.policy.cell(middles(edges))[:, None] + np.array([0, 1, -1, 2])
        near = np.clip(near, 0, len(guide.coordinates) - 1)
        if len(guide.menu.axes) > 1:  # a basin of several controls is easily found late
            near = np.c_[near, guide.policy.cell((1 + SLIDE_MARGIN) * middles(edges))]
        hints = guide.coordinates[near]
        # A control that slides along a kink must be located to a small part of the cell.
        sliding = guide.sliding[near].any(axis=1)
        close = np.where(sliding, np.clip(0.1 * np.diff(edges) / edges[1:], 2e-5, CLOSE)[:, None], CLOSE)
        plateau = ((hints == hints[:, :1]) & ((hints == 0) | (hints == guide.menu.lengths))).all(axis=(1, 2))
        detailed = len(guide.coordinates) >= _DETAILED
        plateau &= detailed and not guide.menu.dynamics.has_atoms
        plateau[0] = False
        kinked = np.ones(len(hints), bool)
        if detailed and len(guide.menu.axes) > 1 and not guide.menu.dynamics.has_atoms:
            sizes = guide.menu.dynamics.atom_sizes(guide.menu.levels(hints[:, :, None]))
            gaps = np.abs(sizes / middles(edges)[:, None, None] - 1)
            jumps = np.ptp(hints, axis=1).max(axis=1) > JUMP
            kinked = np.asarray((gaps < 2 * SLIDE_MARGIN).any(axis=(1, 2)) | jumps)
        ruin = np.exp(np.interp(edges[:-1], guide.edges, np.log(guide.ruin + 1e-300)))
        return cls(
            density_slopes(guide.edges, guide.masses, edges), ruin, hints, close, kinked, detailed, plateau
        )


def _extrapolated(menu: Menu, so_far: Array) -> Array:
    """The next coordinates on the trend of the last two, for each control that has one."""
    if len(so_far) < 2:
        return so_far[:0]
    step = so_far[-1:] - so_far[-2]
    return np.clip(so_far[-1:] + step * (np.abs(step) < JUMP), 0, menu.lengths)


def _level_to_hold(menu: Menu, last: Array, ruin: float) -> Array | None:
    """Far out the cells are wide, which would bias the level more than holding its asymptote costs."""
    if ruin > _SETTLED:
        return None
    asymptote = menu.asymptote
    if asymptote is not None and (ruin < _NEGLIGIBLE or np.abs(last - asymptote).max() < JUMP):
        return asymptote
    return last if ruin < _NEGLIGIBLE else None


def _most_profitable(menu: Menu, seeds: Array, rule: Rule | None) -> Array:
    """Where no controls let the surplus rise, those that lose the least."""
    found, least = Search(menu, loss_rate, seeds, rule).best()
    if np.isinf(least):
        raise NothingAdmitted
    return found


def _stalled_mass(generator: Generator, edges: Array, slopes: Array, masses: Array, cell: int) -> float:
    cells = np.array([cell])
    row = with_pivots(rows(generator, edges, cells, slopes=slopes), edges, cells)
    return float(-(row[0] + row[1:-1] @ masses[:cell]) / row[-1]) if row[-1] > 0 else np.inf
