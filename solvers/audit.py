"""Whether a Pyomo model's rows hold at the values that its variables have now."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ruinopt.solvers.algebra import Algebra
from ruinopt.solvers.flat import limits_of
from ruinopt.solvers.graph import Affine, Graph
from ruinopt.solvers.linear_rows import linear_row, read_rows
from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.triplets import Triplets, summed


def values_and_sizes(expressions: Sequence[Any]) -> tuple[Array, Array]:
    """Each expression's value F, NaN where it has none, and the size of its terms, Σ |∂F/∂x| · |x|."""
    graph = Graph()
    return _evaluated(graph, graph.read(expressions))


def _evaluated(graph: Graph, forms: list[Affine]) -> tuple[Array, Array]:
    point = np.array([var.value or 0.0 for var in graph.variables], dtype=float)
    algebra = Algebra(forms, graph.nodes, len(point))
    values, (data, row, col) = algebra.values(point), Triplets.of(algebra.jacobian())
    return values, summed(row, np.abs(data * point[col]), len(forms))


def slacks_and_sizes(rows: Sequence[Any]) -> tuple[Array, Array]:
    """Each row's distance from its nearer limit, and the size of its terms and limits.

    A slack is negative where the row is broken, and −∞ where it has no value.
    """
    read = [linear_row(row) for row in rows]
    table = np.array([each.value_size_and_limits() if each else (0.0,) * 4 for each in read]).reshape(-1, 4).T
    if others := [place for place, each in enumerate(read) if not each]:
        graph = Graph()
        forms, pairs = read_rows(graph, [rows[place] for place in others])
        table[:2, others], table[2:, others] = _evaluated(graph, forms), limits_of(pairs)
    values, sizes, limits = table[0], table[1], table[2:]
    slacks = np.minimum(values - limits[0], limits[1] - values)
    sizes = np.fmax(np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(axis=0), sizes)
    return np.where(np.isnan(slacks), -np.inf, slacks), sizes


def relative_slacks(rows: Sequence[Any]) -> Array:
    """Each row's slack over the size of its terms: negative where it is broken."""
    slacks, sizes = slacks_and_sizes(rows)
    return slacks / np.where(sizes > 0, sizes, 1.0)
