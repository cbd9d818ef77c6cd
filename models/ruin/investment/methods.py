"""The way from the keys to a checked answer. It is that of ruin at any time, on another equation."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin import methods
from ruinopt.models.ruin.constant.methods import build_constant, solve_constant
from ruinopt.models.ruin.investment.measure import DiffusionMeasure
from ruinopt.models.ruin.investment.specification import specify
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.ultimate import _is_a_constant_treaty


def solve(problem: RuinKeys) -> Result:
    _refuse_settings(problem)
    if _is_a_constant_treaty(problem):
        return solve_constant(DiffusionMeasure(problem))
    return methods.solve(specify(problem), specify=specify)


def build(problem: RuinKeys) -> Program:
    from ruinopt.models.ruin.investment.program import DiffusionProgram

    _refuse_settings(problem)
    listed = any(axis.discrete for axis in problem.book.axes.values())
    if (listed or problem.objective in ("capital", "economic_profit")) and _is_a_constant_treaty(problem):
        return build_constant(DiffusionMeasure(problem))
    return DiffusionProgram(problem)


def _refuse_settings(problem: RuinKeys) -> None:
    cause = "[investment]" if problem.investment else "portfolio.volatility"
    if problem.method not in ("nlp", "march"):
        raise InputError(f"{problem.method} is not offered with {cause}. Choose nlp or march.", "solve.method")
    if problem.settings.cells and not problem.book.axes:
        reason = f"sets the cells of a policy, and with {cause} a held level has none. Set solve.tolerance."
        raise InputError(reason, "solve.cells")
