"""The verdict on a run, from its point and not from its solver's word."""

import math
from typing import Any

import numpy as np

from ruinopt.analysis.batch.ledger import Row
from ruinopt.analysis.bench.trial import Attempt
from ruinopt.models.results.result import Result

# What methods may differ by on one grid, as a menu of levels does from a continuous one.
_RUIN_MARGIN, _RELATIVE_MARGIN = 5e-4, 1e-4
_GRID_MARGIN = 3  # a run may be so many times as far off as the default solver on its grid


def row(problem: Any, attempt: Attempt, reference: Result | None, usual: Result | None) -> Row:
    """The measures and the verdict of a run.

    `usual` is the default solver's answer on the same grid, which shows what that grid allows.
    """
    found: Row = {
        "seconds": attempt.seconds,
        "cpu_seconds": attempt.cpu_seconds,
        "peak_megabytes": attempt.megabytes,
    }
    result = attempt.result
    if result is None:
        return {**found, "verdict": attempt.fault, "status": attempt.fault, "message": attempt.message}
    claim = "optimal" if "optimal" in attempt.claims else "".join(attempt.claims[-1:])
    found |= {"status": result.status, "claim": claim, "message": result.message}
    found |= {"stated_error": result.error, "error": math.nan}
    if (solver := result.solver) and attempt.seconds is not None:
        found |= {"solve_seconds": solver.seconds, "build_seconds": max(attempt.seconds - solver.seconds, 0)}
        found |= {"iterations": solver.iterations, "violation": solver.violation}
        found |= {"started_from": solver.start, "gain": solver.gain, "stationarity": solver.stationarity}
    found["verdict"] = _verdict_of_status(result, claim, reference)
    if reference and reference.answered:
        found["error"], found["against"] = error(problem, result, reference)
        if result.answered and not found["error"] <= (allowed := _allowed(problem, reference, usual)):
            found["verdict"], found["message"] = _far_off(problem, result, reference, allowed)
    return found


def error(problem: Any, result: Result, reference: Result) -> tuple[float, str]:
    """The error, absolute for ψ and relative otherwise, and what it was measured against."""
    try:
        gap = float(np.abs(_scored(problem, result) - _scored(problem, reference)).max())
    except (KeyError, TypeError, ValueError):  # the run left no point to score
        return math.nan, ""
    size = _size(problem, reference)
    if result.closed_form and reference.closed_form:
        exact = result.closed_form.difference
        # The triangle inequality, unless the closed form speaks of other numbers than those we score.
        if abs(gap - exact) <= 1.01 * reference.closed_form.difference + 1e-14 * size:
            return exact / size, "closed form"
    return gap / size, "refined solve"


def beats(problem: Any, result: Result, other: Result) -> bool:
    """Whether both answer a ruin problem, and the first has a better objective by more than the margin."""
    if not (problem.name == "ruin" and result.answered and other.answered):
        return False
    lead = problem.sense * (_scored(problem, other) - _scored(problem, result))
    return bool(lead.min() >= 0 and lead.max() > _margin(problem) * _size(problem, other))


def _verdict_of_status(result: Result, claim: str, reference: Result | None) -> str:
    if result.answered or result.status in ("infeasible", "unbounded"):
        if reference is None:
            return "unscored"
        agrees = reference.answered if result.answered else reference.status == result.status
        return "solved" if agrees else "wrong"
    return "wrong" if claim == "optimal" and result.status == "inaccurate" else result.status


def _far_off(problem: Any, result: Result, reference: Result, allowed: float) -> tuple[str, str]:
    """The verdict and message for an answer that differs from the reference by more than is `allowed`."""
    missed = error(problem, result, reference)[0]
    if reference.status == "locally_optimal" and beats(problem, result, reference):
        return "unscored", f"It beats the reference by {missed:.1e}, so that is only a local optimum."
    started_cold = result.solver is not None and result.solver.start == "cold"
    if result.status == "locally_optimal" and started_cold and beats(problem, reference, result):
        return "local", f"It is a local optimum, worse than the reference by {missed:.1e}."
    return "wrong", f"Its point is off by {missed:.1e}, where this grid allows {allowed:.1e}."


def _allowed(problem: Any, reference: Result, usual: Result | None) -> float:
    """The largest error of a run that is `solved`.

    The default solver's error counts only as far as it states it, or that solver could never be wrong.
    """
    if usual is None or not usual.answered:
        return _margin(problem)
    missed = error(problem, usual, reference)[0]
    states_what_is_scored = problem.name != "ruin" or _scores_ruin(problem)
    if states_what_is_scored and usual.error is not None:
        missed = min(missed, (usual.error + (reference.error or 0)) / _size(problem, reference))
    return max(_margin(problem), _GRID_MARGIN * missed)


def _scored(problem: Any, result: Result) -> Any:
    """The numbers that are scored: a curve that one policy makes best everywhere, or else the objective."""
    values, curve = result.values, result.curve
    if problem.name == "dividends" and not problem.constraints:
        numbers = curve["dividends"]
    elif problem.name == "prevention":
        numbers = (
            curve["expected_surplus"] if problem.objective == "expected_surplus" else values["loss_ratio"]
        )
    elif _scores_ruin(problem):
        # Under constraints or over a horizon, equally good policies may differ away from one surplus.
        at_one_surplus = problem.book.axes and (problem.constraints or not problem.levels_may_vary)
        numbers = values["objective"] if at_one_surplus else curve["ruin"]
    else:
        numbers = values["objective"]
    return np.asarray(numbers, dtype=float)


def _size(problem: Any, reference: Result) -> float:
    return 1.0 if _scores_ruin(problem) else float(np.abs(_scored(problem, reference)).max()) or 1.0


def _margin(problem: Any) -> float:
    return _RUIN_MARGIN if _scores_ruin(problem) else _RELATIVE_MARGIN


def _scores_ruin(problem: Any) -> bool:
    return problem.name == "ruin" and (problem.objective == "ruin" or not problem.book.axes)
