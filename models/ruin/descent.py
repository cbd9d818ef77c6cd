"""Runs of the nonlinear solver on a posed model, and the check of where each one ends."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ruinopt.discretize.kernel import Array
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.curve import RuinCurve
from ruinopt.models.ruin.model import Posed
from ruinopt.models.ruin.policy import Policy, evaluate
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Solver
from ruinopt.solvers.bridge import Bridge, Solved
from ruinopt.solvers.nonlinear import Effort

Aim = Callable[[], tuple[Any, float]]  # an expression to minimise, and its scale at the present point


@dataclass(frozen=True)
class Stage:
    """A lattice for the rows, and how far a level may move in one run. Both are in ln(level)."""

    spacing: float | Array  # one for all levers, or one for each
    radius: float | None
    effort: Effort = Effort(warm=True)  # noqa: RUF009


COARSE, MIDDLE, FINE = (
    Stage(0.08, None, Effort(rough=True, patience=80)),
    Stage(0.01, 0.25),
    Stage(0.0012, 0.03, Effort(warm=True, patience=200)),
)


@dataclass
class Checked:
    """Where a run ended, evaluated with the true claim law."""

    places: Array
    policy: Policy
    curve: RuinCurve
    solved: Solved
    holds: bool


class Descent:
    def __init__(
        self,
        posed: Posed,
        solver: Solver,
        options: dict[str, Any],
        facts: SolverFacts,
        probes: Array,
        tolerance: float,
    ) -> None:
        self.posed, self.solver, self.options, self.facts = posed, solver, options, facts
        self.probes, self.tolerance = np.r_[probes, posed.watched], tolerance
        self.menu = posed.equations.menu

    def run(self, start: Array, stage: Stage, aim: Aim) -> Solved:
        """Solve within a box around the levels, and move the box for as long as it is in the way."""
        posed = self.posed
        posed.equations.use_lattice(stage.spacing)
        places, reached = start, np.inf
        for _ in range(8):
            posed.place(places)
            centre = posed.places
            expression, scale = aim()
            with posed.aiming_at(expression, scale):
                bridge = Bridge(posed.model, effort=stage.effort, within=self._box(centre, stage.radius))
                point = bridge.attempt(self.solver, options=self.options, seconds=seconds_left())
                posed.equations.pull = 0.0  # it is no part of the objective, nor of any price
                solved = bridge.check(point)
            self._tally(solved)
            checkpoint()
            places = posed.places
            hemmed = stage.radius and np.abs(places - centre).max() > 0.97 * stage.radius
            if not hemmed or (solved.violation < 1e-7 and scale * (reached - solved.objective) < 1e-3):
                break
            reached = solved.objective
        return solved

    def _box(self, centre: Array, radius: float | None) -> Any:
        if radius is None:
            return None
        low, high = (
            self.menu.levels(np.clip(centre + step, 0, self.menu.lengths)) for step in (-radius, radius)
        )
        bounds = zip(*(np.concatenate(list(side.values())).tolist() for side in (low, high)), strict=True)
        return ComponentMap(zip(self.posed.controls, bounds, strict=True))

    def _tally(self, solved: Solved) -> None:
        facts = self.facts
        facts.iterations += solved.run.iterations
        facts.seconds += solved.run.seconds
        facts.variables, facts.constraints = solved.variables, solved.constraints
        facts.violation = max(solved.violation, 0.0)

    def check(
        self, solved: Solved, margin: float = 0.0, known: tuple[Policy, RuinCurve] | None = None
    ) -> Checked:
        """Evaluate the solver's point, and calibrate the equations to what is found."""
        posed = self.posed
        self._onto_bounds()
        policy = posed.policy()
        if known and all((level == known[0].levels[name]).all() for name, level in policy.levels.items()):
            curve = known[1]
        else:
            curve = evaluate(self.menu, policy, self.probes, self.tolerance / 4)
        posed.calibrate(policy, curve, margin)
        return Checked(posed.places, policy, curve, solved, posed.holds())

    def _onto_bounds(self) -> None:
        """An interior-point method stops short of a bound, and anywhere on a plateau that ends in one."""
        posed = self.posed
        places = self.menu.snapped(posed.places, posed.edges[:-1])
        if (places != posed.places).any():
            reached = posed.places
            posed.place(places)
            if not posed.project():
                posed.place(reached)

    def settle(self, found: Checked, stage: Stage, aim: Aim) -> Checked:
        """Repeat a run until its rows hold for the true law too, with no more room than that needs."""
        for attempt in range(5):
            if found.holds and (attempt > 2 or self.posed.idle(found.solved) < 2e-6):
                break
            margin = 1e-8 * 8**attempt
            self.posed.calibrate(found.policy, found.curve, margin)
            found = self.check(self.run(found.places, stage, aim), margin)
        return found
