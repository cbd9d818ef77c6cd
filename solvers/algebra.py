"""The values and exact derivatives of a graph of expressions, for all its rows at once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ruinopt.solvers.functions import Function
from ruinopt.solvers.graph import Affine, Node
from ruinopt.solvers.nonlinear import LARGEST_DERIVATIVE, Array

_DENSE = 10_000  # up to this many entries, dense products are quicker than SciPy's sparse ones


class _Partials(NamedTuple):
    """Each node's derivatives in its arguments, of shape (k,). None has a second derivative in b alone."""

    a: Array
    b: Array
    aa: Array
    ab: Array


class Algebra:
    """F(x) = W · u + `constants`, of shape (m,). Here u = (x, z) holds the n variables and the k nodes.

    A node is z = operation(a, b), where a and b are rows of A · u + a₀ and B · u + b₀ that use only earlier
    nodes. `auxiliary` maps some nodes to the columns of variables that stand for them wherever they are used.
    With `pattern=True` a derivative is positive wherever it can ever be other than zero.
    """

    def __init__(
        self, forms: Sequence[Affine], nodes: Sequence[Node], size: int, auxiliary: Mapping[int, int] = {}
    ) -> None:
        self.size = size
        self._place = size + np.arange(len(nodes))  # of each node in u
        self._place[list(auxiliary)] = list(auxiliary.values())
        self._w, self.constants = self._matrix(forms)
        self.linear_part, self.curved = self._w, np.zeros(len(forms), dtype=bool)
        if nodes:
            self.linear_part, self.curved = self._w[:, :size], np.diff(self._w[:, size:].indptr) > 0
            self._a, self._a0 = self._matrix([node.a for node in nodes])
            self._b, self._b0 = self._matrix([node.b for node in nodes])

        depths: list[int] = []
        groups: dict[tuple[int, Any], list[int]] = {}
        for j, (operation, a, b) in enumerate(nodes):
            depths.append(1 + max((depths[~term] for term in (*a.terms, *b.terms) if term < 0), default=0))
            groups.setdefault((depths[j], operation), []).append(j)
        self.depth = max(depths, default=0)
        # Nodes of one depth and operation are evaluated together.
        self._groups = [(*key, np.array(groups[key])) for key in sorted(groups, key=lambda key: key[0])]
        self._arguments = np.zeros((2, len(nodes)))
        self._z = np.zeros(len(nodes))
        self._cache: dict[bool, tuple[_Partials, Any, Any]] = {}

    def _matrix(self, forms: Sequence[Affine]) -> tuple[Any, Array]:
        terms = np.array([term for form in forms for term in form.terms], dtype=np.intp)
        terms[terms < 0] = self._place[~terms[terms < 0]]
        entries = np.array([entry for form in forms for entry in form.terms.values()], dtype=float)
        starts = np.cumsum([0, *(len(form.terms) for form in forms)])
        matrix = sparse.csr_array((entries, terms, starts), shape=(len(forms), self.size + len(self._place)))
        return matrix, np.array([form.constant for form in forms], dtype=float)

    def values(self, point: Array, *, tighten: bool = False) -> Array:
        """F at `point`, where derivatives are then taken. NaN marks a row that is not defined there.

        With `tighten`, the auxiliary variables in `point` are first set to the nodes that they stand for.
        """
        u, reached = np.concatenate([point, self._z]), 0
        self._cache.pop(False, None)
        with np.errstate(all="ignore"):
            for depth, operation, members in self._groups:
                if depth > reached:
                    self._arguments, reached = (
                        np.array([self._a @ u + self._a0, self._b @ u + self._b0]),
                        depth,
                    )
                a, b = self._arguments[:, members]
                if isinstance(operation, Function):
                    z = operation.at(a)
                else:
                    z = a * b if operation == "product" else np.maximum(a, b)
                u[self.size + members] = self._z[members] = np.where(np.isfinite(z), z, np.nan)
                if tighten:
                    u[self._place[members]] = np.where(self._place[members] < self.size, z, self._z[members])
        point[:] = u[: self.size]
        return self._w @ u + self.constants

    def jacobian(self, pattern: bool = False) -> Any:
        """∂F/∂x, sparse, of shape (m, n)."""
        if not self._groups:
            return _ones(self.linear_part) if pattern else self.linear_part
        return sparse.csr_array(self._operands[pattern][0] @ self._linearised(pattern)[2])

    def hessian(self, weights: Array, pattern: bool = False) -> Any:
        """∇²(weights · F) = Σ over nodes of adjoint · (z_aa ∇a ∇aᵀ + z_ab (∇a ∇bᵀ + ∇b ∇aᵀ)), as (n, n)."""
        (w, a, b), (partials, local, chain) = self._operands[pattern], self._linearised(pattern)
        adjoints = direct = (w.T @ weights)[self.size :]
        for _ in range(self.depth - 1):
            adjoints = direct + (local.T @ adjoints)[self.size :]
        of_a, of_b = a @ chain, b @ chain
        half = of_a.T @ (
            _rows_times(adjoints * partials.aa / 2, of_a) + _rows_times(adjoints * partials.ab, of_b)
        )
        return sparse.csr_array(half + half.T)

    @property
    def is_defined(self) -> bool:
        """Whether every node had a value at the last point."""
        return not np.isnan(self._z).any()

    @property
    def has_limited_domain(self) -> bool:
        return bool(np.isfinite(self._domains).any())

    def domain_gaps(self) -> tuple[Any, Array, Array]:
        """For the functions with a limited domain: ∇a, and the changes of a that would reach each end."""
        low, high = self._domains
        limited = np.isfinite(low) & np.isfinite(self._arguments[0])
        a = self._arguments[0, limited]
        return (
            self._a[limited] @ sparse.csr_array(self._linearised(False)[2]),
            low[limited] - a,
            high[limited] - a,
        )

    @cached_property
    def _domains(self) -> Array:
        domains = np.full((2, len(self._z)), [[-np.inf], [np.inf]])
        for _, operation, members in self._groups:
            if isinstance(operation, Function):
                domains[:, members] = np.array(operation.domain)[:, None]
        return domains

    @cached_property
    def _operands(self) -> dict[bool, list[Any]]:
        """W, A and B, by whether only their pattern is wanted."""
        matrices = [self._w, self._a, self._b]
        small = max(self._w.shape) * self._w.shape[1] <= _DENSE
        return {
            False: [each.toarray() if small else each for each in matrices],
            True: [*map(_ones, matrices)],
        }

    def _linearised(self, pattern: bool) -> tuple[_Partials, Any, Any]:
        """The nodes' partials, ∂z/∂u of shape (k, n + k), and the total derivative du/dx, (n + k, n)."""
        if pattern not in self._cache:
            (_, a, b), partials = self._operands[pattern], self._partials(pattern)
            local = _rows_times(partials.a, a) + _rows_times(partials.b, b)
            total = direct = local[:, : self.size]
            for _ in range(self.depth - 1):
                total = direct + local[:, self.size :] @ total
            if sparse.issparse(total):
                chain = sparse.vstack([sparse.eye_array(self.size, format="csr"), total], format="csr")
            else:
                chain = np.vstack([np.eye(self.size), total])
            self._cache[pattern] = partials, local, chain
        return self._cache[pattern]

    def _partials(self, pattern: bool) -> _Partials:
        table = np.zeros((4, len(self._z)))
        partials = _Partials(*table)
        with np.errstate(all="ignore"):
            for _, operation, members in self._groups:
                a, b = np.ones((2, len(members))) if pattern else self._arguments[:, members]
                if isinstance(operation, Function):
                    partials.a[members], partials.aa[members] = (
                        (1, 1) if pattern else operation.derivatives(a)
                    )
                elif operation == "product":
                    partials.a[members], partials.b[members], partials.ab[members] = b, a, 1
                else:  # at a kink, one of the two sides
                    partials.a[members], partials.b[members] = a >= b, (a < b) | pattern
        np.clip(np.nan_to_num(table, copy=False), -LARGEST_DERIVATIVE, LARGEST_DERIVATIVE, out=table)
        return partials


def _rows_times(factors: Array, matrix: Any) -> Any:
    if not sparse.issparse(matrix):
        return factors[:, None] * matrix
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    scaled = sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
    scaled.eliminate_zeros()
    return scaled


def _ones(matrix: Any) -> Any:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape, copy=True)
