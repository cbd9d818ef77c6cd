"""The way from the keys to a checked answer. It is that of ruin at any time, on another equation."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.methods import build_constant
from ruinopt.models.ruin.investment.measure import DiffusionMeasure
from ruinopt.models.ruin.investment.specification import specify
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.ultimate import builds_a_constant_treaty, solve_under


def solve(problem: RuinKeys) -> Result:
    _refuse_settings(problem)
    return solve_under(DiffusionMeasure(problem), specify)


def build(problem: RuinKeys) -> Program:
    from ruinopt.models.ruin.investment.program import DiffusionProgram

    _refuse_settings(problem)
    if builds_a_constant_treaty(problem):
        return build_constant(DiffusionMeasure(problem))
    return DiffusionProgram(problem)


def _refuse_settings(problem: RuinKeys) -> None:
    cause = "[investment]" if problem.investment else "portfolio.volatility"
    if problem.method not in ("nlp", "march"):
        raise InputError(
            f"{problem.method} is not offered with {cause}. Choose nlp or march.", "solve.method"
        )
    if problem.settings.cells and not problem.book.axes:
        reason = f"sets the cells of a policy, and with {cause} a held level has none. Set solve.tolerance."
        raise InputError(reason, "solve.cells")
