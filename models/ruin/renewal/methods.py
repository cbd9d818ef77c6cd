"""Which method solves a problem with a `period`. Pyomo is imported only for a model."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.methods import build_constant, solve_constant
from ruinopt.models.ruin.constant.probe import rows_ignore_the_surplus
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.renewal.limits import refuse_beyond_limits
from ruinopt.models.ruin.renewal.measure import AtRenewals


def solve(problem: RuinKeys) -> Result:
    refuse_beyond_limits(problem)
    if _is_a_constant_treaty(problem):
        return solve_constant(_constant_measure(problem))
    return _renewed(problem, in_hand=False)._solve()


def build(problem: RuinKeys) -> Program:
    """The program: with a level for each cell and period wherever that can hold the question."""
    refuse_beyond_limits(problem)
    axes = problem.book.axes.values()
    ranges_for_ruin = problem.objective == "ruin" and axes and not any(axis.discrete for axis in axes)
    if _is_a_constant_treaty(problem) and not (ranges_for_ruin and problem.horizon != 0):
        return build_constant(_constant_measure(problem))
    return _renewed(problem, in_hand=True)


def _constant_measure(problem: RuinKeys) -> AtRenewals:
    if problem.settings.cells:
        reason = "counts the cells of a policy, and these levels are constant. Set solve.tolerance instead."
        raise InputError(reason, "solve.cells")
    return AtRenewals(problem)


def _renewed(problem: RuinKeys, in_hand: bool) -> Program:
    from ruinopt.models.ruin.renewal.program import RenewalProgram

    if problem.method not in ("nlp", "march"):
        raise InputError(f"{problem.method} does not take a `period`. Choose nlp or march.", "solve.method")
    return RenewalProgram(problem, in_hand)


def _is_a_constant_treaty(problem: RuinKeys) -> bool:
    """Whether the small program of a constant treaty can hold the question.

    It cannot hold the total profit, which ends at ruin and so is not the rate that that program maximises.
    """
    if not problem.book.axes or problem.horizon == 0:
        return True
    if problem.objective == "profit" or not problem.all_constant:
        return False
    try:
        if rows_ignore_the_surplus(problem):
            return True
    except AttributeError:  # they name a part that only the model of renewals has
        pass
    if problem.objective == "economic_profit":
        reason = (
            "economic_profit holds every level constant, but a constraint depends on the surplus or the "
            "period. Write it for one level, or choose another objective."
        )
        raise InputError(reason, "objective")
    return False
