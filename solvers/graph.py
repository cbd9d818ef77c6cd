"""Pyomo expressions as a graph: affine forms, joined by products, maxima and smooth functions."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import is_fixed, value
from pyomo.core.expr import numeric_expr as pyomo_nodes

from ruinopt.solvers.base import UnsupportedModel
from ruinopt.solvers.functions import FUNCTIONS, Function, power


class Affine:
    """constant + Σ coefficient · term. Term j ≥ 0 is the variable in column j, and term ~j is node j."""

    __slots__ = ("constant", "terms")

    def __init__(self, terms: dict[int, float] | None = None, constant: float = 0.0) -> None:
        self.terms, self.constant = terms or {}, constant

    def add(self, other: "Affine", weight: float = 1.0) -> "Affine":
        self.constant += weight * other.constant
        for term, coefficient in other.terms.items():
            self.terms[term] = self.terms.get(term, 0.0) + weight * coefficient
        return self

    def __neg__(self) -> "Affine":
        return Affine().add(self, -1.0)


class Node(NamedTuple):
    """function(a), a · b or max(a, b). "abs" is the maximum where b = −a."""

    operation: Function | Literal["product", "max", "abs"]
    a: Affine
    b: Affine


def _is_divisor(node: Any) -> bool:
    return node.__class__ in native_types and node != 0


class Graph:
    """Reads expressions, and numbers the variables and nodes that it meets. A node follows its arguments."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.columns: dict[int, int] = {}  # by the variable's id
        self.nodes: list[Node] = []
        self.may_change = False  # whether it has met a parameter, a fixed variable or a named expression

    def column(self, var: Any) -> int:
        column = self.columns.setdefault(id(var), len(self.variables))
        if column == len(self.variables):
            self.variables.append(var)
        return column

    def read(self, expressions: Sequence[Any]) -> list[Affine]:
        """Parameters and fixed variables count as the numbers that they hold now."""
        try:
            with np.errstate(all="ignore"):
                return [self._affine(expression) for expression in expressions]
        except RecursionError:
            raise UnsupportedModel(
                "An expression is nested too deeply. Give its inner parts variables and rows of their own."
            ) from None

    def _affine(self, expression: Any) -> Affine:
        total = Affine()
        self._add(expression, 1.0, total)
        if 0.0 in total.terms.values():
            total.terms = {term: coefficient for term, coefficient in total.terms.items() if coefficient}
        return total

    def _add(self, node: Any, weight: float, total: Affine) -> None:
        if node.__class__ in native_types:
            total.constant += weight * node
        elif node.is_variable_type() and not node.fixed:
            column = self.column(node)
            total.terms[column] = total.terms.get(column, 0.0) + weight
        elif not node.is_expression_type():
            total.constant += weight * value(node)
            self.may_change = True
        elif isinstance(node, pyomo_nodes.SumExpression) or node.is_named_expression_type():
            self.may_change |= node.is_named_expression_type()
            for part in node.args:
                self._add(part, weight, total)
        elif isinstance(node, pyomo_nodes.ProductExpression) and node.args[0].__class__ in native_types:
            self._add(node.args[1], weight * node.args[0], total)
        elif isinstance(node, pyomo_nodes.DivisionExpression) and _is_divisor(node.args[1]):
            self._add(node.args[0], weight / node.args[1], total)
        elif isinstance(node, pyomo_nodes.NegationExpression):
            self._add(node.args[0], -weight, total)
        else:
            total.add(self._operation(node), weight)

    def _operation(self, node: Any) -> Affine:
        if isinstance(node, pyomo_nodes.ProductExpression):
            return self._product(*map(self._affine, node.args))
        if isinstance(node, pyomo_nodes.DivisionExpression):
            top, bottom = map(self._affine, node.args)
            return self._product(top, self._apply(power(-1.0), bottom))
        if isinstance(node, pyomo_nodes.PowExpression):
            return self._power(*map(self._affine, node.args))
        if isinstance(node, pyomo_nodes.MaxExpression):
            return self._maximum([self._affine(part) for part in node.args])
        if isinstance(node, pyomo_nodes.MinExpression):
            return -self._maximum([-self._affine(part) for part in node.args])
        if isinstance(node, pyomo_nodes.AbsExpression):
            a = self._affine(node.args[0])
            return self._node("abs", a, -a) if a.terms else Affine(constant=abs(a.constant))
        if isinstance(node, pyomo_nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return self._apply(FUNCTIONS[node.getname()], self._affine(node.args[0]))
        self.may_change = True
        if isinstance(node, pyomo_nodes.Expr_ifExpression):
            condition, then, otherwise = node.args
            if is_fixed(condition):
                return self._affine(then if value(condition) else otherwise)
        if not node.is_fixed():
            raise UnsupportedModel(f"{node.getname()} of a variable is not supported. Use smooth functions.")
        return Affine(constant=value(node))

    def _node(self, operation: Any, a: Affine, b: Affine) -> Affine:
        self.nodes.append(Node(operation, a, b))
        return Affine({~(len(self.nodes) - 1): 1.0})

    def _apply(self, function: Function, a: Affine) -> Affine:
        if a.terms:
            return self._node(function, a, Affine())
        return Affine(constant=float(function.at(np.array(a.constant))))

    def _product(self, a: Affine, b: Affine) -> Affine:
        if a.terms and b.terms:
            return self._node("product", a, b)
        return Affine().add(a, b.constant) if a.terms else Affine().add(b, a.constant)

    def _power(self, base: Affine, exponent: Affine) -> Affine:
        if exponent.terms:
            logarithm = self._apply(FUNCTIONS["log"], base)
            if not math.isfinite(logarithm.constant):
                raise UnsupportedModel(
                    f"{base.constant:g} is raised to a variable power. Make the base positive."
                )
            return self._apply(FUNCTIONS["exp"], self._product(exponent, logarithm))
        if exponent.constant in (0, 1):
            return base if exponent.constant else Affine(constant=1.0)
        return self._apply(power(float(exponent.constant)), base)

    def _maximum(self, parts: list[Affine]) -> Affine:
        if len(parts) == 1:
            return parts[0]
        a, b = self._maximum(parts[: len(parts) // 2]), self._maximum(parts[len(parts) // 2 :])
        return self._node("max", a, b) if a.terms or b.terms else Affine(constant=max(a.constant, b.constant))
