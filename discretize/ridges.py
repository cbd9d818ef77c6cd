"""Where a search along one control stalls: the kinks of the score, and the boundaries of a rule.

Over several controls these are ridges. Each is where a residual is zero: an atom of the claim over the
surplus less one, or a slack of the rule.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ruinopt.discretize.dynamics import Array, Axis, Cells, Levels
from ruinopt.discretize.line_search import lowest, roots
from ruinopt.discretize.scores import CLOSE, Scores
from ruinopt.discretize.space import ADMITTED, ControlSpace

Residuals = Callable[[Cells, Levels], Array]  # of some rows, with one entry of the last axis for each ridge

_ROOT_SCAN, _RIDGE_SCAN = 65, 20  # points across an axis, between which a residual is to change its sign
_NARROWEST = 1e-7  # what a rule admits is missed if it is narrower than this
_UNMOVED = 1e-6  # a control that moves a residual by less, beside another, does not move it


def kinks(space: ControlSpace, surplus: Array, control: int, through: Array) -> Array:
    """Coordinates at which the generator jumps, or an atom equals the surplus: (rows, kinks), or NaN.

    Each row has a `surplus`, and its other controls at `through`. Atoms are piecewise linear in a level, so
    they are interpolated.
    """
    name, axis = list(space.axes.items())[control]
    found = np.array(axis.breakpoints)[None].repeat(len(surplus), axis=0)
    if not axis.breakpoints and surplus.any() and space.has_kinks:
        levels = _finite(axis, np.arange(_ROOT_SCAN) / (_ROOT_SCAN - 1) * axis.length)
        scanned = space.levels(through[:, None, None]) | {name: levels[None, :, None]}
        sizes = np.minimum(space.dynamics.atom_sizes(scanned), 1e300)
        sizes = np.broadcast_to(sizes, (len(surplus), len(levels), sizes.shape[-1]))
        above = sizes > surplus[:, None, None]
        crossed = above[:, :-1] != above[:, 1:]
        row, at, atom = np.unravel_index(np.flatnonzero(crossed), crossed.shape)
        before, after = sizes[row, at, atom], sizes[row, at + 1, atom]
        crossing = levels[at] + (surplus[row] - before) / (after - before) * (levels[at + 1] - levels[at])
        kept = surplus[row] > 0
        kept[1:] &= (row[1:] != row[:-1]) | (crossing[1:] != crossing[:-1])  # a cap makes many atoms one
        found = _by_row(row[kept], crossing[kept], len(surplus))
    return np.where((found > axis.low) & (found < axis.top), axis.coordinate(found), np.nan)


def boundaries(scores: Scores, rows: Cells, control: int, through: Array) -> Array:
    """The coordinates at which a slack of the rule is zero: (rows, boundaries), or NaN."""
    if not scores.rules:
        return np.empty((len(rows), 0))
    name, axis = list(scores.space.axes.items())[control]

    def slacks(among: Cells, levels: Array) -> Array:
        others = scores.along(control, through[among], through[among, :1])
        found = scores.slacks(rows[among], others | {name: levels[..., None]})
        return np.broadcast_to(found, (*levels.shape, found.shape[-1]))

    each, points = np.arange(len(rows)), np.tile(np.linspace(0, axis.length, _ROOT_SCAN), (len(rows), 1))
    table, nearest = slacks(each, _finite(axis, points)), np.full((len(rows), 1), np.nan)
    crossed = ((table[:, :-1] > 0) != (table[:, 1:] > 0)).any(axis=(1, 2))
    if len(barred := np.flatnonzero(~crossed & (table.min(axis=2) < -ADMITTED).all(axis=1))):
        # What the rule admits may lie between two points of the scan.
        nearest[barred, 0] = lowest(
            lambda some, at: -slacks(barred[some], _finite(axis, at)).min(axis=2),
            points[barred],
            points[barred, :0],
            axis.length,
            np.full(len(barred), _NARROWEST),
        )[0]
        points = np.sort(np.hstack([points, np.nan_to_num(nearest)]))
        table = slacks(each, _finite(axis, points))
    row, at, slack = np.nonzero((table[:, :-1] > 0) != (table[:, 1:] > 0))
    if not len(row):
        return nearest
    levels, every = _finite(axis, points), np.arange(len(row))
    brackets = levels[row, at], levels[row, at + 1], table[row, at, slack], table[row, at + 1, slack]
    found = roots(lambda level: slacks(row, level[:, None])[every, 0, slack], *brackets)
    return np.hstack([nearest, _by_row(row, axis.coordinate(found), len(rows))])


def gain_by_sliding(scores: Scores, lower: Array, control: int, here: Array) -> Array:
    """How much sliding on a kink of one control would lower the score of a cell that is on none.

    `lower` has the surpluses half a cell further down. With s(x) the score of a step on the kink at x,
    a level that slid across a cell of width h would score 2·s(x) − s(x − h/2), to second order.
    """
    gains = np.zeros(len(here))
    both = kinks(scores.space, np.concatenate([scores.surplus, lower]), control, np.concatenate([here, here]))
    on, below = both[: len(here)], both[len(here) :]
    on[(np.abs(on - here[:, control, None]) < 3 * CLOSE).any(axis=1)] = np.nan
    row, kink = np.nonzero(~np.isnan(on) & ~np.isnan(below).all(axis=1, keepdims=True))
    if len(row):
        same = np.nanargmin(np.abs(below[row] - on[row, kink, None]), axis=1)
        trials = np.stack([here[row, control], on[row, kink], below[row, same]], axis=1)
        present, step, earlier = scores.values(row, scores.along(control, here[row], trials)).T
        with np.errstate(invalid="ignore"):
            np.maximum.at(gains, row, np.nan_to_num(present - (2 * step - earlier), posinf=0.0))
    return gains


@dataclass(frozen=True)
class Ridge:
    """In each of some `rows`, the ridge through `start` on which the control `tied` follows `free`."""

    scores: Scores
    residuals: Residuals
    rows: Cells
    entries: Cells  # which of the residuals is zero
    start: Array
    free: int
    tied: int

    def coordinates(self, among: Cells, points: Array) -> Array:
        """Those on the ridge, of shape (among, points, controls), with `free` at the points.

        `tied` is at the root that is nearest to the start, or else at the nearest miss.
        """
        name, axis = list(self.scores.space.axes.items())[self.tied]
        among = among.repeat(points.shape[1])
        found, scan = self.start[among], np.linspace(0, axis.length, _RIDGE_SCAN)
        found[:, self.free] = points.ravel()

        def residual(some: Cells, tied: Array) -> Array:
            levels = self.scores.space.levels(found[some, None, None]) | {name: tied[..., None]}
            table = self.residuals(self.rows[among[some]], levels)
            table = np.broadcast_to(table, (len(some), tied.shape[1], table.shape[-1]))
            return table[np.arange(len(some)), :, self.entries[among[some]]]

        scanned = _finite(axis, scan)
        table = residual(np.arange(len(among)), scanned[None])
        crosses = (table[:, :-1] > 0) != (table[:, 1:] > 0)
        levels = scanned[np.abs(table).argmin(axis=1)]
        if len(some := np.flatnonzero(crosses.any(axis=1))):
            at = np.where(crosses[some], np.abs(scan[1:] - found[some, self.tied, None]), np.inf).argmin(
                axis=1
            )
            brackets = scanned[at], scanned[at + 1], table[some, at], table[some, at + 1]
            levels[some] = roots(lambda level: residual(some, level[:, None])[:, 0], *brackets)
        found[:, self.tied] = axis.coordinate(levels)
        return found.reshape(*points.shape, -1)


def ridges_through(scores: Scores, rows: Cells, start: Array) -> Iterator[Ridge]:
    """The first ridge on which each row's `start` lies, once for each pair of controls that moves it."""
    space, count = scores.space, start.shape[1]
    kinds: list[Residuals] = [scores.slacks] if scores.rules else []
    kinds += [partial(_atoms_over_surplus, scores)] if scores.surplus[rows].any() else []
    moves = np.r_[np.eye(count), -np.eye(count), np.zeros((1, count))]
    for residuals in kinds:
        if not len(rows):
            return
        steps = np.maximum(scores.close[rows], CLOSE)[:, None, None] * moves
        around = residuals(
            rows, space.levels(np.clip(start[:, None] + steps, 0, space.lengths)[..., None, :])
        )
        around = np.broadcast_to(around, (len(rows), len(moves), around.shape[-1]))
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.abs(around[:, :count] - around[:, count:-1]), posinf=0.0)
            movers = changes > _UNMOVED * changes.max(axis=1, keepdims=True)
            on = (np.abs(around[:, -1]) < changes.max(axis=1)) & (movers.sum(axis=1) > 1)
        entries, found = on.argmax(axis=1), on.any(axis=1)
        movers = movers[np.arange(len(rows)), :, entries] & found[:, None]
        for tied, free in combinations(range(count), 2):
            if (both := movers[:, tied] & movers[:, free]).any():
                yield Ridge(scores, residuals, rows[both], entries[both], start[both], free, tied)
        rows, start = rows[~found], start[~found]


def _atoms_over_surplus(scores: Scores, rows: Cells, levels: Levels) -> Array:
    """Less one, and the largest first."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return scores.space.dynamics.atom_sizes(levels)[..., ::-1] / scores.surplus[rows, None, None] - 1


def _finite(axis: Axis, coordinates: Array) -> Array:
    return np.minimum(axis.level(coordinates), axis.top)


def _by_row(row: Cells, values: Array, count: int) -> Array:
    """Values that belong to ascending rows, as a table of `count` rows that is padded with NaN."""
    place = np.arange(len(row)) - row.searchsorted(row)
    table = np.full((count, place.max(initial=-1) + 1), np.nan)
    table[row, place] = values
    return table
