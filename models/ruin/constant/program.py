"""The small program of a constant treaty, posed for a solver."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ruinopt.discretize.dynamics import Array
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.answer import answer
from ruinopt.models.ruin.constant.model import ConstantModel
from ruinopt.models.ruin.constant.plan import Plan
from ruinopt.models.ruin.edits import bounds_as_rows, our_components, refuse_edits
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.measure import Measure


class ConstantProgram(Program):
    """`model` is a Pyomo model with the names of a ruin program, on one cell: `objective_surplus`.

    With a `target_ruin`, `model.capital` is an expression for the capital.
    """

    problem: RuinKeys

    def __init__(self, measure: Measure) -> None:
        self.problem, self._plan = measure.problem, Plan.of(measure)
        self._posed = ConstantModel(self.problem, self._plan.objective_surplus)
        self._posed.set_levels({name: axis.neutral for name, axis in self._posed.axes.items()})
        self._components, self._levels = our_components(self._posed), self._present_levels()
        self.model: Any = self._posed.model
        self.surplus: Array = self._posed.surplus

    def ruin_at(self, surplus: float) -> Any:
        """ψ at any surplus, as a Pyomo expression."""
        return self._posed.ruin_at(surplus)

    def throughout(self, rule: Callable[[int, float], Any]) -> list[Any]:
        """The row `rule(cell, surplus)` at the surplus where the levels are chosen."""
        return self._posed.throughout(rule)

    def add(self, rows: Any, name: str) -> None:
        """Add one Pyomo relation or several. They come back in the result under `name`."""
        self._posed.add(rows, name)

    def algebraic(self) -> tuple[Any, str]:
        raise InputError(
            "This treaty cannot be exported: its ruin probability is worked out for each set of levels, "
            'which no file format holds. Export it with `objective = "ruin"`, ranges in place of `choices`, '
            "and no horizon or period."
        )

    def _present_levels(self) -> dict[str, float]:
        return {name: level.item() for name, level in self._posed.levels().items()}

    def _solve(self) -> Result:
        refuse_edits(self._posed, self.model, self._components)
        levels, limits = self._present_levels(), self._posed.limits()
        start = {
            name: min(max(level if level == level else self._levels[name], limits[name][0]), limits[name][1])
            for name, level in levels.items()
        }
        measure = replace(self._plan.measure, problem=self.problem)
        plan = replace(self._plan, measure=measure, began=time.perf_counter())
        try:
            with bounds_as_rows(self._posed):
                return answer(plan, self._posed, start if levels != self._levels else None)
        finally:
            self._levels = self._present_levels()
