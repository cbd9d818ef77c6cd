"""Whether a Pyomo model's rows hold at the values that its variables have now."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ruinopt.solvers.algebra import Algebra
from ruinopt.solvers.nonlinear import Array


def values_and_sizes(expressions: Sequence[Any]) -> tuple[Array, Array]:
    """The value of each expression, and the size of its terms."""
    places: dict[int, int] = {}
    variables: list[Any] = []

    def place(var: Any) -> int:
        if id(var) not in places:
            places[id(var)] = len(variables)
            variables.append(var)
        return places[id(var)]

    algebra = Algebra(expressions, place)
    point = np.array([var.value or 0.0 for var in variables], dtype=float)
    return algebra.values(point), abs(algebra.jacobian(len(point)).tocsr()) @ np.abs(point)


def relative_slacks(rows: Sequence[Any]) -> Array:
    """Each row's slack over the size of its terms: negative where it is broken."""
    values, sizes = values_and_sizes([row.body for row in rows])
    low = np.array([-np.inf if row.lb is None else row.lb for row in rows], dtype=float)
    high = np.array([np.inf if row.ub is None else row.ub for row in rows], dtype=float)
    limits = np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(axis=0, initial=0)
    sizes = np.maximum(limits, sizes)
    slacks = np.minimum(values - low, high - values) / np.where(sizes > 0, sizes, 1.0)
    return np.where(np.isnan(slacks), -np.inf, slacks)
