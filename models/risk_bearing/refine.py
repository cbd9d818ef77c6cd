"""From grid to grid until the objective is within its tolerance."""

import math

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result, Status
from ruinopt.models.risk_bearing.answer import answer
from ruinopt.models.risk_bearing.clashes import explain, plainly_impossible
from ruinopt.models.risk_bearing.optimum import Optimiser, Point
from ruinopt.models.risk_bearing.problem import BUILT_CELLS, TOLERANCE, RiskBearingProblem
from ruinopt.models.risk_bearing.program import RiskBearingProgram
from ruinopt.models.risk_bearing.reading import Reading, read
from ruinopt.models.watch import checkpoint

_FIRST_CELLS = 100
_MOST_CELLS = 3200
_MOST_GRIDS = 8
_MOST_BENDS = 8  # that get finer cells of their own; a contract with more is a curve


def solve_as_built(program: RiskBearingProgram) -> Result:
    """Solve on the program's own grid, since a user's rows exist on no other."""
    optimiser = Optimiser(program)
    point = None if plainly_impossible(program) else optimiser.solve(program)
    if point is None or not point.usable:
        return _no_answer(program, optimiser, point)
    reading = read(point)
    return _answer(optimiser, point, reading, reading.error, "Raise solve.cells.")


def solve_refined(problem: RiskBearingProblem) -> tuple[RiskBearingProgram, Result]:
    """The last program that was solved, and its result."""
    if problem.settings.cells:
        program = problem.build()
        return program, solve_as_built(program)
    tolerance = problem.settings.tolerance or TOLERANCE
    cells, edges = _FIRST_CELLS, np.empty(0)
    program = RiskBearingProgram(problem, problem.grid(cells))
    optimiser = Optimiser(program)
    passes: list[tuple[float, Point, Reading]] = []
    while len(passes) < _MOST_GRIDS:
        checkpoint(f"Solving for the indemnity at {len(program.loss):,} losses")
        reference = passes[-1][2].contract(program.loss) if passes else None
        point = None if plainly_impossible(program) else optimiser.solve(program, reference)
        if point is None or not point.usable:
            if point is None or point.run.claim == "infeasible":
                # A limit at the very edge of what is possible may be a coarse grid's fault.
                finer = RiskBearingProgram(problem, problem.grid(BUILT_CELLS, edges.tolist()))
                if message := explain(finer):
                    return program, _refusal(finer, optimiser, "infeasible", message)
                return finer, solve_as_built(finer)
            if passes:
                break
            return program, _no_answer(program, optimiser, point)
        reading, moved = read(point), 0.0
        if program.extended and not program.grid.exact:
            # A user's rows may hide jumps that the contract does not show, so there the grids must agree too.
            moved = abs(point.objective - passes[-1][1].objective) / (point.size or 1) if passes else math.inf
            cells = min(2 * cells, _MOST_CELLS)
        passes.append((max(reading.error, moved), point, reading))
        room = max(
            tolerance - reading.noise, reading.noise
        )  # a finer grid does nothing for the solver's noise
        if program.grid.exact or (len(passes) > 1 and max(reading.costs.sum(), moved) <= room):
            break
        worst = np.argsort(-reading.costs)[:_MOST_BENDS]
        edges = np.append(edges, program.grid.split(reading.bends[worst].tolist()))
        program = RiskBearingProgram(problem, problem.grid(cells, edges.tolist()))
    error, point, reading = min(reversed(passes), key=lambda each: max(each[0], tolerance))
    return point.scaled.program, _answer(
        optimiser, point, reading, error, "Try another solver, or loosen it."
    )


def _answer(optimiser: Optimiser, point: Point, reading: Reading, error: float, remedy: str) -> Result:
    if reading.error == math.inf:
        raise InputError(
            "the claims have an infinite variance, and the best contract on the grid still rises at its end, "
            "so its true variance is infinite. Cap the cover, or use a lighter tail.",
            point.scaled.program.problem.claims.tail_key,
        )
    return answer(optimiser, point, reading.contract, error, remedy)


def _no_answer(program: RiskBearingProgram, optimiser: Optimiser, point: Point | None) -> Result:
    """Whether the constraints can be met is settled apart from the solver's word."""
    if message := explain(program):
        return _refusal(program, optimiser, "infeasible", message)
    assert point is not None
    name, run = optimiser.solver.name, point.run
    if point.indemnity is not None:
        optimiser.facts.violation = point.violation
        message = (
            f"{name}'s contract breaks a constraint by {point.violation:.1e}, relative. Try another solver."
        )
        return _refusal(program, optimiser, "inaccurate", message)
    if run.claim == "unbounded" and point.scaled.others:
        names = ", ".join(variable.name() for variable in point.scaled.others)
        return _refusal(
            program, optimiser, "unbounded", f"The objective improves without end. Bound {names}."
        )
    if run.claim == "limit":
        message = (
            f"{name} stopped at a limit ({run.message}). Raise it in solve.options, or try another solver."
        )
        return _refusal(program, optimiser, "limit", message)
    message = (
        f"{name} gave no contract ({run.message}), though the constraints can be met. Try another solver."
    )
    return _refusal(program, optimiser, "failed", message)


def _refusal(program: RiskBearingProgram, optimiser: Optimiser, status: Status, message: str) -> Result:
    for variable in program.model.variables():
        variable.value = None
    return Result(
        problem=program.problem.name,
        status=status,
        method=optimiser.method,
        solver=optimiser.facts,
        message=message,
        warnings=[*optimiser.warnings, *program.problem.portfolio.warnings()],
    )
