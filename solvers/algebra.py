"""The algebraic parts of a Pyomo model, differentiated by Pyomo itself."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import evaluate_expression, identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ruinopt.solvers.nonlinear import Array


class Algebra:
    """Several Pyomo expressions as one vector function. `place` numbers the variables it meets."""

    def __init__(self, expressions: Sequence[Any], place: Callable[[Any], int]) -> None:
        self.constants = np.zeros(len(expressions))
        self.curved = np.zeros(len(expressions), dtype=bool)
        self._terms: list[tuple[int, Any]] = []
        self._slopes: list[tuple[int, int, Any]] = []
        self._bends: list[tuple[int, int, int, Any]] = []
        self._moving: dict[int, Any] = {}
        linear: list[tuple[int, int, float]] = []
        for row, expression in enumerate(expressions):
            parts = generate_standard_repn(expression, quadratic=False)
            self.constants[row] = parts.constant
            linear += [(row, place(v), c) for v, c in zip(parts.linear_vars, parts.linear_coefs, strict=True)]
            if parts.nonlinear_expr is not None:
                self._add_curved(row, parts.nonlinear_expr, place)
        entries = np.array(linear).reshape(-1, 3)
        self._coefficients = entries[:, 2]
        self.rows = np.array([*entries[:, 0], *(slope[0] for slope in self._slopes)], dtype=np.intp)
        self.columns = np.array([*entries[:, 1], *(slope[1] for slope in self._slopes)], dtype=np.intp)

    def _add_curved(self, row: int, term: Any, place: Callable[[Any], int]) -> None:
        self.curved[row] = True
        self._terms.append((row, term))
        for var, slope in _derivatives(term):
            self._moving[place(var)] = var
            self._slopes.append((row, place(var), slope))
            self._bends += [
                (row, place(var), place(other), bend)
                for other, bend in _derivatives(slope)
                if place(other) <= place(var)
            ]

    def values(self, point: Array) -> Array:
        """Also moves the variables to `point`, where the derivatives are then taken."""
        for column, var in self._moving.items():
            var.set_value(float(point[column]), skip_validation=True)
        count = len(self._coefficients)
        products = self._coefficients * point[self.columns[:count]]
        values = self.constants + np.bincount(self.rows[:count], products, len(self.constants))
        for row, term in self._terms:
            values[row] += _value(term)
        return values

    def linear_part(self, size: int) -> Any:
        count = len(self._coefficients)
        places = (self.rows[:count], self.columns[:count])
        return sparse.csr_array((self._coefficients, places), shape=(len(self.constants), size))

    def jacobian(self, size: int) -> Any:
        entries = np.concatenate([self._coefficients, [_value(slope[2]) for slope in self._slopes]])
        return sparse.coo_array((entries, (self.rows, self.columns)), shape=(len(self.constants), size))

    def hessian(self, weights: Array, size: int) -> Any:
        """The lower triangle of the weighted sum."""
        places = np.array([bend[1:3] for bend in self._bends], dtype=np.intp).reshape(-1, 2)
        entries = np.array([weights[row] * _value(bend) for row, _, _, bend in self._bends], dtype=float)
        return sparse.coo_array((entries, tuple(places.T)), shape=(size, size))


def _derivatives(expression: Any) -> list[tuple[Any, Any]]:
    if not is_potentially_variable(expression):
        return []
    variables = list(identify_variables(expression, include_fixed=False))
    slopes = differentiate(expression, wrt_list=variables, mode=Modes.reverse_symbolic)
    return list(zip(variables, slopes, strict=True))


def _value(expression: Any) -> float:
    try:
        return float(evaluate_expression(expression))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
