"""Runs of the nonlinear solver on a model, and the check of where each one ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ruinopt.discretize.cells import density_slopes
from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Mask
from ruinopt.discretize.march import March
from ruinopt.discretize.mesh import EVALUATION
from ruinopt.discretize.policy import Policy
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.equations import COARSE_SPACING, Reduced, RunSettings, start_at
from ruinopt.models.ruin.model import CELL_OUTPUTS, HOLDS, RuinModel, assign, bounds_of, values
from ruinopt.models.ruin.rows import is_linear, sort_rows
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.audit import relative_slacks, values_and_sizes
from ruinopt.solvers.base import Run, Solver
from ruinopt.solvers.bridge import Bridge, Solved
from ruinopt.solvers.elastic import deactivated
from ruinopt.solvers.linear_rows import variables_in
from ruinopt.solvers.nonlinear import Effort, Point
from ruinopt.solvers.tolerances import ACTIVE, FEASIBLE, ROUNDING

CONVERGED = ("optimal", "inaccurate")
# Draws a level that the objective hardly sees to the march's, too weakly to move the others.
PROXIMAL = 1e-6
_MOST_REPEATS = 5  # of a run whose rows do not yet hold for the true law
_MOST_MOVES = 8  # of a trust region that is in the way
AT_THE_EDGE = 0.97  # of its radius: an interior-point solver stops short of a bound
_WORTH_A_MOVE = 1e-3  # a gain, in units of what one cell adds to the objective
NOISE = 1e-9  # the rows come from tables that are good to some eight digits
_HARMLESS = 1e-7  # the share by which a level that is put on its bound may break a row further
_FIRST_MARGIN, _MARGIN_GROWTH = 1e-8, 8  # each repeat tightens the nonlinear rows by more, relatively


@dataclass(frozen=True)
class Stage:
    """A lattice for the rows, and a trust region for the levels. Both are in their coordinates."""

    spacing: float | Array
    radius: float | None = None
    effort: Effort = field(default=Effort(warm=True, noise=NOISE))


# Each lattice is an eighth of the last, and each trust region spans some 25 of its steps.
COARSE = Stage(COARSE_SPACING, None, Effort(rough=True, patience=80, noise=1e-6))
MIDDLE = Stage(0.01, 0.25)
FINE = Stage(0.0012, 0.03, Effort(warm=True, patience=200, noise=NOISE))


@dataclass(frozen=True)
class Goal:
    """What one run optimises. `size` is that of the expression, and a cell moves it by about size/cells."""

    expression: Any
    size: float
    sense: int = 1
    mass_weights: Array | None = None
    proximal: float = PROXIMAL
    separable: bool = False
    fenced: bool = False  # whether certain ruin is out of bounds
    moving: Mask | None = None  # the cells whose levels may change, if not all


@dataclass(frozen=True)
class Iterate:
    """The levels' coordinates, of shape (cells, axes), and the values of the user's own variables."""

    coordinates: Array
    own: tuple[tuple[Any, float | None], ...] = ()


@dataclass(frozen=True)
class Ended:
    """Where a run ended. `stationarity` is the relative gain that a unit step promises, to first order."""

    point: Iterate
    solved: Solved
    stationarity: Callable[[], float]


@dataclass(frozen=True)
class Checked:
    """A point evaluated with the true claim law."""

    point: Iterate
    policy: Policy
    curve: RuinCurve
    objective: float
    holds: bool


class Runs:
    """Runs of one solver on one model, and their checks. Nothing else changes the equations' settings."""

    def __init__(
        self, specification: Specification, program: RuinModel, solver: Solver, facts: SolverFacts
    ) -> None:
        assert specification.mesh
        self.specification, self.program, self.solver, self.facts = specification, program, solver, facts
        self.mesh, self.menu = specification.mesh, specification.mesh.march.menu
        self.options = specification.problem.settings.options
        self._equations: Reduced = program.model.equations.get_external_model()
        self._equations.grid = self.mesh.march
        self._equations.use(RunSettings(slopes=self.mesh.march.slopes))

    def _use(self, **changes: Any) -> None:
        self._equations.use(replace(self._equations.settings, **changes))

    @cached_property
    def tied(self) -> Mask:
        """For each axis, whether a row that links cells mentions its levels. If none does, all count."""
        links = sort_rows(self.program).links
        mentioned = {var.parent_component().local_name for row in links for var in variables_in(row)}
        tied = np.array([name in mentioned for name in self.program.axes])
        return tied if tied.any() else ~tied

    def here(self) -> Iterate:
        own = tuple((var, var.value) for var in self.program.users_variables())
        return Iterate(self.menu.coordinates(self.program.levels()), own)

    def load(self, point: Iterate) -> None:
        start_at(self.program, point.coordinates)
        for var, value in point.own:
            var.set_value(value, skip_validation=True)

    def masses(self) -> Array:
        """The masses at the present levels, or NaN if ruin is certain."""
        return self._equations.masses_at(self.menu.coordinates(self.program.levels()))

    def as_march(self, coordinates: Array) -> March:
        """A policy with its own masses and slopes."""
        grid, masses = (
            replace(self.mesh.march, coordinates=coordinates),
            self._equations.masses_at(coordinates),
        )
        if not np.isfinite(masses).all():
            return grid
        masses = np.maximum(masses, 0)
        slopes = density_slopes(grid.edges, masses, grid.edges)
        return replace(grid, masses=masses, slopes=slopes, searched=np.ones(len(masses), bool))

    def slope_like(self, point: Iterate) -> None:
        """From now on φ′ slopes within the cells as this policy makes it, and not as the march's did."""
        self._use(slopes=self.as_march(point.coordinates).slopes)

    def size_of(self, expression: Any) -> float:
        """The size of an expression's terms at the present levels."""
        self._evaluate()
        profit = self.program.variables["profit"]
        profits, floor = values(profit), 0.01 * float(self.program.book.at({}).premium)
        assign(profit, np.maximum(np.abs(profits), floor))  # a profit may pass through zero
        size = float(values_and_sizes([expression])[1][0])
        assign(profit, profits)
        return size if 1e-12 < size < np.inf else 1e-12 if size > 0 else 1.0

    def _evaluate(self) -> Array:
        """Put the outputs, as the equations give them, into the model."""
        block = self.program.model.equations
        self._equations.set_input_values(values(block.inputs.values()))
        outputs = np.nan_to_num(self._equations.evaluate_outputs(), nan=1.0)
        assign(block.outputs.values(), outputs)
        return outputs

    def run(self, start: Iterate, stage: Stage, goal_here: Callable[[], Goal], margin: float = 0.0) -> Ended:
        """Solve within the trust region, and move it for as long as it is in the way.

        Nonlinear inequalities are tightened by the share `margin` of their limits.
        """
        self._use(spacing=stage.spacing)
        point, reached, count = start, np.inf, len(self.program.surplus)
        for _ in range(_MOST_MOVES):
            self.load(point)
            centre, goal = self.here().coordinates, goal_here()
            with self._pursuing(goal):
                bridge = Bridge(
                    self.program.model, effort=stage.effort, within=self._box(stage.radius, goal.moving)
                )
                bridge.tighten(margin)
                attempt = bridge.attempt(self.solver, options=self.options, seconds=seconds_left())
                self._use(proximal=0.0)  # it is no part of the objective, nor of any price
                solved = bridge.check(attempt)
            tally(self.facts, solved)
            checkpoint()
            point, value = self.here(), goal.sense * solved.objective * count / goal.size
            hemmed = stage.radius and np.abs(point.coordinates - centre).max() > AT_THE_EDGE * stage.radius
            if not hemmed or (goal.separable and solved.run.claim == "limit"):
                break
            if solved.violation < FEASIBLE / 10 and reached - value < _WORTH_A_MOVE:
                break
            reached = value
        return Ended(point, solved, lambda: solved.stationarity / count / (stage.radius or 1.0))

    @contextmanager
    def _pursuing(self, goal: Goal) -> Iterator[None]:
        """Make this the model's objective for a while. It is scaled so that each cell's slope is near one."""
        scale = len(self.program.surplus) / goal.size
        self._use(
            mass_weights=goal.mass_weights,
            proximal=goal.proximal / scale,
            separable=goal.separable,
            fenced=goal.fenced,
        )
        try:
            with self.program.pursuing(goal.expression, goal.sense, scale):
                yield
        finally:
            self._use(mass_weights=None, proximal=0.0, separable=False, fenced=False)

    def _box(self, radius: float | None = None, moving: Mask | None = None) -> Any:
        """Bounds for each level: the trust region, within its axis."""
        reach = np.where(self.menu.discrete, 0.0, radius or np.inf)  # the march alone picks among choices
        centre, now = self.menu.coordinates(self.program.levels()), values(self.program.controls)
        ends = (self.menu.levels(np.clip(centre + side * reach, 0, self.menu.lengths)) for side in (-1, 1))
        low, high = (
            np.concatenate([np.minimum(end[name], axis.top) for name, axis in self.menu.axes.items()])
            for end in ends
        )
        if moving is not None:
            low, high = (np.where(np.tile(moving, len(self.menu.axes)), end, now) for end in (low, high))
        return ComponentMap(
            zip(self.program.controls, zip(low.tolist(), high.tolist(), strict=True), strict=True)
        )

    def project(self) -> bool:
        """Move the variables as little as the linear rows allow. False if they allow no point at all."""
        program, own = self.program, self.program.users_variables()
        low, high = bounds_of(program.controls)
        if not program.rows or (low > high).any():
            return bool((low <= high).all())
        linear = [row for row in program.rows if is_linear(program, row)]
        if not own and (relative_slacks(linear) >= -ROUNDING).all():
            return True
        # The equations are costly and play no part, unless a variable of the user's needs a start from them.
        on_outputs = (row for row in program.rows if any(map(program.is_output, variables_in(row))))
        with self._pursuing(Goal(0, 1.0)), deactivated([] if own else [program.model.equations, *on_outputs]):
            return Bridge(program.model, within=self._box()).project()

    def linearised(self, nearness: float) -> Solved:
        """The model's own objective at the present point, with the multipliers that balance it."""
        objective = self.program.objective
        with self._pursuing(
            Goal(objective.expr, self.size_of(objective.expr), int(objective.sense), proximal=0.0)
        ):
            bridge = Bridge(self.program.model, within=self._box())
            return bridge.check(Point(Run("optimal"), bridge.start), nearness)

    def check(
        self,
        point: Iterate,
        known: tuple[Policy, RuinCurve] | None = None,
        spacing: float | Array | None = None,
    ) -> Checked:
        """Evaluate a point with the true law, and calibrate the equations to what is found."""
        program = self.program
        if spacing is not None:
            self._use(spacing=spacing)
        self.load(point)
        policy = program.policy()
        if known and policy.same_as(known[0]):
            curve = known[1]
        else:
            curve = self.mesh.evaluate(
                policy, np.r_[self.mesh.probes, program.watched], EVALUATION * self.specification.tolerance
            )
        self._calibrate(policy, curve)
        objective = float(values_and_sizes([program.objective.expr])[0][0])
        return Checked(self.here(), policy, curve, objective, program.holds())

    def calibrate(self, point: Iterate, spacing: float | Array) -> None:
        """Make premiums and profits true at this point, on this lattice. Unlike ψ, they cost little."""
        self._use(spacing=spacing)
        self.load(point)
        self._calibrate(self.program.policy(), None)

    def _calibrate(self, policy: Policy, curve: RuinCurve | None) -> None:
        """Correct the equations' outputs to the true ones, which are left in the model."""
        program = self.program
        self._use(output_offsets=0.0, **({"ruin_factors": 1.0} if curve else {}))
        ruin, *outputs = self._evaluate()[:-1].reshape(-1, len(program.surplus))
        program.set_cell_outputs(policy)
        self._use(
            output_offsets=np.array([values(program.variables[name]) for name in CELL_OUTPUTS]) - outputs
        )
        if curve:
            program.set_ruin(curve)
            true = values(program.variables["ruin"])
            resolved = (ruin > 1e-14) & (true > 1e-14)
            self._use(ruin_factors=np.divide(true, ruin, out=np.ones(len(ruin)), where=resolved))

    def on_bounds(self, point: Iterate) -> Iterate:
        """The point with each level put on a bound that it has all but reached, if that harms no row."""
        coordinates = self.menu.snapped(point.coordinates, self.program.edges[:-1])
        if (coordinates == point.coordinates).all():
            return point
        if not self.program.rows:
            self.load(replace(point, coordinates=coordinates))
            return self.here()
        self.load(replace(point, coordinates=coordinates))
        if not self.project():
            return point
        snapped, slacks = self.here(), self.slacks() + _HARMLESS
        if (slacks >= 0).all():
            return snapped
        self.load(point)
        return snapped if (slacks >= np.minimum(self.slacks(), 0)).all() else point

    def slacks(self) -> Array:
        """The relative slacks of the rows, with the outputs as the equations give them."""
        self._evaluate()
        return relative_slacks(self.program.rows)

    def settle(
        self,
        ended: Ended,
        stage: Stage,
        goal_here: Callable[[], Goal],
        known: tuple[Policy, RuinCurve] | None = None,
    ) -> tuple[Ended, Checked]:
        """Repeat a run until its rows hold for the true law too, with no more room than that needs."""
        program = self.program
        ruin = program.model.ruin
        on_ruin = any(var.parent_component() is ruin for row in program.rows for var in variables_in(row))
        for attempt in range(_MOST_REPEATS + 1):
            point, solved, found = self.on_bounds(ended.point), ended.solved, None
            if on_ruin or not program.rows:
                found = self.check(point, known)
            else:
                self.calibrate(point, stage.spacing)
            slacks = relative_slacks(program.rows)
            roomy = compress(program.rows, slacks >= 2 * ACTIVE)
            wasteful = any(solved.binding.get(row) and solved.gains[row] > 0 for row in roomy)
            tight = solved.violation <= FEASIBLE and not wasteful
            if attempt == _MOST_REPEATS or ((slacks >= -HOLDS).all() and (tight or attempt > 2)):
                break
            ended = self.run(self.here(), stage, goal_here, margin=_FIRST_MARGIN * _MARGIN_GROWTH**attempt)
        return ended, found or self.check(point, known)


def tally(facts: SolverFacts, solved: Solved) -> None:
    """Add a run's iterations and seconds to the facts, which show the size and violation of the last run."""
    facts.iterations += solved.run.iterations
    facts.seconds += solved.run.seconds
    facts.variables, facts.constraints = solved.variables, solved.constraints
    facts.violation = max(solved.violation, 0.0)
