"""A program as it stands when it is solved: checked, convex by CVXPY's rules, and frozen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, Zero

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing import convexity, supported
from ruinopt.models.risk_bearing.constraints import SHIPPED
from ruinopt.models.risk_bearing.expressions import atom, nodes, value, without_parameters
from ruinopt.models.risk_bearing.keys import RiskBearingKeys
from ruinopt.models.risk_bearing.quantities import Quantities


@dataclass(frozen=True)
class Relation:
    """A user's row as `excess <= 0` or `excess == 0`, the form that can be relaxed and priced."""

    source: Any  # the CVXPY constraint that the user holds
    written: Any  # its left side less its right
    sides: tuple[Any, ...]  # of the convex form, from which its size is judged
    excess: Any  # convex, and of the same sign as `written`
    equality: bool
    tangent: bool = False  # `excess` equals `written` only to first order, where the row binds

    def row(self) -> Any:
        """The convex form as a CVXPY constraint, in the user's units."""
        return self.excess == 0 if self.equality else self.excess <= 0

    def slack(self) -> float:
        return 0.0 if self.equality else -float(np.max(value(self.written), initial=-np.inf))

    def breach(self, excess: Array) -> Array:
        """By how much each entry is broken, at these values of the excess."""
        return np.abs(excess) if self.equality else np.maximum(excess, 0)

    def save_dual(self, dual: Array) -> None:
        """Leave the multiplier in the user's constraint, in CVXPY's own convention."""
        first, *others = self.source.dual_variables
        first.save_value(np.reshape(dual, first.shape)[()])
        if others:  # for ‖x‖ ≤ t with the multiplier μ, the dual of x is −μ·x / ‖x‖
            x, axis = value(self.source.args[1]), self.source.axis
            axis = axis if x.ndim > 1 else None
            norm = np.sqrt(np.sum(x**2, axis=axis, keepdims=True))
            others[0].save_value(-np.reshape(dual, norm.shape) * x / np.where(norm > 0, norm, 1))


@dataclass(frozen=True)
class Formulation:
    """Minimise `cost` subject to `rows` and 0 ≤ indemnity ≤ loss."""

    keys: RiskBearingKeys
    quantities: Quantities
    cost: Any  # `sign` times the objective
    sign: int  # 1 to minimise the objective, and −1 to maximise it
    own_objective: bool  # it is the one that the keys name
    rows: dict[str, list[Relation]]
    reported: tuple[str, ...]  # the names in `rows`, less the bounds of the user's own variables
    sources: dict[str, Constraint]  # the `Constraint` objects whose rows all stand as they wrote them
    others: tuple[Any, ...]  # the variables besides the indemnity

    @property
    def shipped(self) -> dict[str, Constraint]:
        return {name: source for name, source in self.sources.items() if type(source) in SHIPPED}

    @property
    def extended(self) -> bool:
        """Whether it holds anything that we know only by its rows."""
        return not self.own_objective or self.rows.keys() != self.shipped.keys()

    @property
    def is_ratio(self) -> bool:
        return self.own_objective and self.keys.objective == "variation"

    def relations(self) -> Iterator[Relation]:
        return (relation for relations in self.rows.values() for relation in relations)

    def clear(self) -> None:
        """Leave no value or multiplier that could be mistaken for an answer."""
        duals = [dual for relation in self.relations() for dual in relation.source.dual_variables]
        for variable in (self.quantities.indemnity, *self.others, *duals):
            variable.save_value(None)


def check_row(row: Any, quantities: Quantities, name: str) -> None:
    """Refuse now what can be judged now. A parameter may get its value later."""
    supported.check_relation(row, name)
    if all(parameter.value is not None for parameter in row.parameters()):
        relation(row, quantities, name)


def relation(row: Any, quantities: Quantities, name: str) -> Relation:
    """A CVXPY constraint in our form, or a refusal."""
    supported.check_relation(row, name)
    args = [_checked(arg, quantities, name) for arg in row.args]
    if type(row) is SOC:
        bound, vector = args
        args = [cp.norm(vector, 2, axis=row.axis if vector.ndim > 1 else None), bound]
    elif type(row) not in (Inequality, Equality):
        args = [cp.Constant(0), *args] if type(row) is NonNeg else [*args, cp.Constant(0)]
    written, equality = args[0] - args[1], type(row) in (Equality, Zero)

    def convex(excess: Any) -> bool:
        return bool(excess.is_affine() if equality else excess.is_convex())

    if convex(written):
        return Relation(row, written, tuple(args), written, equality)
    excess = convexity.rewritten(written, quantities)
    if convex(excess):
        return Relation(row, written, tuple(args), excess, equality)
    tangent = convexity.inverted(written, quantities)
    if tangent is not None and convex(tangent):
        return Relation(row, written, (tangent,), tangent, equality, tangent=True)
    raise InputError(
        f"is not convex by CVXPY's rules{_culprit(written)}, so no optimum could be vouched for. "
        "Write it as convex <= concave, or as an equality of linear expressions.",
        name,
    )


def convex_cost(objective: Any, quantities: Quantities) -> tuple[Any, int]:
    """What to minimise, and its sign against the objective, or a refusal."""
    sign = 1 if type(objective) is cp.Minimize else -1
    written = _checked(objective.args[0], quantities, "objective")
    cost = written if sign > 0 else -written
    if not cost.is_convex():
        cost = convexity.rewritten(cost, quantities)
    if not cost.is_convex():
        raise InputError(
            "must minimise what is convex, or maximise what is concave, "
            f"by CVXPY's rules{_culprit(written)}.",
            "objective",
        )
    return cost, sign


def domain(expression: Any) -> list[Relation]:
    """The rows that an expression's atoms impose unasked, such as x ≥ 0 for √x."""
    rows = [row for node in nodes(expression) if node.args and not node.is_affine() for row in node._domain()]
    return [
        Relation(row, row.expr, tuple(row.args), row.expr, equality=False)
        for row in rows
        if type(row) is Inequality and row.is_dcp() and row.variables()
    ]


def bound_rows(variable: Any) -> list[Any]:
    """A variable's finite bounds as rows."""
    lower, upper = (np.ravel(end, order="F") for end in supported.bounds(variable))
    flat = cp.vec(variable, order="F")
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    return [
        *([flat[below] >= lower[below]] if len(below) else []),
        *([flat[above] <= upper[above]] if len(above) else []),
    ]


def _checked(expression: Any, quantities: Quantities, name: str) -> Any:
    supported.check_expression(expression, quantities.indemnity, name)
    for parameter in expression.parameters():
        if parameter.value is None:
            raise InputError(
                f"holds the parameter {parameter.name()}, which has no value. Give it one.", name
            )
    expression = without_parameters(expression)
    for node in nodes(expression):
        if node.args and not node.variables() and not np.isfinite(value(node)).all():
            raise InputError(f"holds a constant {atom(node)} that is not finite. Give a finite one.", name)
        if atom(node) == "DivExpression" and node.args[1].is_constant() and not value(node.args[1]).all():
            raise InputError("divides by zero. Give another divisor.", name)
    return expression


def _culprit(expression: Any) -> str:
    """The innermost part that is neither convex nor concave, in words."""
    node = next((node for node in nodes(expression) if not node.is_dcp()), None)
    if node is None:
        return ""
    words = {
        "multiply": "a product of variables",
        "MulExpression": "a product of variables",
        "DivExpression": "a division by a variable",
        "AddExpression": "a sum of convex and concave terms",
        "Power": "a power or root of a nonlinear term",
    }
    return f" (it holds {words.get(atom(node), f'{atom(node)} of a nonlinear term')})"
