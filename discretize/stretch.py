"""ψ of a fixed contract without interest, on one stretch of surplus whose even cells are halved.

The grids are nested, so one look-up of the claim law serves them all, and they are evaluated together.
"""

import math
from collections.abc import Callable

import numpy as np

from ruinopt.discretize.dynamics import Array, Checkpoint, Generator
from ruinopt.discretize.extrapolation import GRIDS, extrapolate_probability
from ruinopt.discretize.toeplitz import EvenCells, stop_loss_moments

FEWEST_CELLS, MOST_CELLS = 128, 1 << 20
_GAIN = 16  # at best, a halving divides the error by this
_MOST_HALVINGS_AT_ONCE = 3
_ON_EDGE = 1e-14  # relative to the surplus: the rounding error of an edge
_PAIRS = 100_000  # of a surplus and an edge, looked up at a time


def halvings_to_gain(factor: float) -> int:
    """The least number of halvings that can divide an error by `factor`, but only a few at once."""
    return min(math.ceil(math.log(max(factor, 1), _GAIN)), _MOST_HALVINGS_AT_ONCE)


class EvenGrids:
    """Solutions on [0, reach], each on twice the cells of the last. All are held on the finest cells."""

    def __init__(self, generator: Generator, reach: float, masses: list[Array]) -> None:
        """Each of the `masses` ends with the mass beyond the reach."""
        self._generator, self._reach, self._count = generator, reach, len(masses[-1]) - 1
        self._widest = self._count // (len(masses[0]) - 1)  # in cells of the finest grid
        self._masses = np.empty((len(masses), self._count + 1))
        for row, own in zip(self._masses, masses, strict=True):
            parts = self._count // (len(own) - 1)
            row[:-1], row[-1] = (own[:-1] / parts).repeat(parts), own[-1]
        above = self._masses[:, ::-1].cumsum(axis=1)[:, ::-1]
        self._survival_at_zero = 1 / (1 + above[:, :1])
        self._linear = above * self._survival_at_zero  # ψ, if it were straight within each grid's cells

    def ruin(self, surplus: Array) -> Array:
        """ψ as each grid gives it, with the shape (grids, points)."""
        place = np.minimum(surplus * (self._count / self._reach), self._count)
        edge = np.rint(place / self._widest).astype(int) * self._widest
        ruin = self._linear[:, edge]
        inside = (np.abs(place - edge) > _ON_EDGE * place).nonzero()[0]
        chunk = max(1, _PAIRS // self._count)
        for start in range(0, len(inside), chunk):
            chosen = inside[start : start + chunk]
            ruin[:, chosen] = self._by_the_equation(surplus[chosen], place[chosen])
        return ruin

    def _by_the_equation(self, surplus: Array, place: Array) -> Array:
        """ψ(x) = λ/c·[E Z·ψ(x) + φ(0)·π(x) + ∫₀ˣ φ′(t)·π(x − t) dt], with each grid's φ on the right.

        That keeps the kinks of ψ, which interpolation would round off.
        """
        generator, kernel, width = self._generator, self._generator.kernel, self._reach / self._count
        cell = np.minimum(place.astype(int), self._count - 1)
        # No claim reaches further back than the largest.
        start, stop = int(max(surplus.min() - kernel.largest, 0) / width), int(cell.max()) + 1
        second = kernel.second_stop_loss(np.maximum(surplus[:, None] - width * np.arange(start, stop + 1), 0))
        swept = self._masses[:, start:stop] @ (second[:, 1:] - second[:, :-1]).T / width
        passed = kernel.mean * self._masses[:, cell] * (place - cell)
        at_once = kernel.stop_loss(surplus) if surplus.min() < kernel.largest else 0.0
        return (generator.rate / generator.income) * (
            kernel.mean * self._linear[:, cell] + self._survival_at_zero * (at_once + swept - passed)
        )


class Stretch:
    """ψ on [0, reach], from the finest grids so far, as many as Romberg's rule takes."""

    def __init__(self, generator: Generator, reach: float, halvings: int, checkpoint: Checkpoint) -> None:
        """The coarsest grid starts with `FEWEST_CELLS`, halved this many times."""
        self._generator, self._reach, self._checkpoint = generator, reach, checkpoint
        self.cells = FEWEST_CELLS << (GRIDS - 1 + halvings)
        self._moments = stop_loss_moments(
            generator.kernel, np.arange(self.cells + 1.0) * (reach / self.cells)
        )
        self._masses: dict[int, Array] = {}  # by the number of cells
        self._grids = self._solve()

    def ruin(self, surplus: Array, allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        """ψ and its error, on cells as fine as the error `allowed` for each value needs."""
        while True:
            by_grid = self._grids.ruin(surplus)
            if np.isfinite(by_grid).all():
                ruin, errors = extrapolate_probability(by_grid)
            else:  # rounding has left a grid without a pivot
                ruin, errors = np.ones((2, len(surplus)))
            excess = float((errors / allowed(ruin)).max())
            if excess <= 1 or self.cells == MOST_CELLS:
                return ruin, errors
            self._halve(halvings_to_gain(excess))

    def _halve(self, times: int) -> None:
        cells = min(self.cells << times, MOST_CELLS)
        parts, moments = cells // self.cells, np.empty((2, cells + 1))
        # The new edges, with a row for each offset from the old ones.
        fresh = np.arange(float(cells)).reshape(-1, parts).T[1:] * (self._reach / cells)
        found = stop_loss_moments(self._generator.kernel, fresh.ravel()).reshape(2, *fresh.shape)
        moments[:, ::parts] = self._moments
        for offset in range(1, parts):
            moments[:, offset::parts] = found[:, offset - 1]
        self.cells, self._moments = cells, moments
        self._grids = self._solve()

    def _solve(self) -> EvenGrids:
        """The finest grids, of which only the new ones are solved."""
        counts = [self.cells >> halvings for halvings in reversed(range(GRIDS))]
        self._masses = {
            count: self._masses[count] if count in self._masses else self._masses_on(count)
            for count in counts
        }
        return EvenGrids(self._generator, self._reach, list(self._masses.values()))

    def _masses_on(self, count: int) -> Array:
        self._checkpoint()
        moments = self._moments[:, :: self.cells // count]
        return EvenCells(self._generator, self._reach, count, moments).masses_and_rest(self._checkpoint)
