"""The best treaty among those that hold each level constant, under any measure of ruin."""

from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.answer import answer
from ruinopt.models.ruin.constant.plan import Plan
from ruinopt.models.ruin.measure import Measure


def solve_constant(measure: Measure) -> Result:
    return answer(Plan.of(measure))


def build_constant(measure: Measure) -> Program:
    from ruinopt.models.ruin.constant.program import ConstantProgram

    return ConstantProgram(measure)
