"""The Pyomo model of a renewed treaty: the names of a ruin program, with its cells once for each period."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression
from pyomo.repn import generate_standard_repn

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import middles
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constraints import Constant, OnLevel, Tiers
from ruinopt.models.ruin.model import RuinModel, in_cells
from ruinopt.models.ruin.renewal.layout import Layout
from ruinopt.models.table import number


class RenewalModel(RuinModel):
    """`model.cells` runs through the cells of the first period, then of the second, and so on.

    `model.ruin` is ψ from the start of a cell's period on. `figures` has the variables of the first period's
    ψ by its surplus, and that of the total profit.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.problem = layout, layout.measure.problem
        self.book, self.edges, self.axes = self.problem.book, layout.edges, layout.menu.axes
        stages, cells = layout.shape
        self.surplus = np.tile(middles(self.edges), stages)
        self.model = model = pyo.ConcreteModel("ruin")
        model.cells = pyo.RangeSet(0, stages * cells - 1)
        for name, column in (
            ("period", np.arange(stages).repeat(cells)),
            ("surplus", self.surplus),
            ("lower_edge", np.tile(self.edges[:-1], stages)),
            ("upper_edge", np.tile(self.edges[1:], stages)),
        ):
            model.add_component(name, in_cells(model, column))
        self._add_cell_variables()
        model.figures = pyo.VarList()
        model.auxiliary_objective = pyo.Var(initialize=0.0)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.figures: dict[str | float, Any] = {}
        if layout.measure.periods is not None:
            model.total_profit = pyo.Expression(expr=self._figure("total_profit"))
        maximised = self.problem.objective == "profit"
        self._own = model.total_profit if maximised else self.ruin_at(layout.objective_surplus)
        model.objective = pyo.Objective(expr=self._own, sense=self.problem.sense)
        for constraint in self.problem.constraints:
            self.add(self._rows_of(constraint), constraint.label)

    def _figure(self, name: str | float) -> Any:
        if name not in self.figures:
            self.figures[name] = self.model.figures.add()
        return SumExpression([self.figures[name]])  # unlike the variable, it cannot be fixed or bounded

    def ruin_at(self, surplus: float) -> Any:
        """ψ from the start of the first period, at any surplus, as a Pyomo expression."""
        if (surplus := number(surplus)) < 0:
            raise InputError("cannot be negative: ruin is certain there.", "surplus")
        return self._figure(surplus)

    def throughout(self, rule: Any) -> list[Any]:
        model = self.model
        return [
            rule(cell, edge[cell]) for cell in model.cells for edge in (model.lower_edge, model.upper_edge)
        ]

    def _rows_of(self, constraint: Constraint) -> Iterable[Any]:
        """A rule on slopes holds within each period. `constant` and `tiers` also tie the periods together."""
        if not isinstance(constraint, OnLevel):
            return constraint.rows(self)
        (stages, cells), model, rows = self.layout.shape, self.model, list[Any]()
        tied = isinstance(constraint, Constant | Tiers)
        for stage in range(1 if tied else stages):
            one = SimpleNamespace(
                cells=range(stage * cells, (stage + 1) * cells),
                surplus=model.surplus,
                component=model.component,
            )
            rows += constraint.rows(SimpleNamespace(model=one, book=self.book, surplus=self.surplus))
        for level in (self.variables[name] for name in constraint.levels_in(self.book) * tied):
            rows += [later - earlier == 0 for earlier, later in zip(level, level[cells:], strict=False)]
        return rows

    @property
    def has_our_objective(self) -> bool:
        objective = self.objective
        return objective.expr is self._own and int(objective.sense) == self.problem.sense

    def aim_at_capital(self, capital: float, slope: float) -> None:
        """Make the objective the capital, to first order about one at which ψ falls at this slope."""
        self._own = capital + (self.ruin_at(capital) - self.problem.target_ruin) / slope
        self.objective.expr = self._own

    def is_output(self, var: Any) -> bool:
        return var.parent_component() is self.model.figures or super().is_output(var)

    def users_variables(self) -> list[Any]:
        return [var for var in super().users_variables() if var.parent_component() is not self.model.figures]

    def table(self) -> Array:
        """The present levels: (stages, cells, axes). The top of a cut axis is the end of its range."""
        return np.stack(list(self.policy().levels.values()), axis=-1).reshape(*self.layout.shape, -1)

    def set_table(self, levels: Array) -> None:
        self.set_levels(self.layout.menu.named(levels.reshape(-1, len(self.axes))))

    def ruin_terms(self, expression: Any) -> tuple[dict[int, float], float] | None:
        """If it is a constant plus positive multiples of ψ: those, by the variable's id, and the constant."""
        parts = generate_standard_repn(expression, quadratic=False)
        ruin = {id(var) for name, var in self.figures.items() if name != "total_profit"}
        if not (parts.is_linear() and parts.linear_vars and min(parts.linear_coefs) >= 0):
            return None
        if not all(id(var) in ruin or var.parent_component() is self.model.ruin for var in parts.linear_vars):
            return None
        return dict(zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True)), float(parts.constant)

    def as_cap(self, row: Any) -> tuple[dict[int, float], float] | None:
        """If the row only keeps a sum of multiples of ψ low: those, and their limit."""
        low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        if (low is None) == (high is None):
            return None
        terms = self.ruin_terms(body if low is None else -body)
        return terms and (terms[0], (high if low is None else -low) - terms[1])

    @property
    def minimises_ruin(self) -> bool:
        return self.ruin_terms(int(self.objective.sense) * self.objective.expr) is not None
