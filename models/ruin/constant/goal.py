"""What a search of the model pursues: its own objective, or the least relaxation of some rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from ruinopt.models.ruin.constant.figures import Figures, Score, Treaty
from ruinopt.models.ruin.constant.model import ConstantModel
from ruinopt.models.ruin.model import HOLDS
from ruinopt.solvers.audit import relative_slacks, slacks_and_sizes, values_and_sizes
from ruinopt.solvers.elastic import deactivated

_LEAST_PROFIT = 0.01  # of the premium: the size of a profit that passes through zero


@dataclass(frozen=True)
class Goal:
    """The model's own objective, or with `soft` rows the largest violation of one, over its entry in `units`.

    A search ends once the objective is down to `enough`.
    """

    program: ConstantModel
    soft: Sequence[Any] = ()
    units: Sequence[float] = ()
    enough: float = -np.inf

    @property
    def hard(self) -> list[Any]:
        soft = {id(row) for row in self.soft}
        return [row for row in self.program.rows if id(row) not in soft]

    def score(self, treaty: Treaty, figures: Figures) -> Score:
        """The score of a treaty with these figures, which is left in the model."""
        self.program.load(treaty, figures)
        violation = -float(relative_slacks(hard).min()) if (hard := self.hard) else 0.0
        return Score(violation if violation > HOLDS else 0.0, self.objective(), -figures["profit"])

    def objective(self) -> float:
        """The objective at the values in the model, signed to be minimised."""
        if self.soft:
            return float((-slacks_and_sizes(self.soft)[0] / self.units).max(initial=self.enough))
        objective = self.program.objective
        found = int(objective.sense) * float(values_and_sizes([objective.expr])[0][0])
        return np.inf if np.isnan(found) else found

    def size(self) -> float:
        """The size of the objective's terms at the values in the model, against which a gain is relative."""
        if self.soft:
            return float((slacks_and_sizes(self.soft)[1] / self.units).max()) or 1.0
        profit = self.program.outputs["profit"]
        actual, least = profit.value, _LEAST_PROFIT * float(self.program.book.at({}).premium)
        profit.set_value(max(abs(actual), least))
        size = float(values_and_sizes([self.program.objective.expr])[1][0])
        profit.set_value(actual)
        return size if 0 < size < np.inf else 1.0

    def for_feasibility(self) -> "Goal":
        """The goal of obeying the hard rows, each relative to its size at the values in the model."""
        sizes = slacks_and_sizes(self.hard)[1]
        return Goal(
            self.program, self.hard, np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0).tolist(), 0.0
        )

    @contextmanager
    def pursued(self, size: float) -> Iterator[Any]:
        """For a while the model has this goal as its objective, which is given, scaled by its size."""
        model, own = self.program.model, self.program.objective
        if not self.soft:
            model.scaling_factor[own] = 1 / size
            try:
                yield own
            finally:
                del model.scaling_factor[own]
            return
        block, worst = pyo.Block(), self.objective()
        model.add_component(unique_component_name(model, "elastic"), block)
        least = self.enough - size / 100  # a little room, so that the rows hold for the true figures too
        block.give = pyo.Var(bounds=(least, None), initialize=worst if np.isfinite(worst) else size)
        block.goal, block.rows = pyo.Objective(expr=block.give), pyo.ConstraintList()
        for row, unit in zip(self.soft, self.units, strict=True):
            if row.has_lb():
                block.rows.add(row.body + unit * block.give >= row.lb)
            if row.has_ub():
                block.rows.add(row.body - unit * block.give <= row.ub)
        model.scaling_factor[block.give] = model.scaling_factor[block.goal] = 1 / size
        try:
            with deactivated([own, *self.soft]):
                yield block.goal
        finally:
            del model.scaling_factor[block.give], model.scaling_factor[block.goal]
            model.del_component(block)
