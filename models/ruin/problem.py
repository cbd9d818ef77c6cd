"""The ruin problem: its keys, joined to its program and its methods."""

from typing import TYPE_CHECKING, Any, cast

from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys

if TYPE_CHECKING:
    from ruinopt.models.ruin.program import RuinProgram


class RuinProblem(RuinKeys):
    """The levels of the levers, at each surplus, that make ruin least likely."""

    def build(self, **settings: Any) -> "RuinProgram":
        return cast("RuinProgram", super().build(**settings))

    def _build(self) -> "RuinProgram":
        from ruinopt.models.ruin.program import RuinProgram

        return RuinProgram(self)

    def _solve(self) -> Result:
        from ruinopt.models.ruin.methods import solve
        from ruinopt.models.ruin.specification import specify

        return solve(specify(self))
