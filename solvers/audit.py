"""Whether a Pyomo model's rows hold at the values that its variables have now."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ruinopt.solvers.algebra import Algebra
from ruinopt.solvers.flat import limits_of
from ruinopt.solvers.graph import Graph
from ruinopt.solvers.nonlinear import Array


def values_and_sizes(expressions: Sequence[Any]) -> tuple[Array, Array]:
    """Each expression's value F, NaN where it has none, and the size of its terms, Σ |∂F/∂x| · |x|."""
    if not len(expressions):
        return np.empty(0), np.empty(0)
    graph = Graph()
    forms = graph.read(expressions)
    point = np.array([var.value or 0.0 for var in graph.variables], dtype=float)
    algebra = Algebra(forms, graph.nodes, len(point))
    return algebra.values(point), abs(algebra.jacobian()) @ np.abs(point)


def slacks_and_sizes(rows: Sequence[Any]) -> tuple[Array, Array]:
    """Each row's distance from its nearer limit, and the size of its terms and limits.

    A slack is negative where the row is broken, and −∞ where it has no value.
    """
    relations = [row.to_bounded_expression(evaluate_bounds=True) for row in rows]
    values, sizes = values_and_sizes([body for _, body, _ in relations])
    limits = limits_of([(low, high) for low, _, high in relations])
    slacks = np.minimum(values - limits[0], limits[1] - values)
    sizes = np.fmax(np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(axis=0), sizes)
    return np.where(np.isnan(slacks), -np.inf, slacks), sizes


def relative_slacks(rows: Sequence[Any]) -> Array:
    """Each row's slack over the size of its terms: negative where it is broken."""
    slacks, sizes = slacks_and_sizes(rows)
    return slacks / np.where(sizes > 0, sizes, 1.0)
