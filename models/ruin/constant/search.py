"""The best constant treaty of a Pyomo model, and what clashes if it has none."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from pyomo.core.expr import identify_variables

from ruinopt.models.pricing import active_rows, named_rows, prices
from ruinopt.models.results.result import Price, SolverFacts
from ruinopt.models.ruin.advice import NO_ROOM, Solves, clashing, what_would_hold
from ruinopt.models.ruin.constant.figures import Evaluator, Score, Treaty, Wanted
from ruinopt.models.ruin.constant.goal import Goal
from ruinopt.models.ruin.constant.model import ConstantModel
from ruinopt.models.ruin.constant.plan import Found, Plan
from ruinopt.models.ruin.constant.starts import combinations, scan
from ruinopt.models.ruin.constant.trust_region import LocalOptimum, TrustRegion
from ruinopt.models.ruin.model import CELL_OUTPUTS
from ruinopt.models.ruin.outcome import NoAnswer
from ruinopt.models.ruin.prices import unpriced
from ruinopt.solvers.bridge import fill_duals
from ruinopt.solvers.registry import choose

_DIGITS_OF_A_START = 2  # of ψ at the capital, in a scan


@dataclass(frozen=True)
class _Tried:
    start: Treaty
    end: LocalOptimum


class Search:
    """The search for a model's best constant treaty. `given` holds any levels that the user set to start."""

    def __init__(
        self, plan: Plan, evaluator: Evaluator, program: ConstantModel, given: dict[str, float] | None = None
    ) -> None:
        self.plan, self.evaluator, self.program, self.given = plan, evaluator, program, given
        self.settings, self.limits, self.goal = plan.problem.settings, program.limits(), Goal(program)
        own = program.own_values()
        self.neutrals = [Treaty(each.levels, own) for each in combinations(program.axes, self.limits)]
        used = program.used_outputs()
        surpluses = tuple(name for name in used if not isinstance(name, str))
        self.modelled = Wanted(surpluses, "capital" in used, plan.tolerance)
        in_rows = {id(var) for row in program.rows for var in identify_variables(row.body)}
        self._capped = any(id(var) in in_rows for name, var in used.items() if name not in CELL_OUTPUTS)
        # A cap must hold in the very evaluation that is reported.
        self.reported = plan.reported(surpluses)
        self.checked = self.reported if self._capped else self.modelled
        mentioned = program.mentioned()
        self.needs_solver = any(var in mentioned for var, _ in own) or any(
            not axis.discrete for axis in program.axes.values()
        )

    @cached_property
    def trust_region(self) -> TrustRegion:
        solver, self.notes = choose(self.settings.solver, ["nonlinear"])
        facts = SolverFacts(solver.name, solver.version() or "")
        return TrustRegion(self.program, self.evaluator, self.modelled, self.checked, solver, facts)

    def best(self) -> Found | None:
        """The best treaty, or None if none was found that obeys the rows."""
        if not (self.neutrals and self.program.fit_into_bounds()):
            raise NoAnswer("infeasible", NO_ROOM)
        if not self.needs_solver:
            found = self.plan.among(self.neutrals, self._score, self.modelled.surpluses)
            if found:
                self._score(found.treaty, self.reported)
                found.prices, found.objective = unpriced(self.program), self._objective()
            return found
        tried = [self._from(self.goal, neutral) for neutral in self.neutrals]
        best = min(tried, key=lambda each: each.end.score)
        if best.end.score.violation:
            return None
        listed = self.plan.listed((), len(tried))
        compared = [(each.end.treaty, listed, not each.end.score.violation) for each in tried]
        return self._found(best, compared)

    def _found(self, best: _Tried, compared: list[tuple[Treaty, Wanted, bool]]) -> Found:
        program, region, end = self.program, self.trust_region, best.end
        facts, began = region.facts, region.score(self.goal, best.start)
        region.score(self.goal, end.treaty)
        unlimited = {
            name: level.item() for name, level in program.policy().levels.items() if name in region.axes
        }
        treaty = end.treaty.at(unlimited)
        solved = region.linearised(self.goal, treaty)
        paid: list[Price] = prices(program.model, solved) if solved else unpriced(program)
        if self.plan.problem.sense > 0 and math.inf in unlimited.values():
            # Nothing has a slope at an unlimited level, so a row that holds it there shows no multiplier.
            paid = [
                replace(each, price=math.nan) if each.binding and not each.price else each for each in paid
            ]
        if solved:
            fill_duals(program.model, solved)
            facts.stationarity, facts.violation = solved.stationarity, max(solved.violation, 0.0)
        facts.start = "user" if self.given and best.start.at(self.given) == best.start else "scan"
        facts.start = "cold" if self.settings.start == "cold" else facts.start
        facts.source = facts.name if end.treaty.levels != best.start.levels or end.treaty.own else facts.start
        facts.gain = None if began.violation else began.objective - end.score.objective
        self._score(treaty, self.reported)
        found = Found("locally_optimal", treaty, self.reported, facts, compared, paid, self._objective())
        found.remaining, found.warnings = end.remaining, list(self.notes)
        if not end.converged:
            found.status = "inaccurate"
            found.warnings.append("The treaty was still improving when its steps ran out. Narrow the ranges.")
        return found

    def _objective(self) -> float:
        return int(self.program.objective.sense) * self.goal.objective()

    def _score(self, treaty: Treaty, wanted: Wanted, goal: Goal | None = None) -> Score:
        return (goal or self.goal).score(treaty, self.evaluator.figures(treaty, wanted))

    def _from(self, goal: Goal, neutral: Treaty) -> _Tried:
        """The best continuous levels for one combination of the choices."""
        if not self.needs_solver:
            return _Tried(neutral, LocalOptimum(neutral, self._score(neutral, self.checked, goal)))
        rough = self.modelled._replace(tolerance=self.plan.rough_tolerance, digits=_DIGITS_OF_A_START)

        def score(treaty: Treaty) -> Score:
            return self._score(treaty, rough, goal)

        starts = [
            neutral if self.settings.start == "cold" else scan(self.program.axes, self.limits, neutral, score)
        ]
        if self.given:
            starts.append(neutral.at({name: self.given[name] for name in self.trust_region.axes}))
        tried = [_Tried(start, self.trust_region.minimise(goal, start)) for start in starts]
        return min(tried, key=lambda each: each.end.score)

    def clash(self) -> tuple[str, ...]:
        """A smallest set of constraints that cannot hold together."""
        anything = replace(self.goal, enough=float("inf"))
        return clashing(
            self.program.model,
            lambda: any(not self._from(anything, each).end.score.violation for each in self.neutrals),
        )

    def advice(self, name: str, solves: Solves) -> list[str]:
        """A sentence on how far one constraint must give way, if that is enough."""
        rows = active_rows(named_rows(self.program.model)[name])
        goal = Goal(self.program, rows, [1.0] * len(rows))
        with suppress(NoAnswer):
            nearest = min((self._from(goal, each).end for each in self.neutrals), key=lambda each: each.score)
            self._score(nearest.treaty, self.checked)
            return what_would_hold(self.program, name, solves)
        return []
