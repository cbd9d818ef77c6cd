"""ψ as a function of the masses, and the masses as a function of the controls, with exact derivatives.

A row here is [side values…, coefficient of φ(0), coefficients of the masses]. Row i depends on the
controls of cell i alone. Controls are numbered lever by lever, and within a lever cell by cell.
"""

from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from ruinopt.discretize.cells import Cells, beyond
from ruinopt.discretize.kernel import Array
from ruinopt.discretize.spline import SplineRows


class RuinOfMasses:
    """ψ at the middle of every cell. The last cell is unbounded, so there it is ψ at its edge."""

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

    def __init__(self, spline: SplineRows, levers: int, sides: int, masses: Array | None = None) -> None:
        self.spline, self.levers, self._sides = spline, range(levers), sides
        rows = spline.rows()
        self.side_values, self.source, self.matrix = rows[:, :sides].T, -rows[:, sides], rows[:, sides + 1 :]
        self.masses = self._solve(self.source) if masses is None else masses

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if not (self.matrix.diagonal() > 0).all():
            return np.full(right.shape, np.nan)
        return solve_triangular(self.matrix, right, lower=True, trans=int(transposed), check_finite=False)

    @cached_property
    def _at_knots(self) -> Array:
        return self.spline.times(np.r_[np.zeros(self._sides), 1.0, self.masses])

    def residuals(self, *levers: int) -> Array:
        """Of each row, differentiated in its own controls with the masses held."""
        return (self.spline.weights(*levers) * self._at_knots).sum(axis=1)

    @cached_property
    def slopes(self) -> Array:
        return np.array([self.residuals(lever) for lever in self.levers])

    def side_derivatives(self, *levers: int) -> Array:
        return self.spline.rows(*levers, columns=slice(self._sides)).T

    def matrix_slope(self, lever: int) -> Array:
        return self.spline.rows(lever, columns=slice(self._sides + 1, None))

    def own_curvature(self, on_rows: Array, on_sides: Array) -> Array:
        """Second derivatives within each cell, of shape (levers, levers, cells), with the masses held."""
        pairs = [
            on_rows * self.residuals(*pair) + (on_sides * self.side_derivatives(*pair)).sum(axis=0)
            for pair in product(self.levers, repeat=2)
        ]
        return np.reshape(pairs, (len(self.levers), len(self.levers), -1))

    def adjoint(self, gradients: Array) -> Array:
        """The multipliers of the rows, for functions with these gradients in the masses."""
        return -self._solve(gradients.T, transposed=True).T

    def reduced_jacobian(self, gradients: Array) -> Array:
        return (self.adjoint(gradients)[:, None] * self.slopes).reshape(len(gradients), self.slopes.size)

    def linking_curvature(self, on_rows: Array, ruin_gradient: Array) -> Array:
        """The part of the reduced Hessian that passes through the masses.

        It is proportional to `slopes`, so it vanishes at an optimum where every cell is free.
        """
        inverse = self._solve(np.eye(len(self.masses)))
        moves = np.hstack([-inverse * slope for slope in self.slopes])
        half = np.vstack([on_rows[:, None] * self.matrix_slope(lever) for lever in self.levers]) @ moves
        half -= np.outer(ruin_gradient @ moves, moves.sum(axis=0) / (1 + self.masses.sum()))
        return half + half.T
