"""Rows made twice differentiable in their controls, whatever the claim law.

A row is replaced by the cubic B-spline through its values on a lattice of controls. That needs no
calculus for a new control, rounds off the kinks of a sample, and keeps the scheme monotone, because
it only mixes true rows. Knots are worked out when a control first comes near them.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np

from ruinopt.discretize.cells import BLOCK
from ruinopt.discretize.dynamics import Array, Cells

# Coefficients of 1, t, t², t³ in the weights of the four knots around t in [0, 1].
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_BATCH = 50_000  # coefficients worked out together, where rows are too short to hide the overhead
_DERIVATIVE = np.diag([1.0, 2.0, 3.0], 1)


class SplineRows:
    """`rows_at(cells, controls)` takes controls of shape (cells, knots, axes), each in [0, its length].

    It returns (cells, knots, columns), and may leave out columns on the right that are zero.
    """

    def __init__(
        self,
        rows_at: Callable[[Cells, Array], Array],
        shape: tuple[int, int],
        lengths: Array,
        spacing: float | Array,
    ) -> None:
        self._rows_at = rows_at
        self._intervals = np.maximum(np.ceil(lengths / spacing), 8).astype(int)
        self._lengths = lengths
        self._offsets = np.array(list(product(range(-1, 3), repeat=len(lengths))))
        self._table = np.zeros((shape[0], len(self._offsets), shape[1]))
        self._corner = np.full((shape[0], len(lengths)), -1)

    def move(self, controls: Array) -> None:
        """Make these controls, of shape (cells, axes), the present ones."""
        place = np.clip(controls / self._lengths, 0, 1) * self._intervals
        corner = np.minimum(place.astype(int), self._intervals - 1)
        stale = np.flatnonzero((corner != self._corner).any(axis=1))
        size = max(2, 2 * BLOCK // len(self._offsets), _BATCH // self._table[0].size)
        for start in range(0, len(stale), size):
            cells = stale[start : start + size]
            knots = np.clip((corner[cells, None] + self._offsets) / self._intervals, 0, 1) * self._lengths
            found = self._rows_at(cells, knots)
            self._table[cells, :, : found.shape[-1]] = found
            self._corner[cells] = corner[cells]

        powers = (place - corner)[..., None] ** np.arange(4)
        per_unit = (self._intervals / self._lengths)[:, None]
        self._weights = [
            powers @ np.linalg.matrix_power(_DERIVATIVE, order) @ _BASIS * per_unit**order
            for order in range(3)
        ]
        # A knot outside the range continues the two inside it, so the row is exact at either end.
        for weights in self._weights:
            for end, (outside, edge, inner) in ((0, (0, 1, 2)), (self._intervals - 1, (3, 2, 1))):
                ghost = weights[..., outside] * (corner == end)
                weights[..., outside] -= ghost
                weights[..., edge] += 2 * ghost
                weights[..., inner] -= ghost

    def weights(self, *axes: int) -> Array:
        """The weight of each knot in a row, differentiated once in each axis listed."""
        each = (self._weights[axes.count(axis)][:, axis] for axis in range(len(self._lengths)))
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), each)

    def rows(self, *axes: int, columns: slice = slice(None)) -> Array:
        return (self.weights(*axes)[:, None] @ self._table[:, :, columns])[:, 0]

    def times(self, vector: Array) -> Callable[..., Array]:
        """The rows times a vector, as a function of the axes in which they are differentiated."""
        at_knots = self._table @ vector
        return lambda *axes: (self.weights(*axes) * at_knots).sum(axis=1)


class SummedRows:
    """A constant plus splines in separate groups of the axes, so that their knots only add up."""

    def __init__(self, constant: Array, parts: list[tuple[SplineRows, slice]]) -> None:
        self._constant, self._parts = constant, parts
        self._owner = {
            axis: (place, axis - own.start)
            for place, (_, own) in enumerate(parts)
            for axis in range(own.start, own.stop)
        }

    def move(self, controls: Array) -> None:
        for spline, own in self._parts:
            spline.move(controls[:, own])

    def rows(self, *axes: int, columns: slice = slice(None)) -> Array:
        terms = [partial(spline.rows, columns=columns) for spline, _ in self._parts]
        return self._derivative(self._constant[:, columns], terms, *axes)

    def times(self, vector: Array) -> Callable[..., Array]:
        return partial(
            self._derivative, self._constant @ vector, [spline.times(vector) for spline, _ in self._parts]
        )

    def _derivative(self, constant: Array, terms: Sequence[Callable[..., Array]], *axes: int) -> Array:
        if not axes:
            return sum((term() for term in terms), constant)
        places, within = zip(*(self._owner[axis] for axis in axes), strict=True)
        return terms[places[0]](*within) if len(set(places)) == 1 else np.zeros_like(constant)
