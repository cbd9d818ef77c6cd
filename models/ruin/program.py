"""A ruin problem posed for a solver."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.algebraic import algebraic
from ruinopt.models.ruin.edits import bounds_as_rows, our_components, refuse_edits
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.methods import solve
from ruinopt.models.ruin.modelled import Built, pose
from ruinopt.models.ruin.specification import specify


class RuinProgram(Program):
    """`model` is a Pyomo model. Over `model.cells` it has the parameter `surplus`, a variable named
    after each level, and the variables `ruin`, `ceded_premium` and `profit`, all in the user's units.
    """

    problem: RuinKeys
    specify = staticmethod(specify)  # another equation lays out its cells in its own way

    def __init__(self, problem: RuinKeys) -> None:
        self.problem, specification = problem, self.specify(problem, extensible=True)
        mesh = specification.mesh
        if (
            mesh
            and not (problem.settings.cells or mesh.march.certain_ruin)
            and problem.method.startswith("nlp")
        ):
            specification = specification.on(mesh.with_room(mesh.march))  # for whatever the user adds
        self._specification, self._posed = specification, pose(specification)
        self._components, self._levels = our_components(self._posed), self._posed.levels()
        self.model: Any = self._posed.model
        self.surplus: Array = self._posed.surplus

    def ruin_at(self, surplus: float) -> Any:
        """ψ at any surplus, as a Pyomo expression."""
        return self._posed.ruin_at(surplus)

    def throughout(self, rule: Callable[[int, float], Any]) -> list[Any]:
        """The rows `rule(cell, surplus)` at both edges of every cell, so that it holds all across them."""
        return self._posed.throughout(rule)

    def add(self, rows: Any, name: str) -> None:
        """Add one Pyomo relation or several. They come back in the result under `name`."""
        self._posed.add(rows, name)

    def algebraic(self) -> tuple[Any, str]:
        """The program with no grey box in it, for export, and what its objective means."""
        refuse_edits(self._posed, self.model, self._components)
        with bounds_as_rows(self._posed):
            return algebraic(self._specification, self._posed)

    def _solve(self) -> Result:
        refuse_edits(self._posed, self.model, self._components)
        levels = self._posed.levels()
        moved = any((level != self._levels[name]).any() for name, level in levels.items())
        start = {name: np.where(np.isnan(level), self._levels[name], level) for name, level in levels.items()}
        measure = replace(self._specification.measure, problem=self.problem)
        specification = replace(self._specification, measure=measure, began=time.perf_counter())
        self._posed.set_levels(start)
        try:
            with bounds_as_rows(self._posed):
                return solve(
                    specification, Built(self._posed, start if moved else None), specify=self.specify
                )
        finally:
            self._levels = self._posed.levels()
