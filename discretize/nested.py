"""ψ of a policy on grids that cut each of its cells into equal parts, solved and looked up together."""

from collections.abc import Sequence

import numpy as np

from ruinopt.discretize.cells import beyond, first_reached, masses
from ruinopt.discretize.dynamics import Array, Cells, Checkpoint, GeneratorOfCells
from ruinopt.discretize.grid import middles, split

_BATCH = 30_000  # look-ups in one call: enough to hide NumPy's overhead, few enough to stay in cache


class PolicyGrids:
    """There is a grid for each number of `parts`, and each divides the last. See `cells.masses`."""

    def __init__(
        self,
        generator_of: GeneratorOfCells,
        edges: Array,
        reach: Array,
        parts: Sequence[int],
        checkpoint: Checkpoint,
    ) -> None:
        self._generator_of, self._reach, self._finest = generator_of, reach, parts[-1]
        self._edges, self._merged = split(edges, parts[-1]), parts[-1] // np.array(parts)[:, None]
        solved = masses(generator_of, edges, reach, checkpoint, parts=parts)
        # Of shape (grids, finest cells), and NaN on a grid whose cells are too wide to have a pivot.
        shares = np.array(
            [(each / size).repeat(size) for each, size in zip(solved, self._merged[:, 0], strict=True)]
        )
        totals = 1 + shares.sum(axis=1, keepdims=True)
        self._at_zero = 1 / totals  # φ(0)
        self._shares = shares / np.where(totals < np.inf, totals, np.nan)
        self._density = self._shares / np.diff(self._edges)
        self._steps = np.diff(self._density, prepend=0)
        self._above = np.array([beyond(each) for each in self._shares])
        self._moment = np.array([beyond(each) for each in self._shares * middles(self._edges)])  # ∫ t·g(t) dt
        self._known: dict[float, list[float]] = {}  # ψ on each grid, by the surplus

    @property
    def last_share(self) -> float:
        """ψ at the last of the policy's cells, on the finest grid."""
        return float(np.nan_to_num(self._above[-1, -1 - self._finest]))

    def ruin(self, grid: int, surplus: Array) -> Array:
        """ψ on one grid. That on all grids is kept, since each is asked in turn, and often again."""
        points = np.minimum(surplus, self._edges[-1 - self._finest]).tolist()
        if fresh := [point for point in points if point not in self._known]:
            self._known.update(zip(fresh, self._ruin(np.array(fresh)).T.tolist(), strict=True))
        return np.array([self._known[point][grid] for point in points])

    def _ruin(self, surplus: Array) -> Array:
        cells = self._edges.searchsorted(surplus, "right") - 1
        found, owners = self._above[:, cells], cells // self._finest
        starts = self._edges[owners * self._finest]
        bands = cells + 1 - first_reached(self._edges, starts, self._reach[owners])
        inside = np.flatnonzero(surplus > starts * (1 + 1e-14))
        inside = inside[bands[inside].argsort()]
        while len(inside):
            count = max(int((2 * bands[inside] * np.arange(1, len(inside) + 1) <= _BATCH).sum()), 1)
            some, inside = inside[:count], inside[count:]
            found[:, some] = self._between_edges(surplus[some], cells[some], int(bands[some[-1]]))
        return found

    def _between_edges(self, surplus: Array, cells: Cells, band: int) -> Array:
        """From the equation itself, which keeps the kinks of φ that interpolation would round off.

        With φ linear in each cell, the equation integrated from the policy's last edge L leaves the residual

            λ·[T(x) − T(L)] − ∫ d(t)·g(t) dt,   where T(x) = Σⱼ (gⱼ − gⱼ₋₁)·π₂(x − xⱼ) − φ(0)·π(x)

        and φ(x) lies above its chord by that over the income.
        """
        generator, start = self._generator_of(cells[:, None] // self._finest), cells - cells % self._finest
        columns = np.maximum(cells[:, None] + 1 - band, 0) + np.arange(band)
        ends, left = np.array([self._edges[start], surplus])[..., None], self._edges[cells]
        second = generator.kernel.second_stop_loss(np.maximum(ends - self._edges[columns], 0))
        first = generator.kernel.stop_loss(ends)
        claims = np.einsum("gpc,pc->gp", self._steps[:, columns], second[1] - second[0])
        claims -= self._at_zero * (first[1] - first[0]).T
        part = self._density[:, cells] * (surplus - left)
        chord, middle = self._above[:, cells] - part, (left + surplus) / 2
        earned = generator.drift.T * (self._above[:, start] - chord)
        earned += generator.interest * (self._moment[:, start] - self._moment[:, cells] + part * middle)
        lower = cells - cells % self._merged  # each grid's own cell
        income = generator.income.T + generator.interest * (self._edges[lower] + surplus) / 2
        found = chord - (generator.rate.T * claims - earned) / np.maximum(income, 1e-100)
        bounds = (np.take_along_axis(self._above, edge, axis=1) for edge in (lower + self._merged, lower))
        return np.clip(found, *bounds)
