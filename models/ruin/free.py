"""The nonlinear program when no constraint links the cells."""

from typing import Any

import numpy as np

from ruinopt.models.ruin.descent import FINE, MIDDLE, Descent, Stage
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.planning import Plan
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.nonlinear import Effort

_PULL = 1e-6  # gives a level that makes no difference, such as a franchise above the limit, a place to rest
_COLD = Stage(0.08, None, Effort())


def _warm(plan: Plan, tolerance: float) -> Stage:
    """The march has found each cell's basin, so the box is small. The lattice has to be finer than the
    cells, or a retention that follows the surplus would keep too far below it."""
    march = plan.march
    widths = np.diff(march.edges) / march.edges[1:]
    share = max(0.05, 0.03 * tolerance / (plan.grid_loss + 1e-15))
    usual = 1e-3 if len(march.menu.book.law.atoms()[0]) else 4e-3
    spacings = [
        np.clip(share * np.quantile(widths[cells], 0.2), 2e-5, 1e-3) if cells.sum() > 10 else usual
        for cells in march.sliding.T
    ]
    return Stage(np.array(spacings), 0.02, Effort(warm=True, patience=60 + len(widths) // 8))


def solve_free(descent: Descent, plan: Plan, cold: bool) -> Outcome:
    """Every positive weighting of the masses has the same minimiser. Weighing each by its size at the
    start gives the far cells as much say as the near ones."""
    posed, march, name = descent.posed, plan.march, descent.solver.name
    equations = posed.equations
    equations.separable = not cold
    is_open = np.arange(len(march.masses)) < march.open_cells
    start = np.where(is_open[:, None], march.menu.richest[0], march.places) if cold else march.places
    posed.place(start)
    for var, held in zip(posed.controls, np.tile(~is_open, len(posed.axes)), strict=True):
        if held:
            var.fix()

    def aim() -> tuple[Any, float]:
        masses = equations.masses_at(posed.places)
        equations.mass_weights = is_open / np.maximum(masses, 1e-14 * masses.sum() + 1e-300)
        equations.pull = 0.0 if cold else _PULL
        return posed.model.steering, 1.0

    checkpoint(f"Solving {len(is_open):,} cells with {name}")
    for stage in (_COLD, MIDDLE, FINE) if cold else (_warm(plan, descent.tolerance),):
        solved = descent.run(start, stage, aim)
        start = posed.places
    run = solved.run
    if run.claim in ("failed", "infeasible", "unbounded") or not np.isfinite(solved.objective):
        raise NoAnswer("failed", f"{name} gave up: {run.message} Try another solver, or the method march.")
    checkpoint("Checking the policy on finer grids")
    found = descent.settle(descent.check(solved, known=(march.policy, plan.curve)), stage, aim)

    shortfall = plan.shortfall(found.curve)
    close = found.holds and shortfall <= max(descent.tolerance / 2, plan.grid_loss)
    if run.claim == "limit" and (descent.options or not close):
        raise NoAnswer("limit", f"{name} ran out of iterations. Allow more in solve.options.")
    outcome = Outcome("optimal", found.policy, found.curve, descent.facts, plan.grid_loss + max(shortfall, 0))
    if not close:
        outcome.status = (
            "locally_optimal" if cold and found.holds and run.claim == "optimal" else "inaccurate"
        )
        fault = f"has a ψ up to {shortfall:.1e} above the march's" if found.holds else "breaks a constraint"
        outcome.warnings.append(f"The policy that {name} returned {fault}.")
    return outcome
