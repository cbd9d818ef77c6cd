"""The ways to a result: once on a built program's grid, or from grid to grid until within the tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.risk_bearing import report
from ruinopt.models.risk_bearing.accuracy import Estimate, estimate
from ruinopt.models.risk_bearing.formulation import Formulation
from ruinopt.models.risk_bearing.infeasibility import explain, ruled_out_by_law
from ruinopt.models.risk_bearing.keys import TOLERANCE, RiskBearingKeys
from ruinopt.models.risk_bearing.optimality import Solution
from ruinopt.models.risk_bearing.optimum import Optimiser
from ruinopt.models.risk_bearing.program import RiskBearingProgram
from ruinopt.models.watch import checkpoint

_BUILT_CELLS = 1000  # a program that a user extends keeps its grid, so it starts fine
_FIRST_CELLS = 100  # enough to show where the contract bends
_MOST_CELLS = 3200  # five doublings, beyond which a solve takes seconds
_MOST_GRIDS = 8  # by then the cells at a bend are as narrow as rounding allows
_MOST_BENDS = 8  # that get finer cells of their own; a contract with more is a curve


class _Pass(NamedTuple):
    """The answer on one grid, with its relative error."""

    error: float
    program: RiskBearingProgram
    solution: Solution
    estimate: Estimate


def build(keys: RiskBearingKeys, cells: int | None = None, edges: Sequence[float] = ()) -> RiskBearingProgram:
    grid = keys.grid(cells or keys.settings.cells or _BUILT_CELLS, edges)
    return RiskBearingProgram(keys, grid, solve_as_built)


def solve_as_built(form: Formulation) -> Result:
    """Solve on the program's own grid, since a user's rows exist on no other."""
    optimiser = Optimiser(form)
    solution = None if ruled_out_by_law(form) else optimiser.solve(form)
    if solution is None or not solution.usable:
        return _no_answer(form, optimiser, solution)
    found = estimate(solution)
    return _answer(optimiser, solution, found, found.error, "Raise solve.cells.")


def solve_refined(keys: RiskBearingKeys) -> tuple[RiskBearingProgram, Result]:
    """Split the cells in which the contract bends, and solve again. Gives the program of the result too."""
    if keys.settings.cells:
        program = build(keys)
        return program, solve_as_built(program.formulation())
    tolerance = keys.settings.tolerance or TOLERANCE
    cells = _FIRST_CELLS
    edges: list[float] = []
    passes: list[_Pass] = []
    optimiser = None
    while len(passes) < _MOST_GRIDS:
        program = build(keys, cells, edges)
        form = program.formulation()
        optimiser = optimiser or Optimiser(form)
        checkpoint(f"Solving for the indemnity at {len(program.loss):,} losses")
        reference = passes[-1].estimate.contract(program.loss) if passes else None
        solution = None if ruled_out_by_law(form) else optimiser.solve(form, reference)
        if solution is None or (not solution.usable and solution.run.claim == "infeasible"):
            # A limit at the very edge of what is possible may be a coarse grid's fault.
            finer = build(keys, _BUILT_CELLS, edges)
            if message := explain(form := finer.formulation()):
                return program, report.no_answer(form, optimiser, "infeasible", message)
            return finer, solve_as_built(form)
        if not solution.usable:
            if passes:
                break
            return program, _no_answer(form, optimiser, solution)
        found, moved = estimate(solution), 0.0
        if form.extended and not program.grid.exact:
            # A user's rows may hide jumps that the contract does not show, so there the grids must agree too.
            before = passes[-1].solution.objective if passes else math.inf
            moved = abs(solution.objective - before) / (solution.size or 1)
            cells = min(2 * cells, _MOST_CELLS)
        passes.append(_Pass(max(found.error, moved), program, solution, found))
        room = max(tolerance - found.noise, found.noise)  # a finer grid does nothing for the solver's noise
        if program.grid.exact or (len(passes) > 1 and max(found.bend_errors.sum(), moved) <= room):
            break
        worst = np.argsort(-found.bend_errors)[:_MOST_BENDS]
        edges += program.grid.split(found.bends[worst].tolist()).tolist()
    assert optimiser is not None
    best = min(reversed(passes), key=lambda each: max(each.error, tolerance))
    remedy = "Try another solver, or loosen it."
    return best.program, _answer(optimiser, best.solution, best.estimate, best.error, remedy)


def _answer(optimiser: Optimiser, solution: Solution, found: Estimate, error: float, remedy: str) -> Result:
    """Every point that is reported passes through here, and so through our own test of optimality."""
    if found.error == math.inf:
        raise InputError(
            "the claims have an infinite variance, and the best contract on the grid still rises at its end, "
            "so its true variance is infinite. Cap the cover, or use a lighter tail.",
            solution.form.keys.claims.tail_key,
        )
    estimated = solution.relative_gap
    optimiser.certify(solution)
    error += max(solution.relative_gap - estimated, 0)
    return report.answer(optimiser, solution, found.contract, error, remedy)


def _no_answer(form: Formulation, optimiser: Optimiser, solution: Solution | None) -> Result:
    """Whether the program is infeasible or unbounded is settled apart from the solver's word."""
    if message := explain(form):
        return report.no_answer(form, optimiser, "infeasible", message)
    assert solution is not None
    if form.others and not form.own_objective and optimiser.bound(solution, {}) == -math.inf:
        names = ", ".join(variable.name() for variable in form.others)
        return report.no_answer(
            form, optimiser, "unbounded", f"The objective improves without end. Bound {names}."
        )
    return report.solver_fault(optimiser, solution)
