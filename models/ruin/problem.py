"""The ruin problem: its keys, joined to the methods for its kind of horizon."""

from types import ModuleType
from typing import Any

from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys


class RuinProblem(RuinKeys):
    """The levels of the levers, at each surplus, that make ruin least likely."""

    def build(self, **settings: Any) -> Any:
        """The program for this problem, to extend and then solve. Its `model` is a Pyomo model."""
        return super().build(**settings)

    def _build(self) -> Program:
        return self._methods().build(self)

    def _solve(self) -> Result:
        return self._methods().solve(self)

    def _methods(self) -> ModuleType:
        """Each equation has a module with `solve` and `build`, imported only when it is needed."""
        methods: ModuleType
        if self.period is not None:
            from ruinopt.models.ruin.renewal import methods
        elif self.horizon is not None:
            from ruinopt.models.ruin.horizon import methods
        elif self.diffuses:
            from ruinopt.models.ruin.investment import methods
        else:
            from ruinopt.models.ruin import ultimate as methods
        return methods
