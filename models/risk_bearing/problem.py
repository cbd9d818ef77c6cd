"""The risk-bearing problem: its keys joined to its methods, which import CVXPY only when they are used."""

from typing import TYPE_CHECKING, Any, cast

from ruinopt.models.results.result import Result
from ruinopt.models.risk_bearing.keys import RiskBearingKeys

if TYPE_CHECKING:
    from ruinopt.models.risk_bearing.program import RiskBearingProgram


class RiskBearingProblem(RiskBearingKeys):
    """The best indemnity I(y) for a loss y, among contracts that are held for all time."""

    def build(self, **settings: Any) -> "RiskBearingProgram":
        """The CVXPY program on a fixed grid, to extend and then solve."""
        return cast("RiskBearingProgram", super().build(**settings))

    def exported(self) -> "RiskBearingProgram":
        """The program whose optimum `solve` reports. Finding its grid takes a solve."""
        from ruinopt.models.risk_bearing import methods

        return methods.solve_refined(self._with({"method": None, "solver": None, "options": {}}))[0]

    def _build(self) -> "RiskBearingProgram":
        from ruinopt.models.risk_bearing import methods

        return methods.build(self)

    def _solve(self) -> Result:
        from ruinopt.models.risk_bearing import methods

        return methods.solve_refined(self)[1]
