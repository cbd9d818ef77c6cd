"""A model in which every level is held, and only variables of the user's own are left to choose."""

from collections.abc import Mapping
from typing import Any

from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.model import OUTPUTS, RuinModel
from ruinopt.models.ruin.outcome import NoAnswer, gave_up
from ruinopt.models.watch import seconds_left
from ruinopt.solvers.base import Solver
from ruinopt.solvers.bridge import Bridge, Solved, fill_duals
from ruinopt.solvers.tolerances import FEASIBLE, STATIONARY


def solve_own_variables(
    program: RuinModel, solver: Solver, options: Mapping[str, Any], facts: SolverFacts
) -> Solved:
    """Optimise the user's variables alone. The levels and the outputs keep the values that they have."""
    outputs = [var for name in OUTPUTS for var in program.variables[name] if var.value is not None]
    for var in outputs:
        var.fixed = True
    try:
        bridge = Bridge(program.model)
        if not bridge.project():
            raise NoAnswer("infeasible", "No values of your own variables obey the rows at these levels.")
        solved = bridge.solve(solver, options=options, seconds=seconds_left())
    finally:
        for var in outputs:
            var.fixed = False
    if solved.violation > FEASIBLE or solved.stationarity > STATIONARY:
        raise gave_up(solver.name, solved.run)
    facts.iterations, facts.seconds = solved.run.iterations, solved.run.seconds
    facts.variables, facts.constraints = solved.variables, solved.constraints
    facts.violation, facts.stationarity = solved.violation, solved.stationarity
    fill_duals(program.model, solved)
    return solved
