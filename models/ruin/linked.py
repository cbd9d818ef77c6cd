"""The nonlinear program when rows link the cells. It is not convex, so it starts several times."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ruinopt.discretize.march import March
from ruinopt.models.pricing import prices
from ruinopt.models.ruin.feasibility import feasible_starts
from ruinopt.models.ruin.outcome import Outcome, gave_up
from ruinopt.models.ruin.rows import minimises_ruin
from ruinopt.models.ruin.runs import (
    COARSE,
    CONVERGED,
    FINE,
    NOISE,
    Checked,
    Ended,
    Goal,
    Iterate,
    Runs,
    Stage,
)
from ruinopt.models.ruin.starts import interpolated, merit, remarched, with_jumps_moved
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.nonlinear import Effort
from ruinopt.solvers.solved import fill_duals

# A level that no row ties can follow the kinks of the rows, so its lattice only has to keep to them.
_LOOSE_SPACING = 0.005
_SPACINGS = (0.02, 0.25)  # of a lattice that smooths. On a wider one the spline no longer resembles the rows
_SMOOTHING = Effort(warm=True, patience=80, noise=NOISE)
_NO_KINKS = Stage(0.004, None, FINE.effort)  # smooth rows need no finer lattice, and no trust region
_BROKEN = 1e-5  # a run that ends with a larger violation has found no feasible point
_SAME = 1e-5  # objectives that agree to this share cannot be told apart, by a rough run or an evaluation
_MOVING = 1e-4  # a larger change of coordinate from one cell to the next is more than a solver's rounding

Regrid = Callable[[March, float], Runs]  # the program posed again on a share of the cells, to suit a policy


@dataclass(frozen=True)
class _Refined:
    """A run, and the best point that came of it. `source` is the solver, or the march that bettered it."""

    ended: Ended
    best: Checked
    source: str


def solve_linked(runs: Runs, guesses: dict[str, Iterate], regrid: Regrid | None) -> Outcome | None:
    """The best checked policy from these starts, or None if the rows cannot all hold.

    Without `regrid` the cells are kept, and so is their error.
    """
    if not (starts := feasible_starts(runs, list(guesses.values()))):
        return None
    start, point = _best_start(runs, starts)
    began = runs.check(start).objective
    checkpoint("Refining the best policy")
    if regrid:
        runs, point = _moved(runs, point, regrid, 0.5)
    rough = _refined(runs, point, _smoothing(runs, point))
    if regrid:
        runs, point = _moved(runs, rough.best.point, regrid, 1.0)
    else:
        point = with_jumps_moved(runs, rough.best.point)
    smooth, fine = _finished(runs, point, rough.ended.solved.run.claim in CONVERGED)

    first = (smooth or fine).best
    loss = _apart(runs, rough.best, first) / 2 if regrid else runs.mesh.error
    outcome = _outcome(runs, _chosen(runs, smooth, fine), loss + _apart(runs, first, fine.best) / 4)
    assert outcome.objective is not None
    runs.facts.start = _nearest(guesses, start)
    runs.facts.gain = int(runs.program.objective.sense) * (began - outcome.objective)
    return outcome


def _finished(runs: Runs, point: Iterate, arrived: bool) -> tuple[_Refined | None, _Refined]:
    """A run on a smoothing lattice, if one is needed, and the run on the fine lattice.

    Levels that have `arrived` near the optimum need no smoothing if the rows have no kinks. Nor do they if
    some are loose: those have just been marched onto their kinks, where they should stay.
    """
    if arrived and not runs.tied.all():
        return None, _refined(runs, point, FINE)
    if arrived and not runs.menu.has_kinks:
        fine = _refined(runs, point, _NO_KINKS)
        if fine.best.holds and _is_stationary(runs, fine):
            return None, fine
    smooth = _refined(runs, point, _smoothing(runs, point))
    return smooth, _refined(runs, smooth.best.point, FINE)


def _chosen(runs: Runs, smooth: _Refined | None, fine: _Refined) -> _Refined:
    """The fine lattice's answer, unless it has come to grief on the kinks that the other smooths over."""
    if not (smooth and smooth.best.holds):
        if not fine.best.holds:
            raise gave_up(runs.solver.name, fine.ended.solved.run)
        return fine
    if not (fine.best.holds and _is_stationary(runs, fine)):
        return smooth
    worse = _gain(runs, fine.best, smooth.best) > _SAME * abs(smooth.best.objective)
    return smooth if worse and _is_stationary(runs, smooth) else fine


def _is_stationary(runs: Runs, found: _Refined) -> bool:
    """Whether the gain of a Newton step, half the square of the slope, is within the tolerance."""
    return found.ended.stationarity() <= math.sqrt(2 * runs.specification.tolerance)


