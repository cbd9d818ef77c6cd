"""The variables that a solver sees: those of a model that can move, merged where equal, and scaled."""

from typing import Any

import numpy as np
from scipy import sparse

from ruinopt.solvers.flat import FlatModel
from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.triplets import Indices, Triplets


class Unknowns:
    """The map from a solver's x, of shape (n,), to a flat model's point: `factors` · x[`places`] + `offset`.

    `scales` has the typical size of each of the model's variables. `within`, of shape (2, size), narrows
    their bounds. A variable that cannot move has the place −1 and the factor 0.
    """

    def __init__(self, flat: FlatModel, start: Array, scales: Array, within: Array) -> None:
        self.scales = scales
        count, group = _equal_groups(flat)

        def gather(reduce: Any, entries: Array, empty: float) -> Array:
            gathered = np.full(count, empty)
            reduce.at(gathered, group, entries)
            return gathered

        low, high = gather(np.maximum, flat.bounds[0], -np.inf), gather(np.minimum, flat.bounds[1], np.inf)
        low, high = (
            np.clip(gather(np.minimum, within[0], np.inf), low, high),
            np.clip(gather(np.maximum, within[1], -np.inf), low, high),
        )
        start = np.clip(_medians(start, group), low, high)
        free = (low < high) & (np.bincount(group, flat.is_output, count) == 0)
        scale = _medians(scales, group)
        self.places = np.where(free, np.cumsum(free) - 1, -1)[group]
        self.factors = np.where(free, scale, 0.0)[group]
        self.offset = np.where(free, 0.0, start)[group]
        self.start, self.lower, self.upper = ((each / scale)[free] for each in (start, low, high))

    def point(self, x: Array) -> Array:
        return self.factors * np.append(x, 0.0)[self.places] + self.offset

    def of_jacobian(self, row: Indices, col: Indices) -> Triplets:
        """The factor and the place, in x, of each first derivative in the model's variables."""
        return Triplets(self.factors[col], row, self.places[col])

    def of_hessian(self, row: Indices, col: Indices) -> Triplets:
        """The same for second ones, in the lower triangle. One between merged variables counts twice."""
        one, other = self.places[row], self.places[col]
        factors = self.factors[row] * self.factors[col] * (1 + ((one == other) & (row != col)))
        return Triplets(factors, np.maximum(one, other), np.minimum(one, other))


def _equal_groups(flat: FlatModel) -> tuple[int, Any]:
    """The groups of variables that cycles of rows x ≤ y force to be equal.

    Merging them is quicker than equality rows, and cannot leave the solver with dependent ones.
    """
    matrix, constants = flat.algebra.linear_part, flat.algebra.constants[1:]
    count, terms = len(constants), Triplets.of(matrix)
    first, sizes = matrix.indptr[1:-1], np.diff(matrix.indptr)[1:]
    pairs = flat.linear[:count] & (sizes == 2) & (terms.times(np.ones(flat.size), 1 + count)[1:] == 0)
    auxiliary = np.arange(flat.size) >= len(flat.variables)  # which moves alone
    pairs &= np.bincount(terms.row[auxiliary[terms.col]], minlength=1 + count)[1:] == 0
    below, above = flat.row_upper[:count] == constants, flat.row_lower[:count] == constants
    if not (pairs & (below | above)).any():
        return flat.size, np.arange(flat.size)
    from scipy.sparse.csgraph import connected_components

    arcs = []
    for rows, sign in ((pairs & below, 1), (pairs & above, -1)):
        ends = np.stack([matrix.indices[first[rows]], matrix.indices[first[rows] + 1]])
        arcs.append(np.where(sign * matrix.data[first[rows]] > 0, ends, ends[::-1]))
    tails, heads = np.concatenate(arcs, axis=1)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(flat.size, flat.size))
    return connected_components(graph, connection="strong")


def _medians(entries: Array, group: Indices) -> Array:
    sizes = np.bincount(group)
    return entries[np.lexsort((entries, group))][np.cumsum(sizes) - 1 - sizes // 2]
