"""Run a solver from several starts, and accept the best point only if it passes our own check."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap

from ruinopt.models.pricing import active_rows, named_rows, prices
from ruinopt.models.problem import Problem
from ruinopt.models.results.result import Price, Result, SolverFacts, Status
from ruinopt.models.static.edits import Edits, allowed_range
from ruinopt.models.static.starts import Start, Values, efficient, evenly, load, with_own_values
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Run, Solver
from ruinopt.solvers.bridge import ACTIVE, Bridge, Solved
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.nonlinear import Effort, NonlinearSolver, Point
from ruinopt.solvers.optimality import natural_size, onto_bounds, overshoot, shortfall
from ruinopt.solvers.supported import active_objective

# These optima are flat: the decision has half the digits of the objective. So a solver gets its tightest
# tolerances where we know them, and otherwise sees the objective magnified.
_MAGNIFIED = 1e3
# Short steps keep Clarabel near the central path, where its last point is sharpest.
_TIGHT: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-14, "max_step_fraction": 0.6},
    "scs": {"eps_abs": 1e-11, "eps_rel": 1e-11},
    "slsqp": {"ftol": 1e-15},
}
_TOLERANCE = 1e-9  # on what is left to gain, relative to the objective's natural size
_SAMPLED_STARTS = 3  # the most feasible sample, the best one, and one between them
_LAST_STARTS = 8  # spread over the whole range, before the constraints are said to clash
_RESTARTS = 3  # each takes its scales from where the last run ended


@dataclass
class Attempt:
    """One run of the solver, checked."""

    solved: Solved
    cost: float  # the objective, signed so that less is better
    size: float  # how much the objective changes over a unit step from the start
    shortfall: float  # an estimate of the objective's distance from its optimum
    prices: list[Price]
    point: Values
    source: str
    first_cost: float  # at the start

    @property
    def feasible(self) -> bool:
        return self.solved.violation <= ACTIVE and math.isfinite(self.cost)


class Search:
    """One solver on one model. `facts` adds up its runs."""

    def __init__(
        self, problem: Problem, model: Any, solver: Solver, edits: Edits, own_variables: Sequence[Any]
    ) -> None:
        self.model, self.edits = model, edits
        self.facts = SolverFacts(solver.name, solver.version() or "")
        self.exact_slopes = True  # differenced ones are too noisy to magnify
        self._problem, self._solver = problem, solver
        self._own = [(var, float(np.clip(var.value or 0.0, *allowed_range(var)))) for var in own_variables]

    def optimum(
        self, scanned: Sequence[Start], sampled: Callable[[], list[Start]], around: Callable[[], list[Start]]
    ) -> Attempt | Result:
        """The best checked point, loaded into the model, or else the result that says why there is none.

        The `scanned` starts are close to the optimum of the model as built. They know nothing of the user's
        edits, so an edited model is also started from the most promising of the `sampled` points, which
        cover the whole range. It is then solved again from the starts `around` the model's present point.
        """
        for var in self.model.component_data_objects(pyo.Var):
            if (ends := allowed_range(var)).low > ends.high:
                message = f"The bounds of {var.name!r} cross: {ends.low:g} is above {ends.high:g}."
                return self._no_answer("infeasible", message)
        if not self.edits:
            return self._judge(self.best(scanned))
        samples = with_own_values([each for each in sampled() if each.allowed], [var for var, _ in self._own])
        best = self.best([*scanned, *evenly(efficient(self.model, samples, self._own), _SAMPLED_STARTS)])
        if best is None or not best.feasible:
            best = self.best(evenly(samples, _LAST_STARTS), best)
        if best is None:
            return self._judge(best)
        if not best.feasible and best.solved.run.claim != "limit":
            return self._no_answer("infeasible", self._clash(scanned, samples))
        for _ in range(_RESTARTS):
            best = self._restart(best, around())
            if self._passes(best):
                break
        return self._judge(best)

    def best(self, starts: Sequence[Start], best: Attempt | None = None) -> Attempt | None:
        """The best point found, loaded into the model. Of equals, the earlier start's."""
        for start in starts:
            if start.allowed:
                found = self._attempt(start)
                best = found if best is None or _better(found, best) else best
        if best is not None:
            self._adopt(best)
        return best

    def with_present_values(self, starts: Sequence[Start]) -> list[Start]:
        """The starts, with the user's variables where the last run left them."""
        own = [(var, var.value) for var, _ in self._own]
        return [replace(each, values=[*each.values, *own], cold=[]) for each in starts]

    def _restart(self, last: Attempt, starts: Sequence[Start]) -> Attempt:
        found = self.best(self.with_present_values(starts))
        if found is None or not found.feasible or (self._passes(last) and not self._passes(found)):
            found = last
        found = replace(found, source=last.source, first_cost=last.first_cost)
        self._adopt(found)
        return found

    def _adopt(self, best: Attempt) -> None:
        load(best.point)
        facts, solved = self.facts, best.solved
        facts.variables, facts.constraints, facts.violation = (
            solved.variables,
            solved.constraints,
            solved.violation,
        )
        facts.start, facts.gain = best.source, best.first_cost - best.cost
        facts.stationarity = best.shortfall / best.size

    def _attempt(self, start: Start) -> Attempt:
        checkpoint()
        model, settings, within = self.model, self._problem.settings, ComponentMap(start.within)
        objective = active_objective(model)
        load([*self._own, *start.values])
        model.scaling_factor.update(ComponentMap((var, 1 / size) for var, size in start.scales))
        model.scaling_factor[objective] = 1.0
        bridge = Bridge(model, within=within)
        size = natural_size(bridge) or abs(bridge.objective(bridge.start)) or 1.0
        size = size if math.isfinite(size) else 1.0
        # A solver may call a flat tail optimal. The start is a witness against that.
        witness = bridge.objective(bridge.start) if overshoot(bridge, bridge.start) <= 0 else math.inf
        magnified = _MAGNIFIED if self.exact_slopes and self._solver.name not in _TIGHT else 1.0
        model.scaling_factor[objective] = magnified / size
        cold = settings.start == "cold" and bool(start.cold)
        if cold:
            load(start.cold)

        effort = Effort(warm=not cold and start.source == "scan")
        bridge = Bridge(model, effort=effort, within=within)
        first_cost = bridge.objective(bridge.start) * size / magnified
        options = {**_TIGHT.get(self._solver.name, {}), **settings.options}
        if not len(bridge.start):
            point = Point(Run("optimal"), bridge.start)
        elif isinstance(self._solver, NonlinearSolver):
            point = self._solver.solve(bridge, options=options, seconds=seconds_left())
        else:
            assert isinstance(self._solver, ConvexSolver) and start.twin
            twin, copy_answer = start.twin()
            run = self._solver.solve(twin, options=options, seconds=seconds_left())
            if all(var.value is not None for var in twin.variables()):
                copy_answer()
            bridge = Bridge(model, within=within)
            point = Point(run, bridge.start)
        self.facts.iterations += point.run.iterations
        self.facts.seconds += point.run.seconds

        point.x = onto_bounds(bridge, point.x, 1e-14 * magnified)
        gap = shortfall(bridge, point.x) * size / magnified
        solved = bridge.check(point)
        cost = float(objective.sense) * solved.objective
        return Attempt(
            solved=solved,
            cost=cost,
            size=size,
            shortfall=max(gap, cost - witness - 1e-15 * abs(cost)),
            prices=prices(model, solved),
            point=[*start.values, *((var, var.value) for var in model.component_data_objects(pyo.Var))],
            source="cold" if cold else start.source,
            first_cost=first_cost,
        )

    def _passes(self, found: Attempt) -> bool:
        return (
            found.feasible
            and found.shortfall <= (self._problem.settings.tolerance or _TOLERANCE) * found.size
        )

    def _judge(self, best: Attempt | None) -> Attempt | Result:
        name = self._solver.name
        if best is None:
            return self._no_answer("infeasible", "The bounds on the model's variables leave no point.")
        if self._passes(best):
            return best
        run = best.solved.run
        if run.claim in ("limit", "failed", "unbounded"):
            return self._no_answer(run.claim, f"{name} stopped short: {run.message}")
        message = f"The point that {name} returned is not an optimum by our own check."
        return self._no_answer("inaccurate", message)

    def _no_answer(self, status: Status, message: str) -> Result:
        return Result(problem=self._problem.name, status=status, message=message)

    def _clash(self, scanned: Sequence[Start], samples: Sequence[Start]) -> str:
        rows = named_rows(self.model)

        def feasible(names: tuple[str, ...]) -> bool:
            dropped = [row for name in rows if name not in names for row in active_rows(rows[name])]
            for row in dropped:
                row.deactivate()
            try:
                starts = [*evenly(efficient(self.model, samples, self._own), _SAMPLED_STARTS), *scanned]
                return any(self._attempt(start).feasible for start in starts if start.allowed)
            finally:
                for row in dropped:
                    row.activate()

        clash = smallest_clash(list(rows), feasible)
        if len(clash) == 1:
            return f"No point was found that meets the constraint {clash[0]!r}."
        return f"No point was found that meets {' and '.join(map(repr, clash))} together."


def _better(one: Attempt, other: Attempt) -> bool:
    if one.feasible != other.feasible:
        return one.feasible
    if not one.feasible:
        return one.solved.violation < other.solved.violation
    return one.cost < other.cost - 1e-13 * min(one.size, other.size) - 4e-16 * abs(other.cost)
