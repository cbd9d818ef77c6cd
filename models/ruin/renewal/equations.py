"""The recursion over the periods as a Pyomo grey box, with each cell's step a spline in its levels."""

from functools import cache, partial
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.renewal.chain import Chain
from ruinopt.discretize.spline import SplineRows
from ruinopt.models.ruin.model import CELL_OUTPUTS, assign, values
from ruinopt.models.ruin.renewal.layout import Layout
from ruinopt.models.ruin.renewal.model import RenewalModel

_RUIN, _PROFIT = 0, 1  # the two recursions
_RATES = len(CELL_OUTPUTS)  # a row of the spline has these first, and then the steps from its two nodes


class Equations(ExternalGreyBoxModel):
    """From the levels, in the user's units, to the variables that the model uses and an auxiliary objective.

    The latter is Σ `on_nodes`·ψ + `proximal`·‖y − `centre`‖², for the levels' coordinates y. An output is
    `factors` times what the spline gives, plus `offsets`, which make it exact where it was last checked.
    """

    def __init__(self, program: RenewalModel) -> None:
        self.layout: Layout = program.layout
        self._menu, self._grid = self.layout.menu, self.layout.by_cell.grid
        self._stages, self._cells = self.layout.shape
        self._count, self._ranged = self._stages * self._cells, self._menu.ranged
        self._axes = [list(self._menu.axes.values())[at] for at in self._ranged]
        self.inputs = [
            var for at in self._ranged for var in program.controls[at * self._count :][: self._count]
        ]
        self.shifts = np.repeat([axis.shift for axis in self._axes], self._count)
        self._choose_outputs(program)
        self.factors, self.offsets = np.ones(len(self.outputs)), np.zeros(len(self.outputs))
        self.on_nodes, self.separable = np.zeros(self._weights.shape[2:]), False
        self.proximal, self.centre = 0.0, np.zeros(len(self.inputs))
        self._listed: Array | None = None

    def _choose_outputs(self, program: RenewalModel) -> None:
        """First the sums over nodes, each with `_weights` of shape (2, stages, nodes), and then the rates."""
        used, edges = program.mentioned(), self.layout.edges
        sums = [
            (var, _RUIN, at // self._cells, program.surplus[at])
            for at, var in enumerate(program.variables["ruin"])
        ]
        for name, var in program.figures.items():
            sums.append(
                (var, _PROFIT, 0, self.layout.objective_surplus)
                if isinstance(name, str)
                else (var, _RUIN, 0, name)
            )
        sums = [each for each in sums if each[0] in used]
        self._weights = np.zeros((2, len(sums) + 1, self._stages, 2 * self._cells))
        for place, (_, recursion, stage, surplus) in enumerate(sums):
            cell = min(int(edges.searchsorted(surplus, "right")) - 1, self._cells - 1)
            part = min((surplus - edges[cell]) / (edges[cell + 1] - edges[cell]), 1.0)
            self._weights[recursion, place, stage, 2 * cell : 2 * cell + 2] = 1 - part, part
        rates = [
            (var, cell, column)
            for column, name in enumerate(CELL_OUTPUTS)
            for cell, var in enumerate(program.variables[name])
            if var in used
        ]
        self._rates = tuple(np.array([each[1:] for each in rates], dtype=int).reshape(-1, 2).T)
        self.outputs = [
            *(each[0] for each in sums),
            program.model.auxiliary_objective,
            *(each[0] for each in rates),
        ]
        self.is_ruin = np.r_[[each[1] == _RUIN for each in sums], np.zeros(1 + len(rates))] > 0
        self._auxiliary = len(sums)
        self._recursions = [_RUIN, *[_PROFIT] * bool(self._weights[_PROFIT].any())]

    def attach(self, model: Any) -> None:
        if model.component("equations") is not None:
            model.del_component("equations")
        assign(self.outputs, np.nan_to_num(values(self.outputs)))
        model.equations = ExternalGreyBoxBlock()
        model.equations.set_external_model(self, inputs=self.inputs, outputs=self.outputs)

    def hold(self, levels: Array) -> None:
        """Take the levels that have `choices` from this table. The solver does not move them."""
        listed = levels.reshape(self._count, -1).copy()
        listed[:, self._ranged] = 0
        if self._listed is None or not np.array_equal(listed, self._listed):
            lengths = np.array([axis.length for axis in self._axes])
            # A menu of several ranges is coarse, so the spline has a knot between each two of its entries.
            intervals = np.array([self._menu.intervals[at] for at in self._ranged]) * min(
                len(self._ranged), 2
            )
            shape = (self._count, _RATES + 2 * (1 + len(self._grid.nodes)))
            self._listed, self._spline = (
                listed,
                SplineRows(self._rows_at, shape, lengths, lengths / (intervals - 0.5)),
            )

    def _rows_at(self, cells: Cells, knots: Array) -> Array:
        """The spline's rows, from coordinates of shape (cells, knots, axes): (cells, knots, entries)."""
        assert self._listed is not None
        levels, measure = self._listed[cells, None].repeat(knots.shape[1], axis=1), self.layout.measure
        for place, (at, axis) in enumerate(zip(self._ranged, self._axes, strict=True)):
            levels[..., at] = axis.level(knots[..., place])
        distinct, which = np.unique(levels.reshape(-1, levels.shape[-1]), axis=0, return_inverse=True)
        owner, nodes = (cells % self._cells).repeat(knots.shape[1]), self._grid.nodes
        found = np.empty((len(owner), _RATES + 2 * (1 + len(nodes))))
        for place, each in enumerate(distinct):
            terms, rows = self._menu.terms_at(each), np.flatnonzero(which == place)
            needed, back = np.unique(owner[rows], return_inverse=True)
            grown = measure.growth * self._grid.points.reshape(-1, 2)[needed].ravel()
            found[rows, :_RATES] = terms.ceded_premium / measure.length, terms.period.profit / measure.length
            found[rows, _RATES:] = terms.period.step(grown, nodes, 0).reshape(len(needed), -1)[back]
        return found.reshape(len(cells), knots.shape[1], -1)

    def input_names(self) -> list[str]:
        return [f"level_{place}" for place in range(len(self.inputs))]

    def output_names(self) -> list[str]:
        return [f"output_{place}" for place in range(len(self.outputs))]

    def coordinates(self, levels: Array) -> Array:
        parts = zip(self._axes, levels.reshape(len(self._axes), -1), strict=True)
        return np.concatenate([axis.coordinate(each) for axis, each in parts])

    def set_input_values(self, levels: Array) -> None:
        self._at, self._chain_rule = self.coordinates(np.asarray(levels)), 1 / (levels + self.shifts)
        self._spline.move(self._at.reshape(len(self._axes), -1).T)
        self._rows = cache(self._spline.rows)
        for_ever = self.layout.measure.periods is None
        self._chains = [
            Chain(partial(self._terms, each), len(self._axes), for_ever) for each in self._recursions
        ]

    def _terms(self, recursion: int, *axes: int) -> tuple[Array, Array]:
        """r and P of a `Chain`, differentiated once in each axis listed."""
        rows = self._rows(*sorted(axes))
        steps = rows[:, _RATES:].reshape(self._stages, 2 * self._cells, -1)
        if self.layout.measure.periods is None:  # ψ is held at zero at the last node
            steps = steps * (np.arange(2 * self._cells) < 2 * self._cells - 1)[:, None]
        profits = self.layout.measure.length * rows[:, _RATES - 1].repeat(2).reshape(self._stages, -1)
        return steps[..., 0] if recursion == _RUIN else profits, steps[..., 1:]

    def _sums(self) -> list[tuple[Chain, Array]]:
        self._weights[_RUIN, self._auxiliary] = self.on_nodes
        return list(zip(self._chains, self._weights, strict=False))

    @property
    def ruin_at_nodes(self) -> Array:
        return self._chains[_RUIN].values

    def evaluate_outputs(self) -> Array:
        sums: Any = sum((weights * chain.values).sum(axis=(1, 2)) for chain, weights in self._sums())
        sums[-1] += self.proximal * ((self._at - self.centre) ** 2).sum()
        return self.factors * np.r_[sums, self._rows()[self._rates]] + self.offsets

    def _jacobian(self) -> Any:
        """The derivatives of the outputs in the coordinates."""
        dense: Any = sum(chain.jacobian(weights) for chain, weights in self._sums())
        dense[-1] += 2 * self.proximal * (self._at - self.centre)
        parts = [(dense.ravel(), *np.indices(dense.shape).reshape(2, -1))]
        outputs = len(dense) + np.arange(len(self._rates[0]))
        for axis in range(len(self._axes)):
            parts.append((self._rows(axis)[self._rates], outputs, axis * self._count + self._rates[0]))
        entries, row, column = (np.concatenate(each) for each in zip(*parts, strict=True))
        return sparse.coo_array(
            (entries * self.factors[row], (row, column)), (len(self.outputs), len(self.inputs))
        )

    def evaluate_jacobian_outputs(self) -> Any:
        found = self._jacobian()
        found.data *= self._chain_rule[found.col]
        return found

    def set_output_constraint_multipliers(self, multipliers: Array) -> None:
        self._multipliers = np.array(multipliers)

    def evaluate_hessian_outputs(self) -> Any:
        """For a level z with the coordinate y, ∂²f/∂z² = (∂²f/∂y² − ∂f/∂y)·y′²."""
        on_sums, on_rates = np.split(self._multipliers * self.factors, [self._auxiliary + 1])
        weighted = [(chain, np.tensordot(on_sums, weights, 1)) for chain, weights in self._sums()]
        own: Any = sum(chain.own_curvature(weights) for chain, weights in weighted)
        index, parts = np.arange(len(self.inputs)).reshape(len(self._axes), -1), []
        diagonal = 2 * self.proximal * on_sums[-1] - self._multipliers @ self._jacobian()
        for axis, other in zip(*np.tril_indices(len(self._axes)), strict=True):
            rates = np.bincount(self._rates[0], on_rates * self._rows(other, axis)[self._rates], self._count)
            parts.append(
                (
                    own[axis, other] + rates + (axis == other) * diagonal[index[axis]],
                    index[axis],
                    index[other],
                )
            )
        # Where each cell has its own optimum, no level moves ψ to first order, so the links vanish.
        if not self.separable:
            lower = np.tril_indices(len(self.inputs))
            linking: Any = sum(chain.linking_curvature(weights) for chain, weights in weighted)
            parts.append((linking[lower], *lower))
        entries, row, column = (np.concatenate(each) for each in zip(*parts, strict=True))
        entries *= self._chain_rule[row] * self._chain_rule[column]
        return sparse.coo_array((entries, (row, column)), (len(self.inputs),) * 2)

    def evaluate(self) -> Array:
        """The outputs at the levels that the model has now."""
        self.set_input_values(values(self.inputs))
        return self.evaluate_outputs()

    def calibrate(self) -> None:
        """Make the outputs equal the values that their variables have now, at the model's levels."""
        true = values(self.outputs)
        self.factors, self.offsets = np.ones(len(true)), np.zeros(len(true))
        rough = self.evaluate()
        self.factors = np.divide(
            true, rough, out=self.factors, where=self.is_ruin & (np.minimum(true, rough) > 1e-9)
        )
        self.offsets = true - self.factors * rough
        self.offsets[self._auxiliary] = 0.0
