"""The verdict on a run, from its point and not from its solver's word."""

import math
from typing import Any

import numpy as np

from ruinopt.analysis.batch.ledger import Row
from ruinopt.analysis.bench.measure import Measured
from ruinopt.models.results.result import Result

# What methods may differ by on one grid, as a menu of levels does from a continuous one.
_RUIN_MARGIN, _RELATIVE_MARGIN = 5e-4, 1e-4


def answer(problem: Any, result: Result) -> Any:
    """The numbers that are scored: ψ at the reported points, or else the objective."""
    if problem.name == "dividends":
        return result.curve["dividends"]
    values, objective = result.values, problem.objective
    if problem.name == "ruin":
        if objective == "profit":
            return values["profit"]
        # Under constraints, equally good policies may differ away from the objective's surplus.
        at = problem.objective_surplus if problem.constraints else None
        surplus, ruin = list(result.curve["surplus"]), result.curve["ruin"]
        return ruin[surplus.index(at)] if at in surplus else ruin
    if problem.name == "prevention":
        return result.curve["expected_surplus"] if objective == "expected_surplus" else values["loss_ratio"]
    return values["objective"]


def error(problem: Any, result: Result, reference: Result) -> tuple[float, str]:
    """Absolute for ψ and relative otherwise, and what it was measured against."""
    try:
        ours, theirs = (np.asarray(answer(problem, each), dtype=float) for each in (result, reference))
        gap = float(np.abs(ours - theirs).max())
    except (KeyError, TypeError, ValueError, ZeroDivisionError):  # the run left no point to score
        return math.nan, ""
    size = 1.0 if _scores_ruin(problem) else float(np.abs(theirs).max()) or 1.0
    if result.closed_form and reference.closed_form:
        exact = result.closed_form.difference
        # The triangle inequality, unless the closed form speaks of other numbers than those we score.
        if abs(gap - exact) <= 1.01 * reference.closed_form.difference + 1e-14 * size:
            return exact / size, "closed form"
    return gap / size, "refined solve"


def row(problem: Any, run: Measured, reference: Result | None, usual: Result | None) -> Row:
    """`usual` is the default solver's answer on the same grid, which shows what that grid allows."""
    found: Row = {"seconds": run.seconds, "peak_megabytes": run.megabytes}
    result = run.result
    if result is None:
        return {**found, "verdict": run.fault, "status": run.fault, "message": run.message}
    claim = "optimal" if "optimal" in run.claims else "".join(run.claims[-1:])
    found |= {
        "status": result.status,
        "claim": claim,
        "message": result.message,
        "stated_error": result.error,
    }
    if (solver := result.solver) and run.seconds is not None:
        found |= {"solve_seconds": solver.seconds, "build_seconds": max(run.seconds - solver.seconds, 0)}
        found |= {"iterations": solver.iterations, "violation": solver.violation}
        found |= {"started_from": solver.start, "gain": solver.gain, "stationarity": solver.stationarity}
    missed, allowed = math.nan, _RUIN_MARGIN if _scores_ruin(problem) else _RELATIVE_MARGIN
    if reference and reference.answered:
        missed, found["against"] = error(problem, result, reference)
        allowed = max(allowed, 3 * error(problem, usual, reference)[0]) if usual else allowed
    found |= {"error": missed, "verdict": _verdict(result, claim, missed > allowed, reference)}
    if found["verdict"] == "wrong" and result.answered:
        found["message"] = f"Its point is off by {missed:.1e}, where this grid allows {allowed:.1e}."
    return found


def _verdict(result: Result, claim: str, too_far: bool, reference: Result | None) -> str:
    if result.status in ("infeasible", "unbounded"):
        return "unscored" if reference is None else "solved" if reference.status == result.status else "wrong"
    if result.answered:
        if reference is None:
            return "unscored"
        return "wrong" if too_far or not reference.answered else "solved"
    return "wrong" if claim == "optimal" and result.status == "inaccurate" else result.status


def _scores_ruin(problem: Any) -> bool:
    return problem.name == "ruin" and problem.objective != "profit"
