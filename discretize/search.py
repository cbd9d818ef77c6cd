"""The controls with the least score in each of many cells, among those that its rule admits.

Several controls are searched one line at a time, so the cost is the sum of their menus. Such a search stalls
on a ridge, which is the boundary of a rule or a kink of the score. So it then follows the ridge.
"""

from dataclasses import replace

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells, Generator, Levels, Mask
from ruinopt.discretize.line_search import AT_A_WALL, Values, lowest, no_worse
from ruinopt.discretize.ridges import Ridge, boundaries, kinks, ridges_through
from ruinopt.discretize.scores import CLOSE, Scores
from ruinopt.discretize.space import ADMITTED

_SCAN = 20  # points across an axis
_NEAR = np.array([-12, -1.5, 0, 1.5, 12])  # times `close`, around the point that is to be improved
_SIDES = np.array([-1, 1])
_SAME_BASIN = 0.15  # coordinates that are further apart are rivals
_MOST_SWEEPS, _MOST_RIDGES = 5, 2  # over all controls; and followed in one cell


class Search:
    """Improves on `seeds`, of shape (cells, seeds, controls).

    With `scan` it tries the kinks and even points along each line. Without, it tries what lies near a
    seed, and in the `wide` cells the kinks and the ends too.

    `found` has the best coordinates so far, of shape (cells, controls), and `least` their scores. A score
    stays infinite if no controls can serve.
    """

    def __init__(self, scores: Scores, seeds: Array, scan: bool = True, wide: Mask | bool = False) -> None:
        self.wide = np.broadcast_to(wide, len(seeds))
        self.scores, self.space, self.seeds, self.scan = scores, scores.space, seeds, scan
        self.found, self.least = seeds[:, 0].copy(), np.full(len(seeds), np.inf)
        self._every = np.arange(len(seeds))
        self._short = 3 * np.maximum(scores.close, CLOSE)  # a move that is no more than the search can tell
        self._met_a_ridge = np.zeros(len(seeds), dtype=bool)

    def along(self, control: int) -> tuple[Array, Array]:
        """`found` and `least`, with the other controls held as in the first seed."""
        self._line(self._every, control, self.found)
        return self.found, self.least

    def best(self, starts: Array | None = None) -> tuple[Array, Array]:
        """`found` and `least`. The lines through `starts`, of shape (cells, starts, controls), are tried too.

        A start may be NaN. By default they include each control by itself, so that a further one can never
        make the answer worse.
        """
        count, every = len(self.space.axes), self._every
        if count == 1:
            return self.along(0)
        values = self.scores.values(every, self.space.levels(self.seeds[:, :, None]))
        self._consider(every, self.seeds[every, values.argmin(axis=1)], values.min(axis=1))
        if starts is None:
            starts = np.where(np.isnan(self.space.starts), self.seeds[:, :1], self.space.starts)
        for start in starts.swapaxes(0, 1):
            rows = np.flatnonzero(~np.isnan(start[:, 0]))
            for control in range(count if len(rows) else 0):
                self._line(rows, control, start[rows])
        self._descend()
        return self.found, self.least

    def _descend(self) -> None:
        """Line after line, until every control of a cell has had its turn since the last move."""
        count, rows = len(self.space.axes), self._every
        unmoved, followed = np.zeros((2, len(rows)), dtype=int)
        for turn in range(_MOST_SWEEPS * count):
            unmoved[rows] = np.where(self._line(rows, turn % count, self.found[rows]), 1, unmoved[rows] + 1)
            if turn == count - 1 and self.scores.rules and len(barred := rows[np.isinf(self.least[rows])]):
                self.found[barred], unmoved[barred] = self._nearest_admitted(barred), 0
            stalled = rows[
                (unmoved[rows] >= count) & self._met_a_ridge[rows] & (followed[rows] < _MOST_RIDGES)
            ]
            followed[stalled] += 1
            for ridge in ridges_through(self.scores, stalled, self.found[stalled]):
                unmoved[ridge.rows[self._follow(ridge)]] = 0
            if not len(rows := np.flatnonzero(unmoved < count)):
                break

    def _consider(self, rows: Cells, coordinates: Array, values: Array) -> Mask:
        """Keep those that are best, and say where that is a move. A tie goes to them: they may be at rest."""
        least, short = self.least[rows], self._short[rows]
        taken = no_worse(values, least) & (values < np.inf)
        with np.errstate(invalid="ignore"):
            # Beside a kink even a short move gains at first order, and can change the best of other controls.
            gains = least - values > short**2 * np.abs(values)
        moved = taken & (gains | (np.abs(coordinates - self.found[rows]).max(axis=1) >= short))
        self.found[rows[taken]], self.least[rows[taken]] = coordinates[taken], values[taken]
        return moved

    def _line(self, rows: Cells, control: int, through: Array) -> Mask:
        """Consider the minimum along one control."""
        scores = self.scores
        at_kinks = kinks(self.space, scores.surplus[rows], control, through)
        walls = boundaries(scores, rows, control, through)

        def value(among: Cells, points: Array) -> Array:
            return scores.values(rows[among], scores.along(control, through[among], points))

        found = through.copy()
        found[:, control], values = self._lowest(value, rows, control, through, at_kinks, walls)
        distances = np.abs(np.hstack([at_kinks, walls]) - found[:, control, None])
        self._met_a_ridge[rows] |= (distances < self._short[rows, None]).any(axis=1)
        return self._consider(rows, found, values)

    def _follow(self, ridge: Ridge) -> Mask:
        """Consider the minimum along a ridge."""

        def value(among: Cells, points: Array) -> Array:
            levels = self.space.levels(ridge.coordinates(among, points)[:, :, None])
            return self.scores.values(ridge.rows[among], levels)

        none = ridge.start[:, :0]
        free, values = self._lowest(value, ridge.rows, ridge.free, ridge.start, none, none)
        return self._consider(
            ridge.rows, ridge.coordinates(np.arange(len(free)), free[:, None])[:, 0], values
        )

    def _lowest(
        self, value: Values, rows: Cells, control: int, through: Array, at_kinks: Array, walls: Array
    ) -> tuple[Array, Array]:
        """From the points near `through` and the seeds, the kinks, the rule's boundaries, and any scan."""
        length, neutral = self.space.lengths[control], self.space.neutral[control]
        start, seeds, close = through[:, control, None], self.seeds[rows, :, control], self.scores.close[rows]
        exact = np.concatenate([at_kinks, walls], axis=1)
        special = np.concatenate([exact, _around(walls, AT_A_WALL / 2 * _SIDES)], axis=1)
        beside = np.abs(special - start) < _SAME_BASIN
        near = [
            start + np.maximum(close, CLOSE)[:, None] * _NEAR,
            np.where(beside, special, np.nan),
            _around(np.where(beside[:, : exact.shape[1]], exact, np.nan), close[:, None, None] * _SIDES),
        ]
        special = np.where(beside, np.nan, special)
        far = [np.where(np.abs(seeds - start) < _SAME_BASIN, np.nan, seeds)]
        if self.scan:
            far += [special, np.broadcast_to(np.linspace(0, length, _SCAN), (len(rows), _SCAN))]
        else:
            near.append(start + _SAME_BASIN * _SIDES)  # so that a minimum a little further off is bracketed
            wide, rivals = self.wide[rows, None], np.abs(special[..., None] - far[0][:, None]) < _SAME_BASIN
            far.append(np.where(wide | rivals.any(axis=2) | bool(self.scores.rules), special, np.nan))
            far.append(np.where(wide, [0, length], np.nan))
        return lowest(value, np.hstack(near), np.hstack(far), length, close, (neutral, length - neutral))

    def _nearest_admitted(self, rows: Cells) -> Array:
        """The coordinates at which the rule's slacks fall short of zero by the least."""

        def shortfall(generator: Generator, levels: Levels, among: Cells) -> Array:
            slacks = self.scores.slacks(among[:, 0, 0], levels, generator)
            return np.maximum(-slacks, 0).sum(axis=-1, keepdims=True)

        exactly = np.full(len(rows), AT_A_WALL / 2)
        scores = replace(
            self.scores, score=shortfall, cells=rows, surplus=0 * exactly, close=exactly, rules=()
        )
        seeds = self.seeds[rows]
        for _ in range(_MOST_SWEEPS):
            found, least = Search(scores, seeds).best()
            if (least <= ADMITTED).all() or np.array_equal(found, seeds[:, 0]):
                break
            seeds = found[:, None]
        return found


def _around(points: Array, offsets: Array) -> Array:
    """In each row, every point moved by every offset."""
    return (points[..., None] + offsets).reshape(len(points), -1)
