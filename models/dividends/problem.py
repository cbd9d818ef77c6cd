"""The dividends problem: its keys, joined to its methods."""

from typing import TYPE_CHECKING, cast

from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.results.result import Result

if TYPE_CHECKING:
    from ruinopt.models.dividends.program import DividendsProgram


class DividendsProblem(DividendsKeys):
    """The dividends, and the levels of the levers, that are worth most to the owners until ruin."""

    def build(self, **settings: object) -> "DividendsProgram":
        """The linear program, to extend and then solve. Its `model` is a Pyomo model."""
        return cast("DividendsProgram", super().build(**settings))

    def _build(self) -> "DividendsProgram":
        from ruinopt.models.dividends.program import DividendsProgram  # Pyomo is slow to import

        return DividendsProgram(self)

    def _solve(self) -> Result:
        if self.method == "lp":
            return super()._solve()
        from ruinopt.models.dividends.methods import by_policy_iteration
        from ruinopt.models.dividends.report import report

        return report(self, by_policy_iteration(self))
