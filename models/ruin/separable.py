"""The nonlinear program when no row links the cells. The march has found the basin of its global optimum."""

import math

import numpy as np

from ruinopt.discretize.mesh import Mesh
from ruinopt.models.ruin.outcome import NoAnswer, Outcome, gave_up
from ruinopt.models.ruin.runs import (
    COARSE,
    CONVERGED,
    FINE,
    MIDDLE,
    NOISE,
    PROXIMAL,
    Goal,
    Iterate,
    Runs,
    Stage,
)
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.nonlinear import Effort

_NO_WORSE = 1e-12  # in ψ: rounding error
_SMOOTH, _KINKED, _FINEST = 4e-3, 1e-3, 2e-5  # lattice spacings: for a density, with atoms, and along a kink
_SLIDE = 10  # cells, which are enough to size a lattice by
_TRUST_REGION = 0.02  # in coordinates: the march has the level nearer than this, and other basins lie further


def solve_separable(runs: Runs, cold: bool) -> Outcome:
    """Minimise Σ mᵢ/mᵢ⁰, for the masses m⁰ at the start.

    Every positive weighting of the masses has the same minimiser, and this one gives the far cells as much
    say as the near ones. From the march's start, the better of its policy and the solver's is returned.
    """
    mesh, facts, tolerance = runs.mesh, runs.facts, runs.specification.tolerance
    march, name, at = mesh.march, runs.solver.name, [runs.specification.objective_surplus]

    def goal() -> Goal:
        masses = runs.masses()
        weights = (
            march.searched / np.maximum(masses, 1e-14 * masses.sum() + 1e-300)
            if march.searched.any()
            else None
        )
        proximal = 0.0 if cold else PROXIMAL
        return Goal(
            0,
            len(masses),
            1,
            weights,
            proximal,
            separable=not cold,
            fenced=weights is not None,
            moving=march.searched,
        )

    checkpoint(f"Solving {len(march.masses):,} cells with {name}")
    start = Iterate(march.coordinates)
    if cold:
        start = Iterate(
            np.where(
                march.searched[:, None] & ~runs.menu.discrete, runs.menu.most_profitable[0], march.coordinates
            )
        )
    point = start
    for stage in (Stage(COARSE.spacing, None, Effort()), MIDDLE, FINE) if cold else (_warm(mesh, tolerance),):
        # Rows may leave no room, so the start must obey them on the spline too.
        if runs.program.rows and not cold:
            runs.calibrate(point := runs.on_bounds(point), stage.spacing)
        ended = runs.run(point, stage, goal)
        point = ended.point
    run = ended.solved.run
    if run.claim not in (*CONVERGED, "limit") or not np.isfinite(ended.solved.objective):
        raise NoAnswer("failed", f"{name} gave up: {run.message} Try another solver, or the method march.")
    checkpoint("Checking the policy on finer grids")
    known = (march.policy, mesh.curve)
    ended, found = runs.settle(ended, stage, goal, known)

    shortfall = mesh.shortfall(found.curve)
    close = shortfall <= max(tolerance / 2, mesh.error)
    # Our own patience may run out while the solver is astray among kinks. The march's answer then stands.
    impatient = not (cold or runs.options) and run.iterations >= stage.effort.patience
    astray = run.claim == "limit" and impatient and not close
    if (
        run.claim == "limit"
        and not astray
        and ((runs.options and not mesh.sliding) or not (close and found.holds))
    ):
        raise gave_up(name, run)
    facts.start, facts.source, facts.stationarity = "cold" if cold else "march", name, ended.stationarity()
    began = runs.specification.baseline_curve if cold else mesh.curve
    if (
        (close or astray)
        and not cold
        and (shortfall > _NO_WORSE or not found.holds)
        and (first := runs.check(start, known)).holds
    ):
        found, shortfall, close, facts.source = first, 0.0, True, "march"
    facts.gain = float(began.ruin(at)[0][0] - found.curve.ruin(at)[0][0])
    outcome = Outcome("optimal", found.policy, found.curve, facts, mesh.error + max(shortfall, 0))
    if astray and close:
        outcome.warnings.append(
            f"{name} had not settled in {run.iterations} iterations. This is the march's policy."
        )
    if not (close and found.holds):
        stationary = cold and found.holds and facts.stationarity <= math.sqrt(2 * tolerance)
        outcome.status = "locally_optimal" if stationary else "inaccurate"
        fault = f"has a ψ up to {shortfall:.1e} above the march's" if found.holds else "breaks a constraint"
        outcome.warnings.append(f"The policy that {name} returned {fault}.")
    return outcome


def _warm(mesh: Mesh, tolerance: float) -> Stage:
    """The stage for a warm start: a small trust region, and a lattice finer than the cells on a kink.

    The spline rounds the kink off, and keeps the level about one step of the lattice away from it.
    """
    march = mesh.march
    widths = np.diff(march.edges) / march.edges[1:]
    # Of a cell's width: rounding the kink off then costs a few per cent of the tolerance, or of the error.
    share = max(0.05, 0.03 * tolerance / (mesh.error + 1e-15))
    usual = _KINKED if march.menu.dynamics.has_atoms else _SMOOTH
    spacings = [
        np.clip(share * np.quantile(widths[cells], 0.2), _FINEST, _KINKED) if cells.sum() > _SLIDE else usual
        for cells in march.sliding.T
    ]
    # Late iterations only creep along the kinks, which narrower steps will follow better.
    patience = 25 if mesh.sliding else 60 + len(widths) // 8
    on_kinks = march.sliding.any() or any(march.rules)
    return Stage(
        np.array(spacings),
        _TRUST_REGION,
        Effort(warm=True, polish=not on_kinks, patience=patience, noise=NOISE),
    )
