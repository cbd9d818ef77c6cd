"""The way from the keys to a checked answer."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.methods import solve_constant
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.renewal.limits import refuse_beyond_limits
from ruinopt.models.ruin.renewal.measure import AtRenewals


def solve(problem: RuinKeys) -> Result:
    refuse_beyond_limits(problem)
    return solve_constant(AtRenewals(problem))


def build(problem: RuinKeys) -> Program:
    raise InputError("is not supported. Remove it.", "period")
