"""Ruin at any time, with levels that may change at every instant."""

from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin import methods
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.specification import specify


def solve(problem: RuinKeys) -> Result:
    return methods.solve(specify(problem))


def build(problem: RuinKeys) -> Program:
    from ruinopt.models.ruin.program import RuinProgram

    return RuinProgram(problem)
