"""Ruin at any time, with levels that may change at every instant."""

from collections.abc import Callable

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin import methods
from ruinopt.models.ruin.constant.probe import rows_ignore_the_surplus, rows_read_the_capital
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.specification import Specification, specify


def solve(problem: RuinKeys) -> Result:
    return solve_under(Measure(problem), specify)


def solve_under(measure: Measure, specify: Callable[[RuinKeys], Specification]) -> Result:
    """Solve any equation of ruin over all time, whose cells `specify` lays out."""
    if _is_a_constant_treaty(measure.problem):
        from ruinopt.models.ruin.constant.varying import solve_beside_varying

        return solve_beside_varying(measure, specify)
    return methods.solve(specify(measure.problem), specify=specify)


def build(problem: RuinKeys) -> Program:
    """The program: with a level for each cell wherever that can hold the question, else a constant treaty."""
    from ruinopt.models.ruin.constant.methods import build_constant
    from ruinopt.models.ruin.program import RuinProgram

    return build_constant(Measure(problem)) if builds_a_constant_treaty(problem) else RuinProgram(problem)


def builds_a_constant_treaty(problem: RuinKeys) -> bool:
    listed = any(axis.discrete for axis in problem.book.axes.values())
    on_capital = problem.objective in ("capital", "economic_profit")
    return _is_a_constant_treaty(problem) and (listed or on_capital or rows_read_the_capital(problem))


def _is_a_constant_treaty(problem: RuinKeys) -> bool:
    if problem.objective == "economic_profit":
        if not rows_ignore_the_surplus(problem):
            reason = (
                "economic_profit holds every level constant, but a constraint depends on the surplus. "
                "Write it for one level, or choose another objective."
            )
            raise InputError(reason, "objective")
        return True
    axes = problem.book.axes.values()
    solvable = problem.method.startswith("nlp") or all(axis.discrete for axis in axes)
    return bool(axes) and problem.all_constant and solvable and rows_ignore_the_surplus(problem)
