"""The nonlinear program when constraints link the cells. It is not convex, so it starts several times."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import value

from ruinopt.discretize.cells import tilts_from
from ruinopt.discretize.kernel import Array
from ruinopt.models.pricing import prices
from ruinopt.models.results.result import Status
from ruinopt.models.ruin.book import CAPS
from ruinopt.models.ruin.descent import COARSE, FINE, Aim, Checked, Descent, Stage
from ruinopt.models.ruin.feasibility import Feasibility
from ruinopt.models.ruin.march import March
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.nonlinear import Effort

# Cells that the objective hardly sees are drawn to the unlinked optimum, too weakly to move the others.
_PULL = 1e-6
_CONVERGED = ("optimal", "inaccurate")

Regrid = Callable[[March, float], Descent]


def solve_linked(descent: Descent, grid_loss: float, cold: bool, regrid: Regrid | None) -> Outcome:
    """`regrid` poses the program again, on a share of the cells, laid out for the policy that was found.

    A model that the user has extended cannot be posed again. It keeps its cells and their `grid_loss`.
    """
    places = _best_start(descent, cold)
    checkpoint("Refining the best policy")
    rough = None
    if regrid:
        descent, places = _moved(descent, places, regrid, 0.5)
        rough = _refined(descent, places, _wide(descent, places))
        descent, places = _moved(descent, rough.places, regrid, 1.0)
    else:
        places = _with_jumps_moved(descent, _refined(descent, places, _wide(descent, places)).places)
    posed = descent.posed
    stages: list[tuple[float, Checked]] = []
    for stage in (_wide(descent, places), FINE):
        last = _refined(descent, places, stage)
        if last.holds and last.solved.run.claim in _CONVERGED:
            stages.append((value(posed.objective), last))
        places = last.places
    if not stages:
        run, name = last.solved.run, descent.solver.name
        if run.claim == "limit":
            raise NoAnswer("limit", f"{name} ran out of iterations. Allow more in solve.options.")
        status: Status = "inaccurate" if run.claim in _CONVERGED else "failed"
        raise NoAnswer(status, f"{name} found no policy that passes our check. It said: {run.message}")

    # The finer lattice is the truer one, unless its run ended somewhere clearly worse.
    worse = int(posed.objective.sense) * (stages[-1][0] - stages[0][0]) > 1e-5 * abs(stages[0][0])
    score, best = stages[0 if worse else -1]
    posed.place(best.places)
    posed.show(best.policy, best.curve)

    def apart(one: Checked, other: Checked) -> float:
        # Only where the program looks at ψ: policies that are equally good there may differ elsewhere.
        ours, theirs = (each.curve.ruin(posed.watched)[0] for each in (one, other))
        return float(np.abs(ours - theirs).max(initial=0))

    if rough:
        grid_loss = apart(rough, stages[0][1]) / 2
    loss = grid_loss + apart(stages[0][1], stages[-1][1]) / 4
    paid = [price for price in prices(posed.model, best.solved) if price.name not in posed.implied]
    return Outcome(
        "locally_optimal", best.policy, best.curve, descent.facts, loss, objective=score, prices=paid
    )


def _moved(descent: Descent, places: Array, regrid: Regrid, share: float) -> tuple[Descent, Array]:
    found = _as_march(descent, places)
    moved = regrid(found, share)
    moved.posed.place(found.carried_to(moved.posed.edges).places)
    moved.posed.project()
    return moved, _with_jumps_moved(moved, moved.posed.places)


def _with_jumps_moved(descent: Descent, places: Array) -> Array:
    """A solver cannot move a jump, because the cell beside it would have to cross a ridge.

    So each jump is walked across the cells whose masses the level on its other side would lower,
    and a lever that no row mentions is marched afresh with the others held.
    """
    posed, grid = descent.posed, _as_march(descent, places)
    rivals = [grid.with_jumps_moved()]
    if len(posed.axes) > 1:
        rivals += [grid.with_lever_redone(lever) for lever in posed.loose_levers]
    if all((rival == places).all() for rival in rivals):
        return places
    scores = []
    for each in (places, *rivals):
        posed.place(each)
        posed.project()
        with posed.aiming_at(int(posed.objective.sense) * posed.objective.expr, 1.0):
            bridge = Bridge(posed.model)
            scores.append(
                (
                    bridge.violation() > 1e-3,
                    np.nan_to_num(bridge.objective(bridge.start), nan=np.inf),
                    posed.places,
                )
            )
    return min(scores, key=lambda score: score[:2])[2]


def _wide(descent: Descent, places: Array) -> Stage:
    least = 0.005 if _cap_is_loose(descent) else 0.02
    return Stage(max(least, _stair(descent, places, sloping_only=True)), None, Effort(warm=True, patience=80))


def _cap_is_loose(descent: Descent) -> bool:
    """Such a cap may follow the surplus along a kink, from which a wide lattice would keep it away."""
    names = list(descent.posed.axes)
    return any(names[lever] in CAPS for lever in descent.posed.loose_levers)


def _stair(descent: Descent, places: Array, sloping_only: bool = False) -> float:
    """The lattice that smooths over the cells where a cap meets the surplus.

    A sloping cap crosses the surplus in stairs, and on a finer lattice each stair is a local optimum.
    """
    posed, levels = descent.posed, descent.menu.levels(places)
    if _cap_is_loose(descent):
        return 0.0
    cap = descent.menu.business(levels).kernel.largest
    meets = np.abs(cap - posed.surplus) < np.diff(posed.edges) + 0.1 * posed.surplus
    if sloping_only:
        moves = np.abs(np.diff(places, axis=0)).max(axis=1) > 1e-4
        meets &= np.r_[False, moves] & np.r_[moves, False]
    return min(1.5 * float((np.diff(posed.edges) / posed.edges[1:])[meets].max(initial=0)), 0.25)


def _refined(descent: Descent, places: Array, stage: Stage) -> Checked:
    """With φ′ tilted as this policy makes it, and not as the unlinked optimum did."""
    descent.posed.equations.tilts = _as_march(descent, places).tilts
    aim = _aim(descent)
    return descent.settle(descent.check(descent.run(places, stage, aim)), stage, aim)


def _as_march(descent: Descent, places: Array) -> March:
    grid = descent.posed.grid
    masses = descent.posed.equations.masses_at(places)
    if not np.isfinite(masses).all():
        return replace(grid, places=places)
    masses = np.maximum(masses, 0)
    return March(
        grid.menu, grid.edges, places, masses, tilts_from(grid.edges, masses, grid.edges), len(masses)
    )


def _aim(descent: Descent) -> Aim:
    posed = descent.posed
    objective = posed.objective

    def aim() -> tuple[Any, float]:
        # A cell moves the objective by about one part in their number, and solvers like slopes near one.
        scale = len(posed.surplus) / posed.size_of(objective.expr)
        posed.equations.pull = _PULL / scale
        return int(objective.sense) * objective.expr + posed.model.steering, scale

    return aim


def _best_start(descent: Descent, cold: bool) -> Array:
    """From the unlinked optimum, from cover at every surplus, and from as little cover as pays."""
    march = descent.posed.grid
    plain = np.broadcast_to(march.menu.richest[0], march.places.shape)
    typical = march.places[min(int(np.argmax(march.ruin < 0.1 * march.ruin[0])), len(plain) - 1)]
    typical_policy = np.broadcast_to(typical, plain.shape)
    guesses = [plain] if cold else [march.places, typical_policy, plain]
    if not cold and len(descent.posed.axes) > 1:  # a further lever must not do worse than each one alone
        alone = replace(march, places=plain)
        guesses[-1:] = [alone.with_lever_redone(lever) for lever in range(len(descent.posed.axes))]
    starts = Feasibility(descent, guesses).starts()
    stage = replace(COARSE, spacing=max(0.08, _stair(descent, typical_policy)))
    if len(descent.posed.axes) > 1 and descent.posed.loose_levers and not cold:
        starts = [_with_jumps_moved(descent, start) for start in starts]
        stage = replace(_wide(descent, typical_policy), spacing=max(0.02, _stair(descent, typical_policy)))
    ends: list[tuple[bool, float, Array]] = []
    for number, start in enumerate(starts, 1):
        checkpoint(f"Solving with {descent.solver.name}, start {number} of {len(starts)}")
        solved = descent.run(start, stage, _aim(descent))
        if np.isfinite(solved.objective):
            ends.append((solved.violation > 1e-5, solved.objective, descent.posed.places))
    return min(ends, key=lambda end: end[:2])[2] if ends else starts[0]
