"""The variables that a solver sees: those of a model that can move, merged where equal, and scaled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ruinopt.solvers.flat import FlatModel
from ruinopt.solvers.nonlinear import Array


class Unknowns:
    """The map from a solver's x, of shape (n,), to a flat model's point: `expansion` · x + `offset`.

    `scales` has the typical size of each of the model's variables. `within`, of shape (2, size), narrows
    their bounds. `members` is the pattern of `expansion`.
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
        members = sparse.csr_array((np.ones(flat.size), (np.arange(flat.size), group)), (flat.size, count))
        self.members = members[:, np.flatnonzero(free)]
        self.expansion = (self.members @ sparse.diags_array(scale[free])).tocsr()
        self.offset = np.where(free, 0.0, start)[group]
        self.start, self.lower, self.upper = ((each / scale)[free] for each in (start, low, high))

    def point(self, x: Array) -> Array:
        return self.expansion @ x + self.offset


def _equal_groups(flat: FlatModel) -> tuple[int, Any]:
    """The groups of variables that cycles of rows x ≤ y force to be equal.

    Merging them is quicker than equality rows, and cannot leave the solver with dependent ones.
    """
    matrix = flat.algebra.linear_part[1:]
    count = matrix.shape[0]
    pairs = flat.linear[:count] & (np.diff(matrix.indptr) == 2) & (matrix.sum(axis=1) == 0)
    pairs &= np.diff(matrix[:, len(flat.variables) :].indptr) == 0  # an auxiliary variable moves alone
    constants = flat.algebra.constants[1:]
    below, above = flat.row_upper[:count] == constants, flat.row_lower[:count] == constants
    first = matrix.indptr[:-1]
    arcs = []
    for rows, sign in ((pairs & below, 1), (pairs & above, -1)):
        ends = np.stack([matrix.indices[first[rows]], matrix.indices[first[rows] + 1]])
        arcs.append(np.where(sign * matrix.data[first[rows]] > 0, ends, ends[::-1]))
    tails, heads = np.concatenate(arcs, axis=1)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(flat.size, flat.size))
    return connected_components(graph, connection="strong")


def _medians(entries: Array, group: NDArray[np.intp]) -> Array:
    sizes = np.bincount(group)
    return entries[np.lexsort((entries, group))][np.cumsum(sizes) - 1 - sizes // 2]