def _outcome(runs: Runs, found: _Refined, loss: float) -> Outcome:
    """With its point left in the model."""
    program, facts, solved, best = runs.program, runs.facts, found.ended.solved, found.best
    runs.load(best.point)
    program.set_outputs(best.policy, best.curve)
    paid = [price for price in prices(program.model, solved) if price.name not in program.implied]
    fill_duals(program.model, solved)
    facts.source, facts.stationarity = found.source, found.ended.stationarity()
    outcome = Outcome(
        "locally_optimal", best.policy, best.curve, facts, loss, objective=best.objective, prices=paid
    )
    if not _is_stationary(runs, found):
        if solved.run.claim in ("limit", "failed"):
            raise gave_up(runs.solver.name, solved.run)
        outcome.status = "inaccurate"
        outcome.warnings.append(
            f"The policy that {runs.solver.name} returned is not optimal: a small change would improve it. "
            "Try another solver."
        )
    return outcome


def _gain(runs: Runs, before: Checked, after: Checked) -> float:
    return int(runs.program.objective.sense) * (before.objective - after.objective)


def _apart(runs: Runs, one: Checked, other: Checked) -> float:
    """How far ψ differs where the program looks at it. Policies equally good there may differ elsewhere."""
    ours, theirs = (each.curve.ruin(runs.program.watched)[0] for each in (one, other))
    return float(np.abs(ours - theirs).max(initial=0))


def _nearest(guesses: dict[str, Iterate], start: Iterate) -> str:
    return min(guesses, key=lambda name: np.abs(guesses[name].coordinates - start.coordinates).sum())


def _goal(runs: Runs) -> Goal:
    """The model's own objective, at the present levels."""
    objective = runs.program.objective
    return Goal(
        objective.expr,
        runs.size_of(objective.expr),
        int(objective.sense),
        # The linking curvature vanishes in a loose level, and would make the Hessian dense in all.
        separable=not runs.tied.all(),
        # ψ is flat at 1 where ruin is certain, and a solver that strays there never comes back.
        fenced=minimises_ruin(runs.program) and bool(np.isfinite(runs.masses()).all()),
    )


def _best_start(runs: Runs, starts: list[Iterate]) -> tuple[Iterate, Iterate]:
    """The start that ends best on a coarse lattice, and where it ends.

    The most promising are run first, and the rest are dropped once two have ended at the same best value.
    """
    if runs.tied.all():
        spacing = _smoothing(runs, starts[0], anywhere=True).spacing
        stage, points = replace(COARSE, spacing=np.maximum(spacing, COARSE.spacing)), starts
    else:
        stage, points = (
            Stage(_SPACINGS[0], None, _SMOOTHING),
            [with_jumps_moved(runs, each) for each in starts],
        )
    ranked = sorted(zip(starts, points, strict=True), key=lambda pair: merit(runs, pair[1]))
    best, least, sense = (starts[0], starts[0]), math.inf, int(runs.program.objective.sense)
    for number, (start, point) in enumerate(ranked, 1):
        checkpoint(f"Solving with {runs.solver.name}, start {number} of {len(starts)}")
        ended = runs.run(point, stage, partial(_goal, runs))
        value = sense * ended.solved.objective if ended.solved.violation <= _BROKEN else math.nan
        if math.isclose(value, least, rel_tol=_SAME):
            break
        if value < least:
            best, least = (start, ended.point), value
    return best


def _smoothing(runs: Runs, point: Iterate, anywhere: bool = False) -> Stage:
    """A lattice that smooths over any kinks of the rows, unless some loose level can follow them.

    A tied level that slopes crosses the kinks of many cells at once, and on a lattice finer than those
    cells each kink is a local optimum. Before the policy is known, it may slope `anywhere`.
    """
    if not runs.tied.all():
        return Stage(_LOOSE_SPACING, None, _SMOOTHING)
    if not (runs.menu.has_kinks or anywhere):
        return Stage(_NO_KINKS.spacing, None, _SMOOTHING)
    grid = runs.as_march(point.coordinates)
    moves = grid.changes > _MOVING
    weights = grid.finite_masses * (anywhere | np.r_[False, moves] & np.r_[moves, False])
    width = weights @ (np.diff(grid.edges) / grid.edges[1:]) / (weights.sum() or 1.0)
    return Stage(float(np.clip(width, *_SPACINGS)), None, _SMOOTHING)


def _refined(runs: Runs, point: Iterate, stage: Stage) -> _Refined:
    """A run on this stage, checked. If the rows fail on a smoothing lattice, the point stays as it was."""
    runs.slope_like(point)
    runs.calibrate(point, stage.spacing)
    ended = runs.run(point, stage, partial(_goal, runs))
    # Rows with little room need a fine lattice.
    if stage.effort is _SMOOTHING and ended.solved.violation > _BROKEN:
        return _Refined(ended, runs.check(point), runs.solver.name)
    ended, found = runs.settle(ended, stage, partial(_goal, runs))
    if not runs.tied.all():
        rival = runs.check(remarched(runs, found.point))
        if rival.holds and _gain(runs, found, rival) > 0:
            return _Refined(ended, rival, "march")
    return _Refined(ended, found, runs.solver.name)


def _moved(runs: Runs, point: Iterate, regrid: Regrid, share: float) -> tuple[Runs, Iterate]:
    """The program on new cells, `share` of the usual number, and the point carried over to them."""
    found = runs.as_march(point.coordinates)
    moved = regrid(found, share)
    moved.load(Iterate(interpolated(found, moved.program.edges)))
    moved.project()
    return moved, with_jumps_moved(moved, moved.here())
