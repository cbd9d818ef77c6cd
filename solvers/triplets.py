"""Sparse matrices as lists of entries, for the derivatives that a solver asks for in every iteration.

They are small, and one operation of SciPy's on them takes longer than all the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ruinopt.solvers.nonlinear import Array, Pattern

Indices = NDArray[np.intp]

_MOST_TERMS = 1_000_000  # a product with more terms than this is quicker as a dense one


class Triplets(NamedTuple):
    """Entries at the same place add up. A zero is kept, so that it marks its place in a pattern."""

    data: Array
    row: Indices
    col: Indices

    @classmethod
    def of(cls, matrix: Any) -> "Triplets":
        """From one of SciPy's sparse matrices."""
        if matrix.format == "csr":
            row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            return cls(matrix.data, row, matrix.indices.astype(np.intp))
        matrix = matrix.tocoo()
        return cls(matrix.data, matrix.row, matrix.col)

    @classmethod
    def total(cls, terms: Sequence["Triplets"]) -> "Triplets":
        if len(terms) == 1:
            return terms[0]
        return cls(*map(np.concatenate, zip(_EMPTY, *terms, strict=True)))

    def where(self, kept: Any) -> "Triplets":
        return Triplets(self.data[kept], self.row[kept], self.col[kept])

    def transposed(self) -> "Triplets":
        return Triplets(self.data, self.col, self.row)

    def times(self, vector: Any, rows: int) -> Array:
        return summed(self.row, self.data * vector[self.col], rows)

    def largest_in_rows(self, rows: int) -> Array:
        """The largest absolute entry of each."""
        largest = np.zeros(rows)
        with np.errstate(invalid="ignore"):
            np.maximum.at(largest, self.row, np.abs(self.data))
        return largest

    def product(self, other: "Triplets", inner: int) -> "Triplets":
        """The matrix product, where this has `inner` columns and the other as many rows."""
        counts = np.bincount(self.col, minlength=inner)
        repeats = counts[other.row]
        if repeats.sum() > _MOST_TERMS:
            return self._dense_product(other, inner)
        # Each of the other's entries meets the run of ours whose column is its row.
        theirs = np.repeat(np.arange(len(repeats)), repeats)
        shifts = np.cumsum(counts)[other.row] - np.cumsum(repeats)
        ours = np.argsort(self.col, kind="stable")[np.arange(len(theirs)) + shifts[theirs]]
        return Triplets(self.data[ours] * other.data[theirs], self.row[ours], other.col[theirs])

    def _dense_product(self, other: "Triplets", inner: int) -> "Triplets":
        ours = self.where(np.isin(self.col, other.row))
        (rows, row), (cols, col) = (np.unique(each, return_inverse=True) for each in (ours.row, other.col))
        right = other._replace(col=col).matrix((inner, len(cols))).toarray()
        found = ours._replace(row=row).matrix((len(rows), inner)) @ right
        return Triplets(found.ravel(), np.repeat(rows, len(cols)), np.tile(cols, len(rows)))

    def matrix(self, shape: tuple[int, int]) -> Any:
        return sparse.csr_array((self.data, (self.row, self.col)), shape=shape)


_EMPTY = Triplets(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))


def summed(places: Indices, terms: Any, count: int) -> Array:
    """The sum of the terms at each of `count` places."""
    return np.bincount(places, terms, count).astype(float, copy=False)


class Assembly:
    """Adds up entries at the fixed places of a solver's matrix, which has `columns` columns.

    `moved(row, col)` gives each entry's factor, row and column there, or a negative column to leave it out.
    `widest` has an entry wherever one can ever be other than zero.
    """

    def __init__(self, widest: Triplets, moved: Callable[[Indices, Indices], Triplets], columns: int) -> None:
        self._moved, self._columns = moved, max(columns, 1)
        factors, keys = self._keyed(widest)
        self._keys = np.sort(keys[keys >= 0])
        self._keys = self._keys[np.diff(self._keys, prepend=-1) > 0]
        self.pattern: Pattern = np.divmod(self._keys, self._columns)
        self._route(widest, factors, keys)

    def of(self, entries: Triplets) -> Array:
        if not (np.array_equal(entries.row, self._last.row) and np.array_equal(entries.col, self._last.col)):
            self._route(entries, *self._keyed(entries))
        return summed(self._places, entries.data * self._factors, len(self._keys) + 1)[:-1]

    def _keyed(self, entries: Triplets) -> tuple[Array, Indices]:
        factors, row, col = self._moved(entries.row, entries.col)
        return factors, np.where(col < 0, -1, row * self._columns + col)

    def _route(self, entries: Triplets, factors: Array, keys: Indices) -> None:
        """What has no place goes to a spare one at the end."""
        places = self._keys.searchsorted(keys)
        self._places = np.where(np.append(self._keys, -2)[places] == keys, places, len(self._keys))
        self._last, self._factors = entries, factors
