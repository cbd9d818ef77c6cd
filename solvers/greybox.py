"""Parts of a Pyomo model that are evaluated in NumPy, because as Pyomo terms they would be too many."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.triplets import Indices, Triplets


class GreyBox:
    """One `ExternalGreyBoxBlock`, with its variables numbered as in the whole model.

    Its outputs are substituted, so the solver sees neither them nor their defining equations. The
    external model follows Pyomo's protocol and must give Hessians. If it has a method
    `want_outputs(indices)`, it may leave the other outputs out of its derivatives.
    """

    def __init__(self, block: Any, column: Callable[[Any], int]) -> None:
        self.model = block.get_external_model()
        self.inputs = np.array([column(var) for var in block.inputs.values()], dtype=np.intp)
        self.outputs = np.array([column(var) for var in block.outputs.values()], dtype=np.intp)
        self.equations = self.model.n_equality_constraints()

    def want(self, used: NDArray[np.bool_]) -> None:
        if hasattr(self.model, "want_outputs"):
            self.model.want_outputs(np.flatnonzero(used[self.outputs]))

    def evaluate(self, values: Array) -> None:
        """Fill in the outputs' places in `values`."""
        self.model.set_input_values(values[self.inputs])
        if len(self.outputs):
            values[self.outputs] = self.model.evaluate_outputs()

    def residuals(self) -> Array:
        return self.model.evaluate_equality_constraints() if self.equations else np.empty(0)

    def output_jacobian(self) -> Triplets:
        return _placed(self.model.evaluate_jacobian_outputs(), self.outputs, self.inputs)

    def equation_jacobian(self, first_row: int) -> Triplets:
        local = self.model.evaluate_jacobian_equality_constraints()
        return _placed(local, first_row + np.arange(self.equations), self.inputs)

    def hessians(self, weights: Array, multipliers: Array) -> list[Triplets]:
        """Lower triangles, for these weights on all the model's variables and on the box's equations."""
        triangles = []
        if len(self.outputs):
            self.model.set_output_constraint_multipliers(weights[self.outputs])
            triangles.append(self.model.evaluate_hessian_outputs())
        if self.equations:
            self.model.set_equality_constraint_multipliers(multipliers)
            triangles.append(self.model.evaluate_hessian_equality_constraints())
        return [_placed(each, self.inputs, self.inputs) for each in triangles]


def _placed(local: Any, rows: Indices, columns: Indices) -> Triplets:
    data, row, col = Triplets.of(local)
    return Triplets(data, rows[row], columns[col])
