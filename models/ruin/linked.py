"""The nonlinear program when constraints link the cells. It is not convex, so it starts several times."""

from typing import Any

import numpy as np
from pyomo.core import value

from ruinopt.discretize.kernel import Array
from ruinopt.models.pricing import prices
from ruinopt.models.ruin.descent import COARSE, FINE, MIDDLE, Aim, Checked, Descent
from ruinopt.models.ruin.feasibility import Feasibility
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.planning import Plan, losses
from ruinopt.models.watch import checkpoint

# Cells that the objective hardly sees are drawn to the unlinked optimum, too weakly to move the others.
_PULL = 1e-6
_CONVERGED = ("optimal", "inaccurate")


def solve_linked(descent: Descent, plan: Plan, cold: bool) -> Outcome:
    posed, menu, name = descent.posed, descent.menu, descent.solver.name
    objective, aim = _aim(descent)
    best = _best_start(descent, Feasibility(descent, _starts(plan, cold)), aim)

    stages: list[tuple[float, Checked]] = []
    checkpoint("Refining the best policy")
    for stage in (MIDDLE, FINE):
        found = descent.settle(descent.check(descent.run(best, stage, aim)), stage, aim)
        if found.holds and found.solved.run.claim in _CONVERGED:
            stages.append((objective.sense * value(objective), found))
            best = found.places
    if not stages:
        run = found.solved.run
        if run.claim == "limit":
            raise NoAnswer("limit", f"{name} ran out of iterations. Allow more in solve.options.")
        status = "inaccurate" if run.claim in _CONVERGED else "failed"
        raise NoAnswer(status, f"{name} found no policy that passes our check. It said: {run.message}")

    # The finer lattice is the truer one, unless its run ended somewhere clearly worse.
    score, found = stages[-1] if stages[-1][0] <= stages[0][0] + 1e-5 * abs(stages[0][0]) else stages[0]
    posed.place(found.places)
    posed.show(found.policy, found.curve)
    moved = np.ptp([each.curve.ruin(descent.probes)[0] for _, each in stages], axis=0).max()
    # Holding one level in a cell costs here what it costs the unlinked optimum, where the two agree.
    cost = losses(plan.march)
    shared = cost @ (menu.difference(found.places, plan.march.places) < 0.01) / max(cost.sum(), 1e-300)
    loss = float(moved) / 2 + plan.grid_loss * (0.1 if found.policy.constant else max(float(shared), 0.5))
    return Outcome(
        "locally_optimal",
        found.policy,
        found.curve,
        descent.facts,
        loss,
        objective=objective.sense * score,
        prices=[price for price in prices(posed.model, found.solved) if price.name not in posed.implied],
    )


def _aim(descent: Descent) -> tuple[Any, Aim]:
    posed = descent.posed
    objective, count = posed.objective, len(posed.surplus)

    def aim() -> tuple[Any, float]:
        # A cell moves the objective by about 1/count of it, and solvers like slopes near one.
        scale = count / posed.size_of(objective.expr)
        posed.equations.pull = _PULL / scale
        return objective.sense * objective.expr + posed.model.steering, scale

    return objective, aim


def _starts(plan: Plan, cold: bool) -> list[Array]:
    """The unlinked optimum, cover from the first, and as little cover as pays."""
    march = plan.march
    plain = np.broadcast_to(march.menu.richest[0], march.places.shape)
    typical = march.places[min(int(np.argmax(march.ruin < 0.1 * march.ruin[0])), len(plain) - 1)]
    return [plain] if cold else [march.places, np.broadcast_to(typical, plain.shape), plain]


def _best_start(descent: Descent, feasibility: Feasibility, aim: Aim) -> Array:
    ends: list[tuple[bool, float, Array]] = []
    starts = feasibility.starts()
    for number, start in enumerate(starts, 1):
        checkpoint(f"Solving with {descent.solver.name}, start {number} of {len(starts)}")
        solved = descent.run(start, COARSE, aim, warm=False)
        if np.isfinite(solved.objective):
            ends.append((solved.violation > 1e-6, solved.objective, descent.posed.places))
    return min(ends, key=lambda end: end[:2])[2] if ends else starts[0]
