"""The way from the keys to a checked answer."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys


def solve(problem: RuinKeys) -> Result:
    raise InputError("is not supported. Remove it.", "investment")


def build(problem: RuinKeys) -> Program:
    raise InputError("is not supported. Remove it.", "investment")
