"""The cell equations as Pyomo grey boxes. As Pyomo terms, their n² coefficients would be far too slow."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse

from ruinopt.discretize.cells import Cells, rows, with_pivots
from ruinopt.discretize.kernel import Array
from ruinopt.discretize.sensitivity import Linearised, RuinOfMasses
from ruinopt.discretize.spline import SplineRows
from ruinopt.models.ruin.march import March
from ruinopt.models.watch import checkpoint

SIDES = ("ceded_premium", "profit")  # outputs that depend on one cell's levels alone


class Reduced(ExternalGreyBoxModel):
    """Levels in, in the user's units. Out: ψ and the `SIDES` in every cell, and one steering term.

    The steering term weighs the masses, and the squared distance of the levels from `anchor`.
    """

    def __init__(self, grid: March) -> None:
        self.menu, self.edges, self.tilts = grid.menu, grid.edges, grid.tilts
        self.count, self.levers = grid.places.shape
        self.controls = self.count * self.levers
        self.shifts = np.repeat([axis.shift for axis in self.menu.axes.values()], self.count)
        self.mass_weights = np.zeros(self.count)
        self.anchor, self.pull = grid.places.T.ravel(), 0.0
        # Set from an evaluation with the true law, so that constraints hold for it and not for the spline.
        self.ruin_factors, self.side_offsets = np.ones(self.count), np.zeros((len(SIDES), self.count))
        self.separable = False  # leave out the curvature that links cells
        self.want_outputs(np.arange(self.n_outputs()))
        self.use_lattice(0.08)

    def use_lattice(self, spacing: float | Array) -> None:
        shape = (self.count, len(SIDES) + 1 + self.count)
        self._spline = SplineRows(self.rows_at, shape, self.menu.lengths, spacing)

    def rows_at(self, cells: Cells, places: Array) -> Array:
        checkpoint()
        business = self.menu.business(self.menu.levels(places[:, :, None]))
        column = cells[:, None, None]
        found = with_pivots(rows(business, self.edges, column, tilts=self.tilts), self.edges, column)
        sides = [
            np.broadcast_to(side, (*found.shape[:2], 1)) for side in (business.ceded_premium, business.drift)
        ]
        return np.concatenate([*sides, found], axis=-1)

    def masses_at(self, places: Array) -> Array:
        self._spline.move(places)
        return Linearised(self._spline, self.levers, len(SIDES)).masses

    def input_names(self) -> list[str]:
        return [f"{name}_{cell}" for name in self.menu.axes for cell in range(self.count)]

    def output_names(self) -> list[str]:
        return [*(f"{name}_{cell}" for name in ("ruin", *SIDES) for cell in range(self.count)), "steering"]

    def want_outputs(self, wanted: Cells) -> None:
        self._steering = (1 + len(SIDES)) * self.count
        self.wanted_ruin = wanted[wanted < self.count]
        self._wanted_sides = wanted[(wanted >= self.count) & (wanted < self._steering)]

    def set_input_values(self, inputs: Array) -> None:
        levels = np.split(inputs[: self.controls], self.levers)
        places = self.menu.places(dict(zip(self.menu.axes, levels, strict=True)))
        self._spline.move(places)
        self._away = places.T.ravel() - self.anchor
        self._stretch = 1 / (inputs[: self.controls] + self.shifts)  # d place / d level
        masses = inputs[self.controls :]
        self._at = Linearised(self._spline, self.levers, len(SIDES), masses if len(masses) else None)
        self._ruin = RuinOfMasses(self._at.masses)

    def evaluate_outputs(self) -> Array:
        steering = self.mass_weights @ self._at.masses + self.pull * self._away @ self._away
        sides = self._at.side_values + self.side_offsets
        return np.r_[self._ruin.values * self.ruin_factors, sides.ravel(), steering]

    def evaluate_jacobian_outputs(self) -> Any:
        wanted = self.wanted_ruin
        in_masses = np.vstack(
            [self._ruin.jacobian(wanted) * self.ruin_factors[wanted, None], self.mass_weights]
        )
        dense = self._through_masses(in_masses)
        dense[-1, : self.controls] += 2 * self.pull * self._away
        dense[:, : self.controls] *= self._stretch
        row, column = np.indices(dense.shape).reshape(2, -1)
        parts = [(dense.ravel(), np.r_[wanted, self._steering][row], column)]
        side, cell = np.divmod(self._wanted_sides - self.count, self.count)
        for lever in range(self.levers):
            column = lever * self.count + cell
            slopes = self._at.side_derivatives(lever)[side, cell] * self._stretch[column]
            parts.append((slopes, self._wanted_sides, column))
        return _assembled(parts, (self._steering + 1, dense.shape[1]))

    def _through_masses(self, gradients: Array) -> Array:
        return self._at.reduced_jacobian(gradients)

    def set_output_constraint_multipliers(self, weights: Array) -> None:
        self._on_ruin = weights[: self.count] * self.ruin_factors
        self._on_sides, self._on_steering = weights[self.count : -1].reshape(len(SIDES), -1), weights[-1]

    def evaluate_hessian_outputs(self) -> Any:
        gradient = self._ruin.gradient(self._on_ruin)
        on_rows = self._at.adjoint(gradient + self._on_steering * self.mass_weights)
        parts = self._within_cells(on_rows, self._on_sides, self._on_steering * self.pull)
        if not self.separable:
            linking = self._at.linking_curvature(on_rows, gradient) * np.outer(self._stretch, self._stretch)
            lower = np.tril_indices(self.controls)
            parts.append((linking[lower], *lower))
        return _assembled(parts, (self.controls,) * 2)

    def _within_cells(self, on_rows: Array, on_sides: Array, pull: float) -> list[tuple[Any, ...]]:
        """The curvature in each cell's own levels, with the chain rule from places to levels."""
        curvature = self._at.own_curvature(on_rows, on_sides)
        stretch, away = self._stretch.reshape(self.levers, -1), self._away.reshape(self.levers, -1)
        index = np.arange(self.controls).reshape(self.levers, -1)
        parts = []
        for lever in range(self.levers):
            slope = on_rows * self._at.slopes[lever] + (on_sides * self._at.side_derivatives(lever)).sum(
                axis=0
            )
            curvature[lever, lever] += 2 * pull * (1 - away[lever]) - slope
            parts += [
                (curvature[lever, other] * stretch[lever] * stretch[other], index[lever], index[other])
                for other in range(lever + 1)
            ]
        return parts


