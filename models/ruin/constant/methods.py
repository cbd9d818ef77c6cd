"""The best treaty among those that hold each level constant, under any measure of ruin."""

from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.methods import solve
from ruinopt.models.ruin.specification import evaluated_at


def solve_constant(measure: Measure) -> Result:
    if free := list(measure.problem.book.axes):
        raise InputError("cannot be optimised here. Give it a number.", free[0])
    return solve(evaluated_at(measure, {}))
