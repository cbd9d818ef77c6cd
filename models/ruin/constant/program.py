"""The small program of a constant treaty, posed for a solver."""

import math
import time
from dataclasses import replace
from typing import Any

from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.built import BuiltProgram
from ruinopt.models.ruin.constant.answer import answer
from ruinopt.models.ruin.constant.model import ConstantModel
from ruinopt.models.ruin.constant.plan import Plan
from ruinopt.models.ruin.edits import bounds_as_rows
from ruinopt.models.ruin.measure import Measure


class ConstantProgram(BuiltProgram):
    """`model` is a Pyomo model with the names of a ruin program, on one cell: `objective_surplus`.

    With a `target_ruin`, `model.capital` is an expression for the capital.
    """

    def __init__(self, measure: Measure) -> None:
        self._plan = Plan.of(measure)
        self._parts: ConstantModel = ConstantModel(measure.problem, self._plan.objective_surplus)
        self._parts.set_levels({name: axis.neutral for name, axis in self._parts.axes.items()})
        self._levels = self._present_levels()
        super().__init__(measure.problem, self._parts)

    def algebraic(self) -> tuple[Any, str]:
        raise InputError(
            "This treaty cannot be exported: its ruin probability is worked out for each set of levels, "
            'which no file format holds. Export it with `objective = "ruin"`, ranges in place of `choices`, '
            "and no horizon or period."
        )

    def _present_levels(self) -> dict[str, float]:
        return {name: level.item() for name, level in self._parts.levels().items()}

    def _solve(self) -> Result:
        self._refuse_edits()
        levels, limits = self._present_levels(), self._parts.limits()
        start = {
            name: min(
                max(self._levels[name] if math.isnan(level) else level, limits[name][0]), limits[name][1]
            )
            for name, level in levels.items()
        }
        measure = replace(self._plan.measure, problem=self.problem)
        plan = replace(self._plan, measure=measure, began=time.perf_counter())
        try:
            with bounds_as_rows(self._parts):
                return answer(plan, self._parts, start if levels != self._levels else None)
        finally:
            self._levels = self._present_levels()
