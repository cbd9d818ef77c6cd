"""The cell equations as Pyomo grey boxes. As Pyomo terms, their n² coefficients would be far too slow."""

from dataclasses import dataclass
from functools import cached_property, partial, singledispatch
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from ruinopt.discretize.cells import BLOCK, first_reached, give_pivots, rows
from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.march import March
from ruinopt.discretize.sensitivity import Linearised, RuinOfMasses
from ruinopt.discretize.space import ControlSpace
from ruinopt.discretize.spline import SplineRows, SummedRows
from ruinopt.models.ruin.model import CELL_OUTPUTS, OUTPUTS, RuinModel, assign, values

COARSE_SPACING = 0.08  # of the lattice: wide enough to smooth over the kinks of a sample


@dataclass(frozen=True)
class RunSettings:
    """All that one run of the solver can choose about the equations.

    The auxiliary objective is Σ mass_weightᵢ·mᵢ + proximal·‖y − y₀‖², for the masses m, the coordinates y of
    the levels, and those of the march, y₀.
    """

    spacing: float | Array = COARSE_SPACING  # of the spline's lattice, for all axes or for each
    slopes: Array | None = None  # of φ′ within the cells, if not the march's
    mass_weights: Array | None = None
    proximal: float = 0.0
    separable: bool = False  # leave out the curvature that links cells
    fenced: bool = False  # leave ψ undefined where ruin is certain, so that the solver steps back
    # From an evaluation with the true law, so that constraints hold for it and not only for the spline.
    ruin_factors: Array | float = 1.0
    output_offsets: Array | float = 0.0


@singledispatch
def equations_for(grid: March, full_space: bool) -> "Reduced":
    """The grey box of a grid. Another kind of march registers its own."""
    return FullSpace(grid) if full_space else Reduced(grid)


def attach_equations(program: RuinModel, grid: March, full_space: bool) -> None:
    """Make the model's outputs follow from its levels, and start it at the grid's policy."""
    model, equations = program.model, equations_for(grid, full_space)
    inputs = list(program.controls)
    if full_space:
        model.mass = pyo.Var(model.cells)
        inputs += model.mass.values()
    model.auxiliary_objective = pyo.Var(initialize=0.0)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    outputs = [var for name in OUTPUTS for var in program.variables[name]]
    assign(outputs, np.zeros(len(outputs)))
    model.equations = ExternalGreyBoxBlock()
    model.equations.set_external_model(
        equations, inputs=inputs, outputs=[*outputs, model.auxiliary_objective]
    )
    start_at(program, grid.coordinates)


def start_at(program: RuinModel, coordinates: Array) -> None:
    """Set the levels, and the masses if they are variables, and scale each variable by its size."""
    model, equations = program.model, program.model.equations.get_external_model()
    program.set_levels(equations.menu.levels(coordinates))
    variables, sizes = list(program.controls), values(program.controls) + equations.shifts
    if isinstance(equations, FullSpace):
        masses = np.nan_to_num(equations.masses_at(equations.menu.coordinates(program.levels())), nan=1.0)
        assign(model.mass.values(), masses)
        for var, size in zip(model.mass.values(), np.maximum(masses, 1e-14).tolist(), strict=True):
            var.setlb(-1e-3 * size)  # keeps the pivots positive, without binding where a mass is zero
        variables, sizes = [*variables, *model.mass.values()], np.r_[sizes, np.maximum(masses, 1e-14)]
    model.scaling_factor.update(zip(variables, (1 / sizes).tolist(), strict=True))


