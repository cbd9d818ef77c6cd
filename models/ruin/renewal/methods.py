"""The way from the keys to a checked answer."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.methods import build_constant, solve_constant
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.renewal.limits import refuse_beyond_limits
from ruinopt.models.ruin.renewal.measure import AtRenewals


def solve(problem: RuinKeys) -> Result:
    refuse_beyond_limits(problem)
    return solve_constant(_constant_measure(problem))


def build(problem: RuinKeys) -> Program:
    refuse_beyond_limits(problem)
    return build_constant(_constant_measure(problem))


def _constant_measure(problem: RuinKeys) -> AtRenewals:
    if not problem.all_constant:
        raise InputError("cannot be chosen at each renewal. Hold it constant.", next(iter(problem.book.axes)))
    return AtRenewals(problem)
