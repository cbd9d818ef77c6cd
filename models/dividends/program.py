"""A dividends problem posed for a linear solver."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pyomo.core as pyo

from ruinopt.discretize.dividends.iteration import Optimum, Policy
from ruinopt.discretize.dividends.solution import Solution, difference
from ruinopt.discretize.dynamics import Array
from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.dividends.methods import (
    POLICY_ITERATION,
    Outcome,
    gain,
    mesh_for,
    policy_of_point,
    program_rows,
    refine,
)
from ruinopt.models.dividends.model import DividendsModel
from ruinopt.models.dividends.report import cap_out_of_reach, report
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.record import Price, SolverFacts, Status
from ruinopt.models.results.result import Result
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Run
from ruinopt.solvers.convex import ConvexSolver, Highs
from ruinopt.solvers.linear import LinearModel
from ruinopt.solvers.registry import choose
from ruinopt.solvers.solved import Solved
from ruinopt.solvers.tolerances import FEASIBLE, STATIONARY

# Presolve spends seconds on dense rows and removes nothing. From a cold start the dual simplex method meets
# bases whose values grow exponentially along a long grid, and gives up; the primal one does not.
_HIGHS_OPTIONS = {"presolve": "off", "simplex_strategy": 4}
_NO_ANSWER = {
    "infeasible": "No values meet all the rows. The model's own are floors, so raise any ceiling you added.",
    "unbounded": "The objective has no bound. Restore it, or activate the rows that held the values up.",
}


class DividendsProgram(Program):
    """`model` is a Pyomo model, with the parameter `surplus` and the variable `dividends` over its `nodes`.

    Its rows are `wait`, `hold`, `pay`, `pay_rate` and `inject`, as far as they apply. A cap adds `penalty`.
    """

    problem: DividendsKeys

    def __init__(self, problem: DividendsKeys) -> None:
        if problem.method != "lp":
            raise InputError('has no program. Build with the method "lp".', "solve.method")
        self.problem, self._mesh = problem, mesh_for(problem)
        self._solver()  # a solver that does not fit is refused before the work on the grid
        self._start = refine(problem, self._mesh)
        checkpoint("Writing the linear program")
        self._parts = DividendsModel(self._start.solution, program_rows(self._start.solution))
        self.model: Any = self._parts.model
        self.surplus: Array = self._parts.edges.copy()
        for constraint in problem.constraints:
            if rows := list(constraint.rows(self)):
                self.add(rows, constraint.label)

    def dividends_at(self, surplus: float) -> Any:
        """V at any surplus of 0 or more, as a Pyomo expression."""
        edges, values = self._parts.edges, self.model.dividends
        if not 0 <= surplus < np.inf:
            raise InputError(f"must be finite and not negative, and is {surplus}.", "surplus")
        if surplus > edges[-1]:
            return values[len(edges) - 1] + (0.0 if self.problem.max_rate else float(surplus - edges[-1]))
        cell = min(int(edges.searchsorted(surplus, "right")), len(edges) - 1) - 1
        share = float((surplus - edges[cell]) / (edges[cell + 1] - edges[cell]))
        return (1 - share) * values[cell] + share * values[cell + 1]

    def add(self, rows: Any, name: str) -> None:
        """Add one Pyomo relation or several. They come back in the result under `name`."""
        if hasattr(self.model, name):
            raise InputError(f"{name!r} is taken on the model. Choose another.", "name")
        several = hasattr(rows, "__iter__") and not isinstance(rows, tuple)
        self.model.add_component(name, component := pyo.ConstraintList())
        try:
            for row in rows if several else [rows]:
                component.add(row)
        except (ValueError, TypeError, AttributeError) as error:
            self.model.del_component(component)
            reason = (
                f"must be relations on the model's variables, such as a <= b. {str(error).splitlines()[0]}"
            )
            raise InputError(reason, name) from None

    def algebraic(self) -> tuple[Any, str]:
        """The model for export, and what its objective means."""
        self._parts.check_structure(self.model)
        if cap := self.problem.cap:
            meaning = f"the dividends from a surplus of {cap.surplus:g}, under the cap"
        else:
            meaning = f"the sum of the dividends from each of {len(self.surplus):,} surpluses"
        return self.model, f"Its minimum is {meaning}."

    def _solver(self) -> ConvexSolver:
        return cast(ConvexSolver, choose(self.problem.settings.solver or Highs.name, ["linear"])[0])

    def _solve(self) -> Result:
        program, settings, solver = self._parts, self.problem.settings, self._solver()
        program.check_structure(self.model)
        warm, edited = settings.start == "warm" and isinstance(solver, Highs), program.edited()
        checkpoint(f"Solving the linear program with {solver.name}")
        linear = LinearModel(self.model)
        options = (_HIGHS_OPTIONS if isinstance(solver, Highs) else {}) | settings.options
        tight = [program.constraints[row] for row in self._start.solution.optimum.tight] if warm else None
        run, solved = linear.solve(solver, options, seconds_left(), tight)
        facts = SolverFacts(solver.name, solver.version() or "", run.iterations, run.seconds)
        facts.variables, facts.constraints = len(linear.variables), len(linear.rows)
        facts.start, facts.source = POLICY_ITERATION if warm else "cold", solver.name
        if solved is None:
            return self._no_answer(run, facts, edited)
        facts.violation, facts.stationarity = solved.violation, solved.stationarity
        outcome = self._as_edited(solved, facts) if edited else self._recomputed(facts)
        facts.gain = gain(outcome.solution, self._start.solution if warm else None, self._mesh.reported)
        if solved.violation > FEASIBLE or solved.stationarity > STATIONARY:
            outcome.faults.append(
                f"The point of {solver.name} breaks a row by {solved.violation:.0e}, and its stationarity is "
                f"{solved.stationarity:.0e}. Try another solver, or tighter options."
            )
        return report(self.problem, outcome)

    def _point(self, solution: Solution) -> Solution:
        """The solver's values in place of those of the solution's policy."""
        (values, penalty), policy = self._parts.point(), solution.optimum.policy
        policy = replace(policy, dividends=values + penalty * policy.ruin)
        return replace(solution, optimum=Optimum(policy, penalty))

    def _recomputed(self, facts: SolverFacts) -> Outcome:
        """The value of the point's policy. What it lacks of the point's own values adds to the error."""
        start = self._start
        solution = policy_of_point(start.solution, self._parts.rows, *self._parts.point())
        gap, relative = difference(solution, self._point(solution), self._mesh.reported)
        return Outcome(solution, start.error + gap, start.relative_error + relative, facts)

    def _as_edited(self, solved: Solved, facts: SolverFacts) -> Outcome:
        """The user's rows need not describe a policy, so the point stands, with the tightest of our rows."""
        start, program, rows = self._start, self._parts, self._parts.rows
        values, penalty = program.point()
        chosen = rows.best(np.where(program.intact(), rows.shortfalls(values, penalty), -np.inf))
        policy = Policy(chosen, values, np.zeros(len(values)))
        solution = self._point(replace(start.solution, rows=rows, optimum=Optimum(policy)))
        outcome = Outcome(solution, start.error, start.relative_error, facts, solved.objective)
        outcome.prices = _prices(program.own_rows(), solved)
        outcome.warnings.append(
            "The program was edited. The dividends are its variables, and the error is that of the grid "
            "before the edit. The bands say which of the model's own rows is tightest, and leave yours out."
        )
        if not self.problem.cap and self._mesh.is_short(solution):
            outcome.warnings.append(
                "The grid may be too short for the edited program: a band may lie beyond it."
            )
        return outcome

    def _no_answer(self, run: Run, facts: SolverFacts, edited: bool) -> Result:
        start = self._start.solution
        # Policy iteration has shown that the program as built is unbounded, however the solver fails on it.
        if not start.optimum.feasible and (run.claim == "unbounded" or not edited):
            return cap_out_of_reach(self.problem, start, facts)
        status: Status = "limit" if run.claim == "limit" else "failed"
        message = run.message if run.claim == "limit" else f"{facts.name} stopped: {run.message}"
        if edited and run.claim in _NO_ANSWER:  # as built, the program has an optimum
            status, message = cast(Status, run.claim), _NO_ANSWER[run.claim]
        return Result(self.problem.name, status, self.problem.method, facts, message=message)


def _prices(rows: list[Any], solved: Solved) -> list[Price]:
    """The slack and price of each Pyomo component to which these rows belong."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.parent_component().name].append(row)
    return [
        Price(
            name.strip("'"),
            any(solved.binding[row] for row in group),
            max(min(float(row.slack()) for row in group), 0.0),
            sum(solved.gains[row] for row in group),
        )
        for name, group in groups.items()
    ]
