"""The Pyomo model of a constant treaty: the usual names, on a single cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import SumExpression

from ruinopt.models.constraint import Constraint
from ruinopt.models.contracts.reinsurance import UNBUYABLE
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constant.figures import Figures, Treaty
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.model import CELL_OUTPUTS, RuinModel, bounds_of, values
from ruinopt.models.table import number

_BEYOND = 1e3  # times the top of its axis: what a row sees of a choice that is infinite


class ConstantModel(RuinModel):
    """The cell is the one surplus at which the levels are chosen. With a target there is a `capital` too.

    `outputs` has the variable of each figure that follows from the levels.
    """

    def __init__(self, problem: RuinKeys, objective_surplus: float) -> None:
        super().__init__(
            problem, np.full(2, objective_surplus), problem.rows_for_a_constant, objective_surplus
        )

    def _pose(self, constraints: Sequence[Constraint], objective_surplus: float) -> None:
        model, problem = self.model, self.problem
        model.figures = pyo.VarList()
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.outputs: dict[str | float, Any] = {name: self.variables[name][0] for name in CELL_OUTPUTS}
        self.outputs[objective_surplus] = model.ruin[0]
        if problem.target_ruin:
            self.outputs["capital"] = model.figures.add()
            model.capital = pyo.Expression(expr=self.outputs["capital"])
        figures = {name: self.outputs.get(name) for name in ("profit", "capital", objective_surplus)}
        model.objective = pyo.Objective(
            expr=problem.objective_of(figures, objective_surplus), sense=problem.sense
        )
        for constraint in constraints:
            self.add(constraint.rows(self), constraint.label)

    def ruin_at(self, surplus: float) -> Any:
        if (surplus := number(surplus)) < 0:
            raise InputError("cannot be negative: ruin is certain there.", "surplus")
        if surplus not in self.outputs:
            self.outputs[surplus] = self.model.figures.add()
        return SumExpression([self.outputs[surplus]])  # unlike the variable, it cannot be fixed or bounded

    def users_variables(self) -> list[Any]:
        return [var for var in super().users_variables() if var.parent_component() is not self.model.figures]

    def used_outputs(self) -> dict[str | float, Any]:
        """The outputs that the active rows and the objective mention."""
        mentioned = self.mentioned()
        return {name: var for name, var in self.outputs.items() if var in mentioned}

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each free level, as the user may have narrowed or fixed it."""
        found = {}
        for name, axis in self.axes.items():
            [var] = self.variables[name]
            low, high = (var.value,) * 2 if var.fixed else (end.item() for end in bounds_of([var]))
            found[name] = low, axis.high if high == axis.top and not var.fixed else high
        return found

    def load(self, treaty: Treaty, figures: Figures) -> None:
        """Put a treaty and its figures into the model. An output with no figure has no value."""
        for name, level in treaty.levels.items():
            axis, [var] = self.axes[name], self.variables[name]
            if not var.fixed:
                var.set_value(min(level, axis.top * (_BEYOND if axis.discrete else 1)), skip_validation=True)
        for var, value in treaty.own:
            var.set_value(value, skip_validation=True)
        for output, var in self.outputs.items():
            var.set_value(
                min(figures[output], UNBUYABLE) if output in figures else None, skip_validation=True
            )

    def own_values(self) -> tuple[tuple[Any, float | None], ...]:
        """The user's own variables with their values, within their bounds. A missing value counts as 0."""
        own = self.users_variables()
        return tuple(zip(own, np.clip(np.nan_to_num(values(own)), *bounds_of(own)).tolist(), strict=True))
