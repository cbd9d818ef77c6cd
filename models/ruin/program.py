"""A ruin problem posed for a solver."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ruinopt.models.results.result import Result
from ruinopt.models.ruin.algebraic import algebraic
from ruinopt.models.ruin.built import BuiltProgram
from ruinopt.models.ruin.edits import bounds_as_rows
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.methods import solve
from ruinopt.models.ruin.modelled import Built, pose
from ruinopt.models.ruin.specification import specify


class RuinProgram(BuiltProgram):
    """Ruin at any time, with a level for each cell of the surplus."""

    specify = staticmethod(specify)  # another equation lays out its cells in its own way

    def __init__(self, problem: RuinKeys) -> None:
        specification = self.specify(problem, extensible=True)
        mesh = specification.mesh
        if (
            mesh
            and not (problem.settings.cells or mesh.march.certain_ruin)
            and problem.method.startswith("nlp")
        ):
            specification = specification.on(mesh.with_room(mesh.march))  # for whatever the user adds
        self._specification, self._parts = specification, pose(specification)
        self._levels = self._parts.levels()
        super().__init__(problem, self._parts)

    def algebraic(self) -> tuple[Any, str]:
        """The program with no grey box in it, for export, and what its objective means."""
        self._refuse_edits()
        with bounds_as_rows(self._parts):
            return algebraic(self._specification, self._parts)

    def _solve(self) -> Result:
        self._refuse_edits()
        levels = self._parts.levels()
        moved = any((level != self._levels[name]).any() for name, level in levels.items())
        start = {name: np.where(np.isnan(level), self._levels[name], level) for name, level in levels.items()}
        measure = replace(self._specification.measure, problem=self.problem)
        specification = replace(self._specification, measure=measure, began=time.perf_counter())
        self._parts.set_levels(start)
        try:
            with bounds_as_rows(self._parts):
                return solve(
                    specification, Built(self._parts, start if moved else None), specify=self.specify
                )
        finally:
            self._levels = self._parts.levels()
