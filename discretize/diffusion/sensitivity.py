"""The masses of a diffusing surplus as a function of the controls, with first and second derivatives.

The unknowns alternate: m₀, g₁, m₁, g₂, …. In that order each cell's `Passage` is two rows of one triangular
system. The controls of the jumps enter by a spline of their rows, as without a Brownian term. All else in a
passage is a smooth function of two numbers, the row's pivot and the exposure, and is differenced in those.
"""

from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ruinopt.discretize.diffusion.march import DiffusionMenu
from ruinopt.discretize.diffusion.rows import passage
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.spline import SummedRows

_STEP = 1e-4  # of a central difference, relatively: about the fourth root of the rounding error
_STENCIL = np.array([-1.0, 0.0, 1.0])
_DIFFERENCES = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])  # of the orders 0, 1 and 2


class LinearisedDiffusion:
    """What `Linearised` offers, at `coordinates` of shape (cells, controls).

    `spline` has been moved there. Its rows are [outputs…, coefficient of φ(0), those of the masses].
    """

    def __init__(
        self,
        menu: DiffusionMenu,
        spline: SummedRows,
        coordinates: Array,
        outputs: int,
        edges: Array,
        slopes: Array,
    ) -> None:
        self.axes, self._of_jumps = range(len(menu.axes)), len(menu.jumps.axes)
        self._spline, self._outputs, self._cells = spline, outputs, np.arange(len(coordinates))
        self._splined = cache(self._spline_rows)
        self.outputs = self.output_derivatives()

        pivot, diffusion = self._own(), menu.diffusion
        self._step = _STEP * (np.abs(pivot) + 1e-3 * float(menu.generator(menu.levels(menu.neutral)).premium))
        level = diffusion.level(menu.levels(coordinates)) + np.zeros((len(_STENCIL), len(pivot)))
        if (axis := menu.axes.get(diffusion.control)) and not axis.discrete:
            level = (np.minimum(level, axis.top) + axis.shift) * np.exp(
                _STEP * _STENCIL[:, None]
            ) - axis.shift
        drift, diffusivity = diffusion.in_cells(level, edges, self._cells)
        pivots = pivot + self._step * _STENCIL[:, None, None]
        terms = passage(pivots + drift, diffusivity, edges, self._cells, slopes)
        self._stencil = np.array(np.broadcast_arrays(*terms))  # of shape (terms, pivots, levels, cells)

        system = self._system()
        self._matrix = system[:, 1:]
        self._matrix[2 * self._cells + 1, 2 * self._cells + 1] = 1
        self._unknowns = self._solve(-system[:, 0])
        self.masses = self._unknowns[::2]

    def _spline_rows(self, *axes: int) -> Array:
        if any(axis >= self._of_jumps for axis in axes):
            return np.zeros_like(self._splined())
        return self._spline.rows(*axes)

    def _own(self, *axes: int) -> Array:
        """The pivot of each row of the jumps."""
        return self._splined(*axes)[self._cells, self._outputs + 1 + self._cells]

    def _passage(self, *axes: int) -> Array:
        """The terms of each cell's `Passage`, differentiated once in each axis listed: (terms, cells)."""
        jumps = [axis for axis in axes if axis < self._of_jumps]
        in_level = len(axes) - len(jumps)

        def partial(in_pivot: int) -> Array:
            weights = _DIFFERENCES[in_pivot], _DIFFERENCES[in_level] / _STEP**in_level
            return np.asarray(np.einsum("tplc,p,l->tc", self._stencil, *weights) / self._step**in_pivot)

        if not jumps:
            return partial(0)
        found = partial(1) * self._own(*jumps)
        return found + partial(2) * self._own(jumps[0]) * self._own(jumps[1]) if len(jumps) == 2 else found

    def _system(self, *axes: int) -> Array:
        """The coefficients of φ(0) and the unknowns, but for those of g⁺, which are 1."""
        count, rows = len(self._cells), self._splined(*axes)[:, self._outputs :]
        pivot, carry, onward, back, source = self._passage(*axes)
        system, even = np.zeros((2 * count, 2 * count + 1)), 2 * self._cells
        system[::2, 0], system[::2, 1::2], system[1::2, 0] = rows[:, 0], rows[:, 1:], -source
        system[even, even + 1], system[even + 1, even + 1] = pivot, -onward
        system[even[1:], even[1:]], system[even[1:] + 1, even[1:]] = -carry[1:], back[1:]
        return system

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if not (self._matrix.diagonal() > 0).all():
            return np.full(right.shape, np.nan)
        return solve_triangular(self._matrix, right, lower=True, trans=int(transposed), check_finite=False)

    def _residuals(self, *axes: int) -> Array:
        """The residuals of both rows of each cell, differentiated with the unknowns held: (cells, 2)."""
        masses, entering = self.masses, np.r_[0, self._unknowns[1:-1:2]]
        pivot, carry, onward, back, source = self._passage(*axes)
        inflow = self._own(*axes) * masses - self._splined(*axes)[:, self._outputs :] @ np.r_[1.0, masses]
        return np.c_[pivot * masses - carry * entering - inflow, back * entering - onward * masses - source]

    @cached_property
    def _control_jacobian(self) -> Array:
        """The derivatives of each cell's residuals in its own controls: (axes, cells, 2)."""
        return np.array([self._residuals(axis) for axis in self.axes])

    def output_derivatives(self, *axes: int) -> Array:
        return self._splined(*axes)[:, : self._outputs].T

    def own_derivatives(self, on_rows: Array | None, on_outputs: Array) -> tuple[Array, Array]:
        """Of weighted residuals and outputs: Hessians (axes, axes, cells) and gradients (axes, cells)."""

        def derivative(*axes: int) -> Array:
            found = (on_outputs * self.output_derivatives(*axes)).sum(axis=0)
            return found if on_rows is None else found + (on_rows * self._residuals(*axes)).sum(axis=1)

        hessians = [[derivative(*sorted((one, other))) for other in self.axes] for one in self.axes]
        return np.array(hessians), np.array([derivative(axis) for axis in self.axes])

    def adjoint(self, gradients: Array) -> Array:
        """The multipliers of the rows, of shape (..., cells, 2), for these gradients in the masses."""
        padded = np.stack([gradients, np.zeros_like(gradients)], axis=-1)
        return -self._solve(padded.reshape(*gradients.shape[:-1], -1).T, transposed=True).T.reshape(
            padded.shape
        )

    def reduced_jacobian(self, gradients: Array) -> Array:
        found = np.einsum("fcr,acr->fac", self.adjoint(gradients), self._control_jacobian)
        return np.asarray(found).reshape(len(gradients), -1)

    def linking_curvature(self, on_rows: Array, ruin_gradient: Array) -> Array:
        """The part of the reduced Hessian that passes through the unknowns."""
        count = len(self._cells)
        inverse = self._solve(np.eye(2 * count)).reshape(2 * count, count, 2)
        moves = np.hstack([-np.einsum("ucr,cr->uc", inverse, slope) for slope in self._control_jacobian])
        weighted = (
            np.einsum("cr,cru->cu", on_rows, self._system(axis)[:, 1:].reshape(count, 2, -1))
            for axis in self.axes
        )
        half = np.vstack(list(weighted)) @ moves
        half -= np.outer(ruin_gradient @ moves[::2], moves[::2].sum(axis=0) / (1 + self.masses.sum()))
        return np.asarray(half + half.T)
