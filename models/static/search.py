"""Run a solver from several starts, and accept the best point only if it passes our own check."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.pricing import prices
from ruinopt.models.problem import Problem
from ruinopt.models.results.result import Price, Result, SolverFacts, Status
from ruinopt.models.static.edits import Edits, allowed_range
from ruinopt.models.static.feasibility import describe_clash, find_feasible
from ruinopt.models.static.starts import Start, Values, bridge_from, load, present
from ruinopt.models.static.survey import Survey
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Run, Solver
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.nonlinear import Effort, Point
from ruinopt.solvers.optimality import natural_size, onto_bounds, overshoot, shortfall
from ruinopt.solvers.solved import Solved, fill_duals
from ruinopt.solvers.supported import active_objective
from ruinopt.solvers.tolerances import FEASIBLE, STATIONARY

# These optima are flat: the decision has half the digits of the objective. So a solver gets its tightest
# tolerances where we know them, and otherwise sees the objective magnified.
_MAGNIFIED = 1e3
# Short steps keep Clarabel near the central path, where its last point is sharpest.
_TIGHT: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-14, "max_step_fraction": 0.6},
    "scs": {"eps_abs": 1e-11, "eps_rel": 1e-11},
    "slsqp": {"ftol": 1e-15},
}
_TOLERANCE = 1e-9  # on what is left to gain, relative to the objective's size
_ROUNDING = 1e-14  # relative, in the objective
_SMALLEST_SIZE = 1e-300  # a smaller one cannot be divided by
_EXPLORING = 50  # iterations from each start of an edited model. Only the best run is then carried on
_POLISHING = 100  # iterations of each restart
_RESTARTS = 3  # each takes its scales from where the last run ended
_SAME_COST, _LAST_DIGIT = 1e-13, 4e-16  # of the cost's size, and of the cost itself: less is no improvement


@dataclass
class Attempt:
    """One run of the solver, checked. Costs are the objective, signed so that less is better."""

    solved: Solved
    source: str  # of the start
    point: Values
    violation: float
    cost: float
    first_cost: float  # at the start
    size: float  # how much the objective changes over a unit step from the start
    scaled_size: float  # that change as the solver saw it
    shortfall: float  # an estimate of the objective's distance from its optimum
    lost: float  # by how much the start was better, if it was feasible

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE and math.isfinite(self.cost)

    @property
    def stationarity(self) -> float:
        return self.solved.stationarity / self.scaled_size


class Search:
    """One solver on one model. `facts` adds up its runs."""

    def __init__(
        self, problem: Problem, model: Any, solver: Solver, edits: Edits, own_variables: Sequence[Any]
    ) -> None:
        self.model, self.edits = model, edits
        self.facts = SolverFacts(solver.name, solver.version() or "")
        self.exact_slopes = True  # False for finite differences, which are too noisy to magnify
        self._problem, self._solver = problem, solver
        self._own = [(var, float(np.clip(var.value or 0.0, *allowed_range(var)))) for var in own_variables]
        self._survey: Survey | None = None

    def optimum(
        self, scanned: Sequence[Start], sampled: Callable[[], list[Start]], around: Callable[[], list[Start]]
    ) -> Attempt | Result:
        """The best checked point, loaded into the model, or else the result that says why there is none.

        The `scanned` starts are close to the optimum of the model as built, and know nothing of the user's
        edits. So an edited model is also started from the most promising of the `sampled` points, which
        cover the whole range in order. `around` gives starts at the model's present point.
        """
        for var in self.model.component_data_objects(pyo.Var):
            if (ends := allowed_range(var)).low > ends.high:
                message = f"The bounds of {var.name!r} cross: {ends.low:g} is above {ends.high:g}."
                return self._no_answer("infeasible", message)
        if not self.edits:
            return self._judge(self._best(scanned))

        self._survey = survey = Survey(self.model, [*scanned, *sampled()], self._own)
        front = survey.pareto_front()
        starts = [*scanned, *(front[place] for place in sorted({0, len(front) // 2}) if front)]
        feasible = find_feasible(self.model, survey)
        if feasible is False:
            return self._no_answer("infeasible", describe_clash(self.model, survey))
        if feasible and not survey.any_feasible():
            starts += [replace(each, source="sample") for each in self.with_present_values(around())]
        best = self._best(starts, _EXPLORING)
        for _ in range(_RESTARTS):
            if best is None or not best.feasible:
                break
            again = self.polish(around()) or best
            best = self._adopt(replace(again, source=best.source, first_cost=best.first_cost))
            # A run that went far was judged in the scales of another place.
            if self._passes(best) and again.first_cost - again.cost <= STATIONARY * again.size:
                break
        return self._judge(best)

    def with_present_values(self, starts: Sequence[Start]) -> list[Start]:
        """The starts, with the user's variables where the last run left them."""
        own = present(var for var, _ in self._own)
        return [replace(each, values=[*each.values, *own], cold=[]) for each in starts]

    def polish(self, starts: Sequence[Start]) -> Attempt | None:
        """Carry on from the solver's last point, which stands unless a run does better."""
        return self._best(self.with_present_values(starts), _POLISHING, keep_start=True)

    def prices(self, found: Attempt) -> list[Price]:
        """Each constraint's slack and price at the point in the model. Also fills any `dual` suffix."""
        fill_duals(self.model, found.solved)
        return prices(self.model, found.solved)

    def _best(
        self, starts: Sequence[Start], patience: int = Effort.patience, *, keep_start: bool = False
    ) -> Attempt | None:
        """Run from each start, and load the best point into the model. The earlier start wins a tie."""
        best = None
        for start in starts:
            if start.allowed:
                found = self._attempt(start, patience, keep_start)
                best = found if best is None or _better(found, best) else best
        return best and self._adopt(best)

    def _adopt(self, best: Attempt) -> Attempt:
        """Load this point into the model, and make it the one that `facts` describes."""
        load(best.point)
        self.facts = replace(
            self.facts,
            variables=best.solved.variables,
            constraints=best.solved.constraints,
            violation=best.violation,
            start=best.source,
            gain=best.first_cost - best.cost,
            stationarity=best.stationarity,
        )
        return best

    def _attempt(self, start: Start, patience: int, keep_start: bool) -> Attempt:
        """Scale the objective at the start, run the solver, and check its point.

        With `keep_start`, the start itself is the fallback for a point that fails the check.
        """
        checkpoint()
        model, objective = self.model, active_objective(self.model)
        load(self._own)
        model.scaling_factor[objective] = 1.0
        bridge = bridge_from(model, start)
        at_start = bridge.objective(bridge.start)
        size = natural_size(bridge) or abs(at_start)
        size = size if _SMALLEST_SIZE < size < math.inf else 1.0
        # A solver may call a flat tail optimal, so its point must be no worse than a feasible start.
        to_beat = at_start if overshoot(bridge, bridge.start) <= 0 else math.inf
        scaled_size = _MAGNIFIED if self.exact_slopes and self._solver.name not in _TIGHT else 1.0
        model.scaling_factor[objective] = scaled_size / size
        if self._problem.settings.start == "cold" and start.cold:
            start = replace(start, source="cold", values=[*start.values, *start.cold])
        bridge = bridge_from(model, start, Effort(warm=start.source == "scan", patience=patience))
        first_cost = bridge.objective(bridge.start) * size / scaled_size
        bridge, point = self._run(bridge, start)

        def scored(point: Point) -> Attempt:
            x = onto_bounds(bridge, point.x, _ROUNDING * scaled_size)
            gap = shortfall(bridge, x) * size / scaled_size
            solved = bridge.check(replace(point, x=x))
            cost = float(objective.sense) * solved.objective
            return Attempt(
                solved=solved,
                source=start.source,
                point=[*start.values, *present(model.component_data_objects(pyo.Var))],
                violation=max(solved.violation, self._survey.violation() if self._survey else 0.0),
                cost=cost,
                first_cost=first_cost,
                size=size,
                scaled_size=scaled_size,
                shortfall=gap if math.isfinite(gap) else solved.stationarity * size / scaled_size,
                lost=cost - to_beat - _ROUNDING * abs(cost),
            )

        found = scored(point)
        if keep_start and not self._passes(found):
            kept = scored(Point(point.run, bridge.start))
            return kept if self._passes(kept) or _better(kept, found) else found
        return found

    def _run(self, bridge: Bridge, start: Start) -> tuple[Bridge, Point]:
        """The solver's point, and the bridge in whose variables it is given."""
        options = {**_TIGHT.get(self._solver.name, {}), **self._problem.settings.options}
        if not len(bridge.start):
            return bridge, Point(Run("optimal"), bridge.start)
        if isinstance(self._solver, ConvexSolver) and start.conic_form:
            conic, copy_answer = start.conic_form()
            run = self._solver.solve(conic, options=options, seconds=seconds_left())
            if all(var.value is not None for var in conic.variables()):
                copy_answer()
            bridge = bridge_from(self.model, replace(start, values=[]))
            point = Point(run, bridge.start)
        else:
            point = bridge.attempt(self._solver, options=options, seconds=seconds_left())
        self.facts.iterations += point.run.iterations
        self.facts.seconds += point.run.seconds
        return bridge, point

    def _passes(self, found: Attempt) -> bool:
        """Whether the point is feasible, stationary, and no worse than its start.

        At a smooth optimum, a slope g leaves g²/2 to gain. That turns a tolerance into a slope.
        """
        tolerance = self._problem.settings.tolerance
        steepest = math.sqrt(2 * tolerance) if tolerance else STATIONARY
        no_worse = found.lost <= (tolerance or _TOLERANCE) * found.size
        return found.feasible and no_worse and found.stationarity <= steepest

    def _judge(self, best: Attempt | None) -> Attempt | Result:
        """The attempt if it passes, or else a result that says what is wrong with it."""
        name = self._solver.name
        if best is None:
            return self._no_answer("infeasible", "The bounds on the model's variables leave no point.")
        if self._passes(best):
            return best
        run = best.solved.run
        if run.claim in ("limit", "failed", "unbounded"):
            return self._no_answer(run.claim, f"{name} stopped short: {run.message}")
        flaw = "is not an optimum" if best.feasible else "breaks a constraint"
        return self._no_answer("inaccurate", f"The point that {name} returned {flaw}, by our own check.")

    def _no_answer(self, status: Status, message: str) -> Result:
        return Result(problem=self._problem.name, status=status, message=message)


def _better(one: Attempt, other: Attempt) -> bool:
    """Feasibility comes first, and then a cost that is lower by more than rounding error."""
    if one.feasible != other.feasible:
        return one.feasible
    if not one.feasible:
        return one.violation < other.violation
    return one.cost < other.cost - _SAME_COST * min(one.size, other.size) - _LAST_DIGIT * abs(other.cost)
