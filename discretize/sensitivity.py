"""ψ as a function of the masses, and the masses as a function of the controls, with exact derivatives.

A row here is [outputs…, coefficient of φ(0), coefficients of the masses]. The outputs are
functions of one cell's controls that are interpolated along with its row. Row i depends on the
controls of cell i alone. Controls are numbered axis by axis, and within an axis cell by cell.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ruinopt.discretize.cells import beyond
from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.spline import SplineRows, SummedRows


class RuinOfMasses:
    """ψᵢ = (mᵢ/2 + Σ_{j>i} mⱼ)/(1 + Σ mⱼ), at the middle of every cell.

    The last cell is unbounded, so there it is ψ at its edge.
    """

    def __init__(self, masses: Array) -> None:
        self.total = 1 + masses.sum()
        self._own = np.r_[np.full(len(masses) - 1, 0.5), 1.0]
        self.values = (beyond(masses)[1:] + self._own * masses) / self.total

    def jacobian(self, cells: Cells) -> Array:
        order = np.arange(len(self.values))
        counted = (order > cells[:, None]) + (order == cells[:, None]) * self._own
        return (counted - self.values[cells, None]) / self.total

    def gradient(self, weights: Array) -> Array:
        """Of the weighted sum. Its Hessian is −(gradient ⊗ 1 + 1 ⊗ gradient)/total."""
        return (np.cumsum(weights) - (1 - self._own) * weights - weights @ self.values) / self.total


class Linearised:
    """The rows at the spline's present controls, with these masses or the ones that solve them."""

    def __init__(
        self, spline: SplineRows | SummedRows, axes: int, outputs: int, masses: Array | None = None
    ) -> None:
        self.spline, self.axes, self._outputs = spline, range(axes), outputs
        rows = spline.rows()
        self.outputs, self.source, self.matrix = (
            rows[:, :outputs].T,
            -rows[:, outputs],
            np.ascontiguousarray(rows[:, outputs + 1 :]),
        )
        self._solvable = (self.matrix.diagonal() > 0).all()
        self.masses = self._solve(self.source) if masses is None else masses

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if not self._solvable:
            return np.full(right.shape, np.nan)
        return dtrtrs(self.matrix.T, right, trans=int(not transposed))[0]

    @cached_property
    def _residuals(self) -> Callable[..., Array]:
        return self.spline.times(np.r_[np.zeros(self._outputs), 1.0, self.masses])

    def residuals(self, *axes: int) -> Array:
        """Of each row, differentiated in its own controls with the masses held."""
        return self._residuals(*axes)

    @cached_property
    def control_jacobian(self) -> Array:
        """Of each row's residual in its own controls, of shape (axes, cells)."""
        return np.array([self.residuals(axis) for axis in self.axes])

    def output_derivatives(self, *axes: int) -> Array:
        return self.spline.rows(*axes, columns=slice(self._outputs)).T

    def matrix_derivative(self, axis: int) -> Array:
        return self.spline.rows(axis, columns=slice(self._outputs + 1, None))

    def own_derivatives(self, on_rows: Array | None, on_outputs: Array) -> tuple[Array, Array]:
        """Of a weighted sum of residuals and outputs, within each cell and with the masses held.

        The Hessians have the shape (axes, axes, cells), and the gradients (axes, cells).
        """

        def derivative(*axes: int) -> Array:
            of_outputs = (on_outputs * self.output_derivatives(*axes)).sum(axis=0)
            return of_outputs if on_rows is None else of_outputs + on_rows * self.residuals(*axes)

        hessians = [[derivative(one, other) for other in self.axes] for one in self.axes]
        return np.array(hessians), np.array([derivative(axis) for axis in self.axes])

    def adjoint(self, gradients: Array) -> Array:
        """The multipliers of the rows, for functions with these gradients in the masses."""
        return -self._solve(gradients.T, transposed=True).T

    def reduced_jacobian(self, gradients: Array) -> Array:
        return (self.adjoint(gradients)[:, None] * self.control_jacobian).reshape(
            len(gradients), self.control_jacobian.size
        )

    def linking_curvature(self, on_rows: Array, ruin_gradient: Array) -> Array:
        """The part of the reduced Hessian that passes through the masses.

        It is proportional to `control_jacobian`, so it vanishes at an optimum where every cell is free.
        """
        weighted = [on_rows[:, None] * self.matrix_derivative(axis) for axis in self.axes]
        moves = self.reduced_jacobian(np.vstack([*weighted, ruin_gradient, np.ones(len(self.masses))]))
        half = moves[:-2] - np.outer(moves[-2], moves[-1] / (1 + self.masses.sum()))
        return half + half.T
