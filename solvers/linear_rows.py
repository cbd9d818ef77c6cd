"""Linear rows, each read once. A linked solve passes over the same few hundred of them some twenty times."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import identify_variables

from ruinopt.solvers.base import UnsupportedModel
from ruinopt.solvers.graph import Affine, Graph

Limits = tuple[float | None, float | None]


class LinearRow(NamedTuple):
    """limits[0] ≤ constant + Σ coefficient · variable ≤ limits[1]."""

    variables: list[Any]
    coefficients: list[float]
    constant: float
    limits: Limits

    def value_size_and_limits(self) -> tuple[float, float, float, float]:
        """At the variables' present values. The size is Σ |term|, and a missing limit is infinite."""
        value, size, (low, high) = self.constant, 0.0, self.limits
        for coefficient, var in zip(self.coefficients, self.variables, strict=True):
            term = coefficient * (var.value or 0.0)
            value, size = value + term, size + abs(term)
        return value, size, -math.inf if low is None else low, math.inf if high is None else high


# Pyomo's expressions are immutable, so a reading stands for as long as its row keeps the same one.
_READ: WeakKeyDictionary[Any, tuple[Any, LinearRow | None]] = WeakKeyDictionary()


def linear_row(row: Any) -> LinearRow | None:
    """None unless the row is linear, with plain numbers and free variables alone."""
    expression, found = _READ.get(row, (None, None))
    if expression is not row.expr:
        _READ[row] = row.expr, (found := _read(row))
    for var in found.variables if found else ():
        if var.fixed:
            return None
    return found


def _read(row: Any) -> LinearRow | None:
    graph = Graph()
    try:
        low, body, high = row.to_bounded_expression()
        [form] = graph.read([body])
    except (UnsupportedModel, ArithmeticError, TypeError, ValueError):
        return None  # `refuse_unsupported` says what is wrong with it
    limits = [limit for limit in (low, high) if limit is not None]
    if graph.nodes or graph.may_change or len(form.terms) < len(graph.variables):
        return None
    numbers = [*limits, form.constant, *form.terms.values()]
    if not all(number.__class__ in native_types and math.isfinite(number) for number in numbers):
        return None
    return LinearRow(
        [graph.variables[term] for term in form.terms], [*form.terms.values()], form.constant, (low, high)
    )


def variables_in(row: Any) -> Iterable[Any]:
    return linear.variables if (linear := linear_row(row)) else identify_variables(row.body)


def read_rows(graph: Graph, rows: Sequence[Any]) -> tuple[list[Affine], list[Limits]]:
    """Each row's body in the graph's terms, and its limits."""
    forms, limits = [], []
    for row in rows:
        if linear := linear_row(row):
            terms = dict(zip(map(graph.column, linear.variables), linear.coefficients, strict=True))
            forms.append(Affine(terms, linear.constant))
            limits.append(linear.limits)
        else:
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            forms += graph.read([body])
            limits.append((low, high))
    return forms, limits
