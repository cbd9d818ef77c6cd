"""A claim law's integrals, tabulated for the millions of look-ups that a grid of cells needs."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ruinopt.discretize.dynamics import Array


class Integrals(Protocol):
    """The repeated integrals of a claim's survival function S: `first`′ = S and `second`′ = `first`."""

    def first(self, y: Array) -> Array: ...

    def second(self, y: Array) -> Array: ...


_FEW = 600  # points, for which a binary search is quicker than the buckets
_DROPPED = 43  # of a float's 52 fraction bits, which leaves 512 buckets in each doubling
_MOST_BUCKETS = 2**15  # a table that spans few doublings, as a sample's does, has finer ones


def _bucket(y: Array, dropped: int = _DROPPED) -> NDArray[np.int64]:
    return y.view(np.int64) >> dropped


def on_buckets(nodes: Array) -> Array:
    """Each node moved down, by at most 0.2%, to where a `CubicTable` finds it quickest."""
    return (_bucket(nodes) << _DROPPED).view(np.float64)


class CubicTable:
    """`Integrals` by Hermite interpolation, at one cost for any law. It is exact between atoms.

    It also has a third integral, counted from the far end if the tail is `light`, to keep its digits.
    """

    def __init__(self, exact: Integrals, nodes: Array, light: bool) -> None:
        self._nodes = nodes
        value, slope, width = exact.second(nodes), exact.first(nodes), np.diff(nodes)
        chord = np.diff(value) / width
        square = (3 * chord - 2 * slope[:-1] - slope[1:]) / width
        cube = (slope[:-1] + slope[1:] - 2 * chord) / width**2
        areas = width * ((value[:-1] + value[1:]) / 2 - width * np.diff(slope) / 12)
        self._third = -np.r_[np.cumsum(areas[::-1])[::-1], 0] if light else np.r_[0, np.cumsum(areas)]
        self._terms = np.array([nodes, *(np.append(term, 0) for term in (slope[:-1], square, cube)), value])
        # The leading bits of a float number its bucket, so most pieces are found without a search.
        self._dropped = _DROPPED - max(int(np.log2(_MOST_BUCKETS / (np.ptp(_bucket(nodes[1:])) + 512))), 0)
        lowest, highest = _bucket(nodes[[1, -1]], self._dropped).tolist()
        self._first_bucket = lowest - 1
        starts = (np.arange(lowest - 1, highest + 3) << self._dropped).view(np.float64)
        pieces = nodes.searchsorted(starts[:-1], "right") - 1
        self._piece_of_bucket = np.where(np.append(nodes, np.inf)[pieces + 1] >= starts[1:], pieces, -1)

    def _locate(self, y: Array) -> NDArray[np.intp]:
        if y.size < _FEW:
            return self._nodes.searchsorted(y, "right") - 1
        piece = self._piece_of_bucket.take(_bucket(y, self._dropped) - self._first_bucket, mode="clip")
        if (shared := piece < 0).any():
            piece[shared] = self._nodes.searchsorted(y[shared], "right") - 1
        return piece

    def first(self, y: Array) -> Array:
        y = np.minimum(y, self._nodes[-1])
        node, slope, square, cube = self._terms[:-1].take(self._locate(y), axis=1, mode="clip")
        past = y - node
        return slope + past * (2 * square + 3 * past * cube)

    def second(self, y: Array) -> Array:
        node, slope, square, cube, value = self._terms.take(self._locate(y), axis=1, mode="clip")
        past = y - node
        for term in (square, slope, value):
            cube *= past
            cube += term
        return cube

    def second_and_third(self, y: Array) -> tuple[Array, Array]:
        piece = self._locate(y)
        node, slope, square, cube, value = self._terms.take(piece, axis=1, mode="clip")
        past = y - node
        # In place, because this is the innermost loop of every optimisation.
        cube *= past
        third = cube * (1 / 4)
        for term, weight in ((square, 1 / 3), (slope, 1 / 2)):
            third += term * weight
            third *= past
            cube += term
            cube *= past
        third += value
        third *= past
        third += self._third.take(piece, mode="clip")
        return cube + value, third