class FullSpace(Reduced):
    """The masses are inputs too, and the rows are equations for the solver to satisfy."""

    def input_names(self) -> list[str]:
        return [*super().input_names(), *(f"mass_{cell}" for cell in range(self.count))]

    def equality_constraint_names(self) -> list[str]:
        return [f"row_{cell}" for cell in range(self.count)]

    def evaluate_equality_constraints(self) -> Array:
        return self._at.residuals()

    def evaluate_jacobian_equality_constraints(self) -> Any:
        row, column = np.tril_indices(self.count)
        controls = np.arange(self.controls)
        parts = [
            (self._at.slopes.ravel() * self._stretch, controls % self.count, controls),
            (self._at.matrix[row, column], row, self.controls + column),
        ]
        return _assembled(parts, (self.count, self.controls + self.count))

    def _through_masses(self, gradients: Array) -> Array:
        return np.hstack([np.zeros((len(gradients), self.controls)), gradients])

    def set_equality_constraint_multipliers(self, multipliers: Array) -> None:
        self._on_rows = multipliers

    def evaluate_hessian_equality_constraints(self) -> Any:
        parts = self._within_cells(self._on_rows, np.zeros_like(self.side_offsets), 0.0)
        cell, mass = np.tril_indices(self.count)
        for lever in range(self.levers):
            control = lever * self.count + cell
            mixed = self._at.matrix_slope(lever)[cell, mass] * self._on_rows[cell] * self._stretch[control]
            parts.append((mixed, self.controls + mass, control))
        return _assembled(parts, (self.controls + self.count,) * 2)

    def evaluate_hessian_outputs(self) -> Any:
        parts = self._within_cells(np.zeros(self.count), self._on_sides, self._on_steering * self.pull)
        if len(self.wanted_ruin):
            gradient = self._ruin.gradient(self._on_ruin) / self._ruin.total
            row, column = np.tril_indices(self.count)
            parts.append((-gradient[row] - gradient[column], self.controls + row, self.controls + column))
        return _assembled(parts, (self.controls + self.count,) * 2)


def _assembled(parts: list[tuple[Any, ...]], shape: tuple[int, ...]) -> Any:
    values, row, column = (np.concatenate(each) for each in zip(*parts, strict=True))
    return sparse.coo_array((values, (row, column)), shape=shape)
