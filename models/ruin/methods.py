"""The four methods. Pyomo takes a second to import, so those that need no model do without it."""

import math
import time
from typing import TYPE_CHECKING

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result, SolverFacts
from ruinopt.models.ruin.answer import report
from ruinopt.models.ruin.constraints import RuinCap
from ruinopt.models.ruin.curve import Step
from ruinopt.models.ruin.groundwork import Groundwork
from ruinopt.models.ruin.march import March
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.planning import USUAL_CELLS, Plan
from ruinopt.models.watch import one_thread
from ruinopt.solvers.base import Kind, Solver
from ruinopt.solvers.registry import choose

if TYPE_CHECKING:
    from ruinopt.models.ruin.descent import Descent
    from ruinopt.models.ruin.model import Posed


def solve(ground: Groundwork, extended: "Posed | None" = None) -> Result:
    """`extended` is a model that the user has had in hand, and may have changed."""
    try:
        return report(ground, _Methods(ground, extended).outcome())
    except NoAnswer as fault:
        return Result("ruin", fault.status, ground.method, message=fault.message)


class _Methods:
    def __init__(self, ground: Groundwork, extended: "Posed | None") -> None:
        self.ground, self.settings = ground, ground.problem.settings
        self.cold = self.settings.start == "cold"
        self.extended = extended is not None
        constrained = ground.problem.constraints or ground.problem.objective == "profit"
        self.posed = extended or (_pose(ground) if constrained else None)
        self.facts, self.notes = SolverFacts("numpy", np.__version__), list[str]()

    def outcome(self) -> Outcome:
        ground = self.ground
        if ground.method == "march" and self.settings.solver:
            raise InputError(
                "the method march uses no solver. Leave it out, or choose nlp or lp.", "solve.solver"
            )
        if ground.plan is None:
            outcome = self._evaluated()
        elif ground.method in ("march", "lp"):
            outcome = self._over_a_menu(ground.plan)
        else:
            solver = self._solver("nonlinear")
            with one_thread():
                outcome = self._nonlinear(ground.plan, solver)
        if self.posed and self.extended:
            self.posed.show(outcome.policy, outcome.curve, everywhere=True)
        outcome.warnings[:0] = self.notes
        if self.facts.name == "numpy":
            self.facts.seconds = time.perf_counter() - ground.began
        return outcome

    def _solver(self, kind: Kind, default: str | None = None) -> Solver:
        solver, self.notes = choose(self.settings.solver or default, [kind])
        self.facts.name, self.facts.version = solver.name, solver.version() or ""
        return solver

    def _evaluated(self) -> Outcome:
        if self.settings.solver:
            choose(self.settings.solver, ["linear" if self.ground.method == "lp" else "nonlinear"])
            self.notes.append("There is nothing to optimise, so no solver was called.")
        curve = self.ground.plain_curve
        certain = isinstance(curve, Step) and curve.safe == math.inf
        outcome = Outcome(
            "certain_ruin" if certain else "evaluated", self.ground.plain_policy, curve, self.facts
        )
        if self.posed:
            from ruinopt.models.ruin.unshaped import require, slacks

            self.posed.show(outcome.policy, curve)
            require(self.posed)
            outcome.prices = slacks(self.posed)
        return outcome

    def _over_a_menu(self, plan: Plan) -> Outcome:
        if self.posed:
            from ruinopt.models.ruin import unshaped

            unshaped.refuse_links(self.posed, self.ground.method)
        if self.ground.method == "lp":
            from ruinopt.models.ruin.lp import solve_linear

            solver = self._solver("linear", default="highs")
            outcome = solve_linear(plan, solver, self.settings.options, self.facts, self.ground.tolerance)[0]
        else:
            self.facts.variables = len(plan.march.masses)
            outcome = Outcome("optimal", plan.march.policy, plan.curve, self.facts, plan.grid_loss)
        if self.posed:
            if not unshaped.accepts(self.posed, outcome):
                unshaped.require(self.posed)
                raise unshaped.refusal(self.ground.method, "the bounds set on the variables")
            # A menu brings a level only so close to a constraint's limit.
            nearness = 1e-4 if self.ground.method == "march" else 1e-2
            outcome.prices = unshaped.priced(self.posed, self._unlinked(plan), outcome, nearness)
        return outcome

    def _nonlinear(self, plan: Plan, solver: Solver) -> Outcome:
        from ruinopt.models.ruin import unshaped
        from ruinopt.models.ruin.free import solve_free
        from ruinopt.models.ruin.linked import solve_linked

        unlinked, posed = self._unlinked(plan), self.posed
        free = solve_free(self._descent(unlinked, solver, plan), plan, self.cold)
        if posed is None:
            return free
        if unshaped.accepts(posed, free) and posed.minimises_ruin:
            free.prices = unshaped.priced(posed, unlinked, free, 1e-5)
            return free
        if not unlinked.rows:  # no policy has a lower ψ at any surplus
            unshaped.require(
                posed, [rule.label for rule in posed.problem.constraints if isinstance(rule, RuinCap)]
            )

        def on(grid: March) -> "Descent":
            return self._descent(_pose(self.ground.on(grid)), solver, plan)

        def regrid(found: March, share: float) -> "Descent":
            return on(plan.laid_out_for(found, round(share * (self.settings.cells or USUAL_CELLS))))

        if self.extended:
            outcome = solve_linked(self._descent(posed, solver, plan), plan.grid_loss, self.cold, None)
        else:
            outcome = solve_linked(
                on(plan.with_room(plan.laid_out_for(plan.march, USUAL_CELLS // 3))),
                plan.grid_loss,
                self.cold,
                regrid,
            )
        outcome.bound, at = free.curve, [self.ground.objective_surplus]
        gap = outcome.curve.ruin(at)[0][0] - free.curve.ruin(at)[0][0]
        if posed.minimises_ruin:
            outcome.loss = min(outcome.loss, max(gap, 0) + free.loss)
            outcome.status = "optimal" if gap <= self.ground.tolerance / 2 else outcome.status
        return outcome

    def _unlinked(self, plan: Plan) -> "Posed":
        """A model of our own, with only the constraints that the march obeyed."""
        from ruinopt.models.ruin.model import Posed

        return Posed(self.ground, plan.march.menu.rules, "ruin")

    def _descent(self, posed: "Posed", solver: Solver, plan: Plan) -> "Descent":
        from ruinopt.models.ruin.descent import Descent

        return Descent(posed, solver, self.settings.options, self.facts, plan.probes, self.ground.tolerance)


def _pose(ground: Groundwork) -> "Posed":
    from ruinopt.models.ruin.model import Posed

    return Posed(ground, ground.problem.constraints, ground.problem.objective)
