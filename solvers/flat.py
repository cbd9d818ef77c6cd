"""A Pyomo model flattened to one vector function of its variables, with exact derivatives."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint
from scipy import sparse

from ruinopt.solvers.algebra import Algebra
from ruinopt.solvers.greybox import GreyBox
from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.supported import active_objective, refuse_unsupported


class FlatModel:
    """Entry 0 is the objective; then come the model's rows, and last the grey boxes' equations.

    With `pattern=True` a derivative has ones wherever it can ever be other than zero.
    """

    def __init__(self, model: Any) -> None:
        refuse_unsupported(model, any_grey_box=True)
        self.objective = active_objective(model)
        self.sense = float(self.objective.sense)
        self.variables: list[Any] = []
        self.columns: dict[int, int] = {}
        blocks = model.component_data_objects(ExternalGreyBoxBlock, active=True)
        self.boxes = [GreyBox(block, self._place) for block in blocks]
        outputs = [self.variables[place] for box in self.boxes for place in box.outputs]

        self.rows = list(model.component_data_objects(Constraint, active=True))
        limits = [(row.lb, row.ub) for row in self.rows]
        # An output is not the solver's variable, so a bound on one has to be a row.
        bounded = [var for var in outputs if var.fixed or var.has_lb() or var.has_ub()]
        limits += [(var.value, var.value) if var.fixed else var.bounds for var in bounded]
        held = [var for var in bounded if var.fixed]
        for var in held:
            var.unfix()
        self.algebra = Algebra([self.objective.expr, *(row.body for row in self.rows), *bounded], self._place)
        for var in held:
            var.fix()
        limits += [(0.0, 0.0)] * sum(box.equations for box in self.boxes)
        self.row_lower = np.array([-np.inf if low is None else low for low, _ in limits], dtype=float)
        self.row_upper = np.array([np.inf if high is None else high for _, high in limits], dtype=float)

        self.size = len(self.variables)
        self.is_output = np.zeros(self.size, dtype=bool)
        self.is_output[[self._place(var) for var in outputs]] = True
        used = np.bincount(self.algebra.columns, minlength=self.size) > 0
        for box in self.boxes:
            box.want(used)
        count = len(self.algebra.curved)
        indirect = np.bincount(self.algebra.rows, self.is_output[self.algebra.columns], count) > 0
        self.linear = np.zeros(len(limits), dtype=bool)
        self.linear[: count - 1] = ~(self.algebra.curved | indirect)[1:]
        self.bounds = limits_of([(var.value,) * 2 if var.fixed else var.bounds for var in self.variables])
        self._jacobian: Any = None
        self.point = self.start = np.array([var.value or 0.0 for var in self.variables], dtype=float)

    def _place(self, var: Any) -> int:
        if id(var) not in self.columns:
            self.columns[id(var)] = len(self.variables)
            self.variables.append(var)
        return self.columns[id(var)]

    def limits_beyond_bounds(self) -> tuple[Array, Array]:
        """The rows' limits, less those of linear inequalities that the variables' bounds imply."""
        matrix, constants = self.algebra.linear_part(self.size)[1:], self.algebra.constants[1:]
        rising, falling = matrix.maximum(0), matrix.minimum(0)
        least, most = np.full((2, len(self.linear)), [[-np.inf], [np.inf]])
        least[: len(constants)] = constants + rising @ self.bounds[0] + falling @ self.bounds[1]
        most[: len(constants)] = constants + rising @ self.bounds[1] + falling @ self.bounds[0]
        plain = self.linear & (self.row_lower < self.row_upper)
        return (
            np.where(plain & (least >= self.row_lower), -np.inf, self.row_lower),
            np.where(plain & (most <= self.row_upper), np.inf, self.row_upper),
        )

    def values(self, point: Array) -> Array:
        """Also makes `point`, with its outputs filled in, the place where derivatives are taken."""
        self.point, self._jacobian = point.copy(), None
        for box in self.boxes:
            box.evaluate(self.point)
        return np.concatenate([self.algebra.values(self.point), *(box.residuals() for box in self.boxes)])

    def magnitudes(self) -> Array:
        """The size of the terms of each entry, against which a violation is judged."""
        return abs(self._partials(False)) @ np.abs(self.point)

    def jacobian(self, pattern: bool = False) -> Any:
        if pattern:
            return self._partials(True) @ self._chain(True)
        if self._jacobian is None:
            self._jacobian = self._partials(False) @ self._chain(False)
        return self._jacobian

    def hessian(self, weights: Array, pattern: bool = False) -> Any:
        """The whole symmetric matrix, for one weight on each entry."""
        count = len(self.algebra.constants)
        total = _symmetric(self.algebra.hessian(weights, self.size), pattern)
        if total.nnz:
            chain = self._chain(pattern)
            total = chain.T @ total @ chain
        on_outputs = _marked(self.algebra.jacobian(self.size), pattern).T @ weights[:count]
        for box in self.boxes:
            for triangle in box.hessians(on_outputs, weights[count : count + box.equations]):
                total = total + _symmetric(triangle, pattern)
            count += box.equations
        return total

    def _partials(self, pattern: bool) -> Any:
        parts = [self.algebra.jacobian(self.size), *(box.equation_jacobian(self.size) for box in self.boxes)]
        return sparse.vstack([_marked(part, pattern) for part in parts], format="csr")

    def _chain(self, pattern: bool) -> Any:
        """The derivative of every variable, outputs included, in those that are not outputs."""
        chain = sparse.diags_array((~self.is_output).astype(float), format="csr")
        return sum((_marked(box.output_jacobian(self.size), pattern) for box in self.boxes), chain)


def limits_of(pairs: list[tuple[float | None, float | None]]) -> Array:
    """Pyomo's pairs of bounds as an array of shape (2, count), with infinities for None."""
    filled = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
    return np.array(filled, dtype=float).reshape(-1, 2).T


def _marked(matrix: Any, pattern: bool) -> Any:
    if pattern:
        matrix = sparse.coo_array((np.ones(len(matrix.data)), (matrix.row, matrix.col)), shape=matrix.shape)
    return matrix.tocsr()


def _symmetric(triangle: Any, pattern: bool) -> Any:
    half = _marked(triangle, pattern)
    return half + half.T - sparse.diags_array(half.diagonal(), format="csr")
