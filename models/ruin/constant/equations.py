"""A quadratic model of a treaty's figures in the coordinates of its levels, as a Pyomo grey box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse

from ruinopt.discretize.dynamics import Array, Axis
from ruinopt.models.contracts.reinsurance import UNBUYABLE
from ruinopt.models.ruin.constant.figures import Figures
from ruinopt.models.ruin.constant.quadratic import Quadratic
from ruinopt.models.ruin.model import CELL_OUTPUTS

ROUNDING_OF_RUIN = 1e-13  # no ψ is known more closely


class LocalFigures(ExternalGreyBoxModel):
    """Levels in, figures out. ψ and the capital span many powers of ten, so their logarithms are modelled."""

    quadratic: Quadratic

    def __init__(self, axes: Sequence[Axis], names: Sequence[str | float], typical_claim: float) -> None:
        self.axes, self.names = axes, names
        self._shifts = np.array([axis.shift for axis in axes])
        self._logged = np.array([name not in CELL_OUTPUTS for name in names], dtype=bool)
        self._floors = np.array([typical_claim if name == "capital" else ROUNDING_OF_RUIN for name in names])

    def modelled(self, figures: Figures) -> Array:
        """What the quadratic stands for. It is NaN for a capital or a price that is infinite."""
        found = np.array([figures[name] for name in self.names], dtype=float)
        found[np.abs(found) > UNBUYABLE**0.5] = np.nan
        return np.log(found + self._floors, out=found, where=self._logged)

    def input_names(self) -> list[str]:
        return [f"level_{place}" for place in range(len(self.axes))]

    def output_names(self) -> list[str]:
        return [str(name) for name in self.names]

    def set_input_values(self, levels: Array) -> None:
        point = np.array([axis.coordinate(level) for axis, level in zip(self.axes, levels, strict=True)])
        self._values, self._slopes = self.quadratic.at(point)
        self._chain = 1 / (levels + self._shifts)  # d coordinate / d level
        self._growth = np.exp(np.minimum(np.where(self._logged, self._values, 0.0), np.log(UNBUYABLE)))

    def evaluate_outputs(self) -> Array:
        return np.where(self._logged, self._growth - self._floors, self._values)

    def evaluate_jacobian_outputs(self) -> Any:
        dense = self._growth[:, None] * self._slopes * self._chain
        return sparse.coo_array((dense.ravel(), np.indices(dense.shape).reshape(2, -1)), shape=dense.shape)

    def set_output_constraint_multipliers(self, weights: Array) -> None:
        self._weights = weights

    def evaluate_hessian_outputs(self) -> Any:
        """With y′ = `_chain` for a level z, ∂²f/∂z² = (∂²f/∂y² − ∂f/∂y)·y′²."""
        weights, slopes = self._weights * self._growth, self._slopes
        dense = np.tensordot(weights, self.quadratic.curvatures, 1) - np.diag(weights @ slopes)
        dense = (dense + slopes.T * (weights * self._logged) @ slopes) * np.outer(self._chain, self._chain)
        lower = np.tril_indices(len(dense))
        return sparse.coo_array((dense[lower], lower), shape=dense.shape)