class Reduced(ExternalGreyBoxModel):
    """Levels in, in the user's units. Out come the `OUTPUTS` in every cell, and the auxiliary objective.

    The masses are eliminated by solving the triangular cell equations. Where the last cell makes no
    profit they have no solution, and ψ is 1.
    """

    def __init__(self, grid: March) -> None:
        self.grid, self.menu = grid, grid.menu
        self.count, self.axes = grid.coordinates.shape
        self.controls = self.count * self.axes
        self.shifts = np.repeat([axis.shift for axis in self.menu.axes.values()], self.count)
        self.want_outputs(np.arange(self.n_outputs()))
        self.settings = RunSettings()

    def use(self, settings: RunSettings) -> None:
        same = settings.slopes is self.settings.slopes and np.all(settings.spacing == self.settings.spacing)
        self.settings = settings
        if not same:
            self.__dict__.pop("_spline", None)

    @cached_property
    def _spline(self) -> SplineRows | SummedRows:
        shape, lengths = (self.count, len(CELL_OUTPUTS) + 1 + self.count), self.menu.lengths
        spacing = np.broadcast_to(self.settings.spacing, len(lengths))
        if len(self.menu.lines) == 1:
            return SplineRows(self.rows_at, shape, lengths, spacing)
        lines = [(partial(self._rows_of, line), own) for line, own in self.menu.lines if line.axes]
        # The constant holds the lines with no free level, and the pivots of cells in which the march stalled.
        constant = np.zeros(shape)
        for cells in np.array_split(np.arange(self.count), 1 + self.count // BLOCK):
            at = self.grid.coordinates[cells, None]
            rest = self.rows_at(cells, at) - sum(rows_of(cells, at[..., own]) for rows_of, own in lines)
            constant[cells, : rest.shape[-1]] = rest[:, 0]
        parts = [(SplineRows(rows_of, shape, lengths[own], spacing[own]), own) for rows_of, own in lines]
        return SummedRows(constant, parts)

    def rows_at(self, cells: Cells, coordinates: Array) -> Array:
        """The cell outputs and the row, of shape (cells, knots, columns), for (cells, knots, axes)."""
        found = self._rows_of(self.menu, cells, coordinates)
        in_line = found.reshape(-1, found.shape[-1])[:, len(CELL_OUTPUTS) :]
        give_pivots(in_line, self.grid.edges, cells.repeat(found.shape[1]))
        return found

    def _rows_of(self, space: ControlSpace, cells: Cells, coordinates: Array) -> Array:
        space.checkpoint()
        business = space.at(coordinates[:, :, None])
        slopes = self.grid.slopes if self.settings.slopes is None else self.settings.slopes
        edges, column = self.grid.edges, cells[:, None, None]
        first = int(first_reached(edges, edges[column], space.reach(business)).min())
        band, count = rows(business, edges, column, first, slopes), len(CELL_OUTPUTS)
        found = np.zeros((*coordinates.shape[:2], count + first + band.shape[-1]))
        for place, term in enumerate(CELL_OUTPUTS.values()):
            found[..., place, None] = getattr(business, term)
        found[..., count], found[..., count + 1 + first :] = band[..., 0], band[..., 1:]
        return found

    def masses_at(self, coordinates: Array) -> Array:
        """NaN if ruin is certain."""
        self._spline.move(coordinates)
        return self.linearised().masses

    def linearised(self, masses: Array | None = None) -> Linearised:
        return Linearised(self._spline, self.axes, len(CELL_OUTPUTS), masses)

    def input_names(self) -> list[str]:
        return [f"{name}_{cell}" for name in self.menu.axes for cell in range(self.count)]

    def output_names(self) -> list[str]:
        return [*(f"{name}_{cell}" for name in OUTPUTS for cell in range(self.count)), "auxiliary_objective"]

    def n_outputs(self) -> int:
        return len(OUTPUTS) * self.count + 1

    def want_outputs(self, wanted: Cells) -> None:
        self._auxiliary = len(OUTPUTS) * self.count
        self._wanted_ruin = wanted[wanted < self.count]
        self._wanted_in_cells = wanted[(wanted >= self.count) & (wanted < self._auxiliary)]

    def set_input_values(self, inputs: Array) -> None:
        levels, masses = inputs[: self.controls], inputs[self.controls :]
        coordinates = self.menu.coordinates(
            dict(zip(self.menu.axes, levels.reshape(self.axes, -1), strict=True))
        )
        self._spline.move(coordinates)
        self._from_march = (coordinates - self.grid.coordinates).T.ravel()
        self._chain = 1 / (levels + self.shifts)  # d coordinate / d level
        self._at = self.linearised(masses if len(masses) else None)
        self._ruin = RuinOfMasses(self._at.masses)
        self._certain_ruin = bool(np.isnan(self._ruin.total)) and not self.settings.fenced
        self._mass_weights = (
            np.zeros(self.count) if self.settings.mass_weights is None else self.settings.mass_weights
        )

    def evaluate_outputs(self) -> Array:
        settings = self.settings
        ruin, auxiliary = np.ones(self.count), settings.proximal * self._from_march @ self._from_march
        if not self._certain_ruin:
            ruin, auxiliary = (
                self._ruin.values * settings.ruin_factors,
                auxiliary + self._mass_weights @ self._at.masses,
            )
        return np.r_[ruin, (self._at.outputs + settings.output_offsets).ravel(), auxiliary]

    def evaluate_jacobian_outputs(self) -> Any:
        wanted = self._wanted_ruin
        factors = np.broadcast_to(self.settings.ruin_factors, self.count)[wanted, None]
        dense = self._through_masses(np.vstack([self._ruin.jacobian(wanted) * factors, self._mass_weights]))
        if self._certain_ruin:
            dense[:] = 0
        dense[-1, : self.controls] += 2 * self.settings.proximal * self._from_march
        dense[:, : self.controls] *= self._chain
        row, column = np.indices(dense.shape).reshape(2, -1)
        parts = [(dense.ravel(), np.r_[wanted, self._auxiliary][row], column)]
        output, cell = np.divmod(self._wanted_in_cells - self.count, self.count)
        for axis in range(self.axes):
            column = axis * self.count + cell
            derivatives = self._at.output_derivatives(axis)[output, cell] * self._chain[column]
            parts.append((derivatives, self._wanted_in_cells, column))
        return _assembled(parts, (self._auxiliary + 1, dense.shape[1]))

    def _through_masses(self, gradients: Array) -> Array:
        return self._at.reduced_jacobian(gradients)

    def set_output_constraint_multipliers(self, weights: Array) -> None:
        self._on_ruin = weights[: self.count] * self.settings.ruin_factors
        self._on_outputs = weights[self.count : -1].reshape(len(CELL_OUTPUTS), -1)
        self._on_auxiliary = weights[-1]

    def evaluate_hessian_outputs(self) -> Any:
        gradient = self._ruin.gradient(self._on_ruin)
        on_rows = self._at.adjoint(gradient + self._on_auxiliary * self._mass_weights)
        parts = self._within_cells(on_rows, self._on_outputs, self._on_auxiliary * self.settings.proximal)
        if not self.settings.separable:
            lower = self._lower
            linking = np.zeros(len(lower[0]))
            if not self._certain_ruin:
                linking = (
                    self._at.linking_curvature(on_rows, gradient) * np.outer(self._chain, self._chain)
                )[lower]
            parts.append((linking, *lower))
        return _assembled(parts, (self.controls,) * 2)

    @cached_property
    def _lower(self) -> tuple[Cells, ...]:
        return np.tril_indices(self.controls)

    def _within_cells(self, on_rows: Array, on_outputs: Array, proximal: float) -> list[tuple[Any, ...]]:
        """The curvature in each cell's own levels z. With y′ = `_chain`, ∂²f/∂z² = (∂²f/∂y² − ∂f/∂y)·y′²."""
        weights = None if self._certain_ruin else on_rows
        curvature, gradient = self._at.own_derivatives(weights, on_outputs)
        chain, from_march = self._chain.reshape(self.axes, -1), self._from_march.reshape(self.axes, -1)
        index = np.arange(self.controls).reshape(self.axes, -1)
        parts = []
        for axis in range(self.axes):
            curvature[axis, axis] += 2 * proximal * (1 - from_march[axis]) - gradient[axis]
            parts += [
                (curvature[axis, other] * chain[axis] * chain[other], index[axis], index[other])
                for other in range(axis + 1)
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
            (self._at.control_jacobian.ravel() * self._chain, controls % self.count, controls),
            (self._at.matrix[row, column], row, self.controls + column),
        ]
        return _assembled(parts, (self.count, self.controls + self.count))

    def _through_masses(self, gradients: Array) -> Array:
        return np.hstack([np.zeros((len(gradients), self.controls)), gradients])

    def set_equality_constraint_multipliers(self, multipliers: Array) -> None:
        self._on_rows = multipliers

    def evaluate_hessian_equality_constraints(self) -> Any:
        parts = self._within_cells(self._on_rows, np.zeros((len(CELL_OUTPUTS), self.count)), 0.0)
        cell, mass = np.tril_indices(self.count)
        for axis in range(self.axes):
            control = axis * self.count + cell
            mixed = self._at.matrix_derivative(axis)[cell, mass] * self._on_rows[cell] * self._chain[control]
            parts.append((mixed, self.controls + mass, control))
        return _assembled(parts, (self.controls + self.count,) * 2)

    def evaluate_hessian_outputs(self) -> Any:
        parts = self._within_cells(
            np.zeros(self.count), self._on_outputs, self._on_auxiliary * self.settings.proximal
        )
        if len(self._wanted_ruin):
            gradient = self._ruin.gradient(self._on_ruin) / self._ruin.total
            row, column = np.tril_indices(self.count)
            parts.append((-gradient[row] - gradient[column], self.controls + row, self.controls + column))
        return _assembled(parts, (self.controls + self.count,) * 2)


def _assembled(parts: list[tuple[Any, ...]], shape: tuple[int, ...]) -> Any:
    """Lists of entries, rows and columns as the sparse matrix that Pyomo's protocol asks for."""
    entries, row, column = (np.concatenate(each) for each in zip(*parts, strict=True))
    return sparse.coo_array((entries, (row, column)), shape=shape)
