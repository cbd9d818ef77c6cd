"""The nonlinear program when rows link the cells. It is not convex, so it starts several times."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.march import March
from ruinopt.models.pricing import prices
from ruinopt.models.ruin.feasibility import feasible_starts
from ruinopt.models.ruin.outcome import Outcome, gave_up
from ruinopt.models.ruin.rows import minimises_ruin
from ruinopt.models.ruin.runs import COARSE, FINE, NOISE, Checked, Ended, Goal, Iterate, Runs, Stage
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.nonlinear import Effort
from ruinopt.solvers.solved import fill_duals

# A level that no row ties is marched afresh, which finds its kinks, so its lattice only has to keep to them.
_LOOSE_SPACING = 0.005
_WIDEST_SPACING = 0.25  # beyond this the spline no longer resembles the rows
_BROKEN = 1e-5  # a run that ends with a larger violation has found no feasible point
_MENDABLE = 1e-3  # a start with a smaller one is as good as feasible
_SAME_OPTIMUM = 1e-5  # rough runs whose objectives agree to this share have found the same one

Regrid = Callable[[March, float], Runs]  # the program posed again on a share of the cells, to suit a policy


def starting_points(runs: Runs, cold: bool) -> dict[str, Iterate]:
    """By name: the unlinked optimum, its typical levels held constant, and the most profitable levels."""
    march, own = runs.mesh.march, runs.here().own
    profitable = np.broadcast_to(march.menu.most_profitable[0], march.coordinates.shape)
    if cold:
        return {"cold": Iterate(profitable, own)}
    points = {"march": march.coordinates}
    if not march.certain_ruin:
        typical = min(int(np.argmax(march.ruin < 0.1 * march.ruin[0])), len(profitable) - 1)
        points["constant"] = np.broadcast_to(march.coordinates[typical], profitable.shape)
    if len(march.menu.axes) == 1:
        points["most profitable"] = profitable
    else:  # a further lever must not do worse than each one alone
        alone = replace(march, coordinates=profitable)
        points |= {f"{name} alone": alone.with_control_redone(k) for k, name in enumerate(march.menu.axes)}
    return {name: Iterate(coordinates, own) for name, coordinates in points.items()}


def solve_linked(runs: Runs, guesses: dict[str, Iterate], regrid: Regrid | None) -> Outcome | None:
    """None if the rows cannot all hold. Without `regrid` the cells are kept, and so is their error."""
    facts, error = runs.facts, runs.mesh.error
    if not (starts := feasible_starts(runs, list(guesses.values()))):
        return None
    start, point = _best_start(runs, starts)
    began = runs.check(start).objective
    checkpoint("Refining the best policy")
    rough = None
    if regrid:
        runs, point = _moved(runs, point, regrid, 0.5)
        rough = _refined(runs, point, _smoothing(runs, point))[1]
        runs, point = _moved(runs, rough.point, regrid, 1.0)
    else:
        point = _with_jumps_moved(runs, _refined(runs, point, _smoothing(runs, point))[1].point)
    smooth = _refined(runs, point, _smoothing(runs, point))
    fine = _refined(runs, smooth[1].point, FINE)
    stationary = math.sqrt(
        2 * runs.specification.tolerance
    )  # the gain of a Newton step is then the tolerance
    passed = [each for each in (smooth, fine) if each[1].holds]
    passed = [
        each
        for each in passed
        if each is fine or fine[0].stationarity() > stationary or _is_worse(runs, fine[1], each[1])
    ] or passed
    if not passed:
        raise gave_up(runs.solver.name, fine[0].solved.run)
    ended, best = min(passed, key=lambda each: (each[0].stationarity() > stationary, each is fine))
    posed = runs.posed
    runs.load(best.point)
    posed.show(best.policy, best.curve)

    def apart(one: Checked, other: Checked) -> float:
        # Only where the program looks at ψ: policies that are equally good there may differ elsewhere.
        ours, theirs = (each.curve.ruin(posed.watched)[0] for each in (one, other))
        return float(np.abs(ours - theirs).max(initial=0))

    loss = (apart(rough, smooth[1]) / 2 if rough else error) + apart(smooth[1], fine[1]) / 4
    paid = [price for price in prices(posed.model, ended.solved) if price.name not in posed.implied]
    fill_duals(posed.model, ended.solved)
    facts.start, facts.source = _nearest(guesses, start), runs.solver.name
    facts.gain, facts.stationarity = (
        int(posed.objective.sense) * (began - best.objective),
        ended.stationarity(),
    )
    outcome = Outcome(
        "locally_optimal", best.policy, best.curve, facts, loss, objective=best.objective, prices=paid
    )
    if facts.stationarity > stationary:
        if ended.solved.run.claim in ("limit", "failed"):
            raise gave_up(runs.solver.name, ended.solved.run)
        outcome.status = "inaccurate"
        outcome.warnings.append(
            f"The policy that {runs.solver.name} returned is not optimal: a small change would improve it. "
            "Try another solver."
        )
    return outcome


def _is_worse(runs: Runs, one: Checked, other: Checked) -> bool:
    """By more than the evaluation could be wrong."""
    return int(runs.posed.objective.sense) * (one.objective - other.objective) > 1e-5 * abs(other.objective)


def _nearest(guesses: dict[str, Iterate], start: Iterate) -> str:
    return min(guesses, key=lambda name: np.abs(guesses[name].coordinates - start.coordinates).sum())


def _goal(runs: Runs) -> Callable[[], Goal]:
    objective, downhill = runs.posed.objective, minimises_ruin(runs.posed)

    def here() -> Goal:
        # ψ is flat at 1 where ruin is certain, and a solver that strays there would never come back.
        fenced = downhill and bool(np.isfinite(runs.masses()).all())
        return Goal(
            objective.expr,
            runs.size_of(objective.expr),
            int(objective.sense),
            fenced=fenced,
            separable=not runs.tied.all(),
        )

    return here


def _best_start(runs: Runs, starts: list[Iterate]) -> tuple[Iterate, Iterate]:
    """The start that ends best on a coarse lattice, and where it ends.

    The most promising are run first, and the rest are dropped once two have ended at the same best value.
    """
    sense, stage = int(runs.posed.objective.sense), _smoothing(runs, starts[0], anywhere=True)
    if runs.tied.all():
        stage, moved = replace(COARSE, spacing=np.maximum(stage.spacing, COARSE.spacing)), starts
    else:
        stage, moved = (
            replace(stage, spacing=4 * _LOOSE_SPACING),
            [_with_jumps_moved(runs, each) for each in starts],
        )
    ranked = sorted(zip(starts, moved, strict=True), key=lambda pair: _merit(runs, pair[1]))
    best, least = (starts[0], starts[0]), math.inf
    for number, (start, point) in enumerate(ranked, 1):
        checkpoint(f"Solving with {runs.solver.name}, start {number} of {len(starts)}")
        ended = runs.run(point, stage, _goal(runs))
        value = sense * ended.solved.objective if ended.solved.violation <= _BROKEN else math.nan
        if math.isclose(value, least, rel_tol=_SAME_OPTIMUM):
            break
        if value < least:
            best, least = (start, ended.point), value
    return best


def _merit(runs: Runs, point: Iterate) -> tuple[bool, float]:
    """Less is better: whether the point breaks the rows, and then its objective."""
    runs.load(point)
    violation, objective = runs.score()
    return violation > _MENDABLE, objective


def _smoothing(runs: Runs, point: Iterate, anywhere: bool = False) -> Stage:
    """A lattice that smooths over the kinks of the rows, unless some loose level can follow them.

    A tied level that slopes crosses the kinks of many cells at once, and on a lattice finer than those
    cells each kink is a local optimum. Before the policy is known, it may slope `anywhere`.
    """
    spacing = _LOOSE_SPACING
    if runs.tied.all():
        grid = runs.as_march(point.coordinates)
        moves = grid.changes > 1e-4
        weights = np.nan_to_num(grid.masses, posinf=0.0) * (
            anywhere | np.r_[False, moves] & np.r_[moves, False]
        )
        width = weights @ (np.diff(grid.edges) / grid.edges[1:]) / (weights.sum() or 1.0)
        spacing = float(np.clip(width, 4 * _LOOSE_SPACING, _WIDEST_SPACING))
    return Stage(spacing, None, Effort(warm=True, patience=80, noise=NOISE))


def _refined(runs: Runs, point: Iterate, stage: Stage) -> tuple[Ended, Checked]:
    """Rows with little room may be infeasible on a smoothing lattice. The point is then left as it was."""
    runs.slope_like(point)
    runs.calibrate(point, stage.spacing)
    ended = runs.run(point, stage, _goal(runs))
    if stage is not FINE and ended.solved.violation > _BROKEN:
        return ended, runs.check(point)
    return runs.settle(ended, stage, _goal(runs))


def _moved(runs: Runs, point: Iterate, regrid: Regrid, share: float) -> tuple[Runs, Iterate]:
    found = runs.as_march(point.coordinates)
    moved = regrid(found, share)
    moved.load(Iterate(found.carried_to(moved.posed.edges).coordinates))
    moved.project()
    return moved, _with_jumps_moved(moved, moved.here())


def _with_jumps_moved(runs: Runs, point: Iterate) -> Iterate:
    """A solver cannot move a jump, because the cell beside it would have to cross a ridge.

    So each jump is walked across the cells whose masses the level on its other side would lower,
    and a level that no row ties is marched afresh with the others held.
    """
    grid = runs.as_march(point.coordinates)
    if grid.certain_ruin:
        return point
    rivals: list[Array] = [grid.with_jumps_moved()]
    rivals += [grid.with_control_redone(axis) for axis in np.flatnonzero(~runs.tied).tolist()]
    if all((rival == point.coordinates).all() for rival in rivals):
        return point
    scored = []
    for coordinates in (point.coordinates, *rivals):
        runs.load(replace(point, coordinates=coordinates))
        runs.project()
        scored.append((_merit(runs, here := runs.here()), here))
    return min(scored, key=lambda each: each[0])[1]
