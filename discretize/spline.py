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
# A knot outside the range continues the two inside it, so the row is exact at either end.
_FIRST = np.array([[0, 2, -1, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_ENDS = (np.eye(4), _FIRST, _FIRST[::-1, ::-1])
# By the kind of interval, its number modulo 4, the order of the derivative, the power of t and the slot.
_WEIGHTS = np.array(
    [
        [
            [
                np.roll(np.linalg.matrix_power(_DERIVATIVE, order) @ _BASIS @ end, turn - 1, 1)
                for order in range(3)
            ]
            for turn in range(4)
        ]
        for end in _ENDS
    ]
)


class SplineRows:
    """`rows_at(cells, controls)` takes controls of shape (cells, knots, axes), each in [0, its length].

    It returns (cells, knots, columns), and may leave out columns on the right that are zero. Along each
    axis, knot k is kept in slot k modulo 4, so a move to the next interval needs only one new knot in four.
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
        self._slots = np.array(list(product(range(4), repeat=len(lengths))))
        self._table = np.zeros((shape[0], len(self._slots), shape[1]))
        self._knots = np.full((shape[0], *self._slots.shape), -1)  # which one each slot holds
        self._place = np.empty(0)  # of the present controls on the lattice, once the table holds their knots
        self._weights: dict[tuple[int, ...], Array] = {}

    def move(self, controls: Array) -> None:
        """Make these controls, of shape (cells, axes), the present ones."""
        place = np.clip(controls / self._lengths, 0, 1) * self._intervals
        if np.array_equal(place, self._place):
            return
        self._place, corner = np.empty(0), np.minimum(place.astype(int), self._intervals - 1)
        lowest = corner[:, None] - 1
        self._fill(np.clip(lowest + (self._slots - lowest) % 4, 0, self._intervals))

        basis = _WEIGHTS[(corner == 0) + 2 * (corner == self._intervals - 1), corner % 4]
        powers = (place - corner)[..., None] ** np.arange(4)
        per_unit = (self._intervals / self._lengths)[:, None, None] ** np.arange(3)[:, None]
        self._along_axes = np.einsum("cap,caops->caos", powers, basis) * per_unit
        self._place, self._weights = place, {}

    def _fill(self, knots: Array) -> None:
        """Work out the rows of those among these knots, (cells, slots, axes), that the table lacks."""
        lacking = (knots != self._knots).any(axis=-1)
        if not lacking.any():
            return
        # The knots of one cell share their look-ups, which pays for a call of its own if many cells lack all.
        whole = lacking.all(axis=1)
        whole &= whole.sum() >= BLOCK
        cells, slots = (lacking & ~whole[:, None]).nonzero()
        self._work_out(knots, cells, slots[:, None])
        self._work_out(knots, whole.nonzero()[0], lacking[whole].nonzero()[1].reshape(-1, len(self._slots)))

    def _work_out(self, knots: Array, cells: Cells, slots: Cells) -> None:
        """Fill the slots that are listed for each of these cells."""
        size = max(max(2 * BLOCK, _BATCH // self._table.shape[-1]) // slots.shape[1], 1)
        for start in range(0, len(cells), size):
            at = cells[start : start + size, None], slots[start : start + size]
            found = self._rows_at(at[0][:, 0], knots[at] / self._intervals * self._lengths)
            self._table[*at, : found.shape[-1]] = found
            self._knots[at] = knots[at]

    def weights(self, *axes: int) -> Array:
        """The weight of each slot in a row, differentiated once in each axis listed."""
        if axes not in self._weights:
            each = (self._along_axes[:, axis, axes.count(axis)] for axis in range(len(self._lengths)))
            self._weights[axes] = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), each)
        return self._weights[axes]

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
