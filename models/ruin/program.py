"""A ruin problem posed for a solver."""

from typing import Any

from ruinopt.discretize.kernel import Array
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.groundwork import Groundwork
from ruinopt.models.ruin.methods import solve
from ruinopt.models.ruin.model import Posed
from ruinopt.models.ruin.problem import RuinProblem


class RuinProgram(Program):
    """`model` is a Pyomo model. Over `model.cells` it has the parameter `surplus`, a variable named
    after each lever, and the variables `ruin`, `ceded_premium` and `profit`, all in the user's units.
    """

    problem: RuinProblem

    def __init__(self, problem: RuinProblem) -> None:
        self.problem = problem
        ground = Groundwork(problem, extensible=True)
        if ground.plan and not problem.settings.cells and ground.method.startswith("nlp"):
            ground = ground.on(ground.plan.with_room(ground.plan.march))  # for whatever the user adds
        self._ground = ground
        self._posed = Posed(self._ground, problem.constraints, problem.objective)
        self.model: Any = self._posed.model
        self.surplus: Array = self._posed.surplus

    def ruin_at(self, surplus: float) -> Any:
        """ψ at any surplus, as a Pyomo expression."""
        return self._posed.ruin_at(surplus)

    def add(self, rows: Any, name: str) -> None:
        """Add one Pyomo relation or several. They come back in the result under `name`."""
        self._posed.add(rows, name)

    def algebraic(self) -> tuple[Any, str]:
        """The program with no grey box in it, for export, and what its objective means."""
        from ruinopt.models.ruin.algebraic import algebraic

        return algebraic(self._ground, self._posed)

    def _solve(self) -> Result:
        self._ground.problem = self.problem
        return solve(self._ground, self._posed)
