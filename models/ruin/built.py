"""What `build()` gives for every kind of ruin problem."""

from collections.abc import Callable
from typing import Any

from ruinopt.discretize.dynamics import Array
from ruinopt.models.problem import Program
from ruinopt.models.ruin.edits import our_components, refuse_edits
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.model import RuinModel


class BuiltProgram(Program):
    """`model` is a Pyomo model. Over `model.cells` it has the parameter `surplus`, a variable named
    after each level, and the variables `ruin`, `ceded_premium` and `profit`, all in the user's units.
    """

    problem: RuinKeys

    def __init__(self, problem: RuinKeys, program: RuinModel) -> None:
        self.problem, self._parts, self._components = problem, program, our_components(program)
        self.model: Any = program.model
        self.surplus: Array = program.surplus

    def ruin_at(self, surplus: float) -> Any:
        """ψ from any surplus at the start, as a Pyomo expression."""
        return self._parts.ruin_at(surplus)

    def throughout(self, rule: Callable[[int, float], Any]) -> list[Any]:
        """The rows `rule(cell, surplus)` at both edges of every cell, so that it holds all across them."""
        return self._parts.throughout(rule)

    def add(self, rows: Any, name: str) -> None:
        """Add one Pyomo relation or several. They come back in the result under `name`."""
        self._parts.add(rows, name)

    def _refuse_edits(self) -> None:
        refuse_edits(self._parts, self.model, self._components)
