"""A NumPy function of a few variables, as a grey box in a Pyomo model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from ruinopt.models.laws.base import Array


class GreyBox(ExternalGreyBoxModel):
    """Outputs that are a NumPy function of the inputs.

    `function` maps the inputs (n,) to the outputs (m,) and their Jacobian (m, n). The Hessian is a forward
    difference of that Jacobian, over the `steps` (n,) chosen for the point.
    """

    def __init__(
        self,
        outputs: Sequence[str],
        function: Callable[[Array], tuple[Array, Array]],
        steps: Callable[[Array], Array],
    ) -> None:
        self._outputs, self._function, self._steps = list(outputs), function, steps

    def attach(self, parent: Any, name: str, inputs: Sequence[Any]) -> Any:
        """Add the box to a block, and return its outputs by name."""
        self._inputs = [var.name for var in inputs]
        parent.add_component(name, block := ExternalGreyBoxBlock())
        block.set_external_model(self, inputs=list(inputs))
        return block.outputs

    def fill_outputs(self, block: Any) -> None:
        """Give the block's outputs the values that go with its inputs."""
        values, _ = self._at(np.array([var.value for var in block.inputs.values()], dtype=float))
        for var, value in zip(block.outputs.values(), values.tolist(), strict=True):
            if not var.fixed:
                var.set_value(value, skip_validation=True)

    def input_names(self) -> list[str]:
        return self._inputs

    def output_names(self) -> list[str]:
        return self._outputs

    def set_input_values(self, input_values: Array) -> None:
        self._point = np.array(input_values, dtype=float)
        self._values, self._jacobian = self._at(self._point)

    def _at(self, point: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._function(point)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Array) -> None:
        self._weights = np.array(output_con_multiplier_values, dtype=float)

    def evaluate_outputs(self) -> Array:
        return self._values

    def evaluate_jacobian_outputs(self) -> Any:
        rows, columns = np.indices(self._jacobian.shape).reshape(2, -1)
        return sparse.coo_array((self._jacobian.ravel(), (rows, columns)), shape=self._jacobian.shape)

    def evaluate_hessian_outputs(self) -> Any:
        steps = self._steps(self._point)
        changes = [
            self._weights @ (self._at(self._point + move)[1] - self._jacobian) for move in np.diag(steps)
        ]
        hessian = np.array(changes) / steps[:, None]
        places = np.tril_indices(len(steps))
        return sparse.coo_array((hessian[places], places), shape=hessian.shape)
