"""The way through a Pyomo model: sort its rows, solve without those that link cells, and then with them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.march import March, NothingAdmitted
from ruinopt.discretize.mesh import USUAL_CELLS, Mesh
from ruinopt.discretize.space import Rules
from ruinopt.models.errors import InputError
from ruinopt.models.pricing import named_rows, prices
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.advice import CHOICES_CANNOT_MOVE, NO_ROOM, Solves, explain_broken, explain_clash
from ruinopt.models.ruin.direct import needs_model, solve_directly
from ruinopt.models.ruin.equations import attach_equations
from ruinopt.models.ruin.linked import solve_linked
from ruinopt.models.ruin.model import HOLDS, RuinModel
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.own_variables import solve_own_variables
from ruinopt.models.ruin.prices import priced, unpriced
from ruinopt.models.ruin.rows import SortedRows, binds, minimises_ruin, refuse_links, sort_rows
from ruinopt.models.ruin.runs import Iterate, Runs
from ruinopt.models.ruin.separable import solve_separable
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.ruin.starts import starting_points
from ruinopt.models.watch import one_thread
from ruinopt.solvers.audit import relative_slacks, values_and_sizes
from ruinopt.solvers.base import Solver
from ruinopt.solvers.elastic import deactivated
from ruinopt.solvers.registry import choose

# How closely each method brings a level to a rule's limit, relatively.
_NEARNESS = {"nlp": 1e-5, "nlp-full": 1e-5, "march": 1e-5, "lp": 1e-2}


@dataclass(frozen=True)
class Built:
    """A model that the user has had in hand, with any levels that they set as a start."""

    program: RuinModel
    start: dict[str, Array] | None = None


def pose(specification: Specification) -> RuinModel:
    """The Pyomo model of a specification, with the cell equations attached if any level is free."""
    problem, mesh = specification.problem, specification.mesh
    program = RuinModel(problem, specification.edges, problem.constraints, specification.objective_surplus)
    if mesh:
        attach_equations(program, mesh.march, problem.method == "nlp-full" and not mesh.march.certain_ruin)
    else:
        program.set_outputs(specification.baseline_policy, specification.baseline_curve, everywhere=False)
    return program


def solve_modelled(specification: Specification, built: Built | None, solves: Solves | None) -> Outcome:
    """The outcome by way of a Pyomo model. A clash is explained only if `solves` can check the advice."""
    program = built.program if built else pose(specification)
    if (built or specification.problem.constraints) and not program.fit_into_bounds():
        raise NoAnswer("infeasible", NO_ROOM)
    solve = _Solve(specification, program, built, solves)
    with one_thread():
        outcome = solve.optimised() if specification.mesh else solve.evaluated()
    if built:
        program.set_outputs(outcome.policy, outcome.curve, everywhere=True)
    outcome.warnings[:0] = solve.notes
    return outcome


class _Solve:
    """One solve of a model: first without the rows that link cells, and then with them if they fail."""

    def __init__(
        self, specification: Specification, program: RuinModel, built: Built | None, solves: Solves | None
    ) -> None:
        self.specification, self.program, self.built, self.solves = specification, program, built, solves
        self.settings, self.method = specification.problem.settings, specification.problem.method
        self.cold, self.notes = self.settings.start == "cold", list[str]()

    @cached_property
    def solver(self) -> Solver:
        """The methods march and lp call on the default one only to explain a clash."""
        if not self.method.startswith("nlp"):
            return choose(None, ["nonlinear"])[0]
        solver, self.notes = choose(self.settings.solver, ["nonlinear"])
        return solver

    @cached_property
    def facts(self) -> SolverFacts:
        return SolverFacts(self.solver.name, self.solver.version() or "")

    def runs(self) -> Runs:
        return Runs(self.specification, self.program, self.solver, self.facts)

    def evaluated(self) -> Outcome:
        """With every level held, only variables of the user's own are left to choose."""
        program, outcome = self.program, solve_directly(self.specification)
        program.set_outputs(outcome.policy, outcome.curve)
        if any(not var.fixed and not program.is_output(var) for var in program.mentioned()):
            solved = solve_own_variables(program, self.solver, self.settings.options, self.facts)
            return replace(
                outcome,
                facts=self.facts,
                objective=solved.objective,
                prices=prices(program.model, solved),
                warnings=[],
            )
        if not program.holds():
            raise NoAnswer("infeasible", explain_broken(program, self.solves) if self.solves else "")
        return replace(outcome, prices=unpriced(program), objective=self._own_objective())

    def optimised(self) -> Outcome:
        program, rows = self.program, sort_rows(self.program)
        if not (self.built or named_rows(program.model)):  # nothing to obey or price, and no one to show
            return self._unlinked(rows)
        if not self.method.startswith("nlp"):
            refuse_links(program, rows, self.method)
        mesh = self._under(rows.rules)
        if rows.links or not minimises_ruin(program):  # the march alone may show that the links matter
            certain = mesh.march.certain_ruin
            marched = Outcome(
                "certain_ruin" if certain else "optimal",
                mesh.march.policy,
                mesh.curve,
                self.facts,
                mesh.error,
            )
            if not self._answers(marched, rows):
                return self._linked(marched)
        unlinked = self._unlinked(rows)
        if not self._answers(unlinked, rows):
            return self._linked(unlinked)
        if unlinked.status != "inaccurate" and not program.holds():
            unlinked.status = "inaccurate"
            unlinked.warnings.append("The policy breaks a constraint under the true claim law.")
        unlinked.objective = self._own_objective()
        unlinked.narrowed = binds(rows.rules, unlinked.policy)
        unlinked.prices = priced(program, rows, unlinked, self.runs, _NEARNESS[self.method])
        return unlinked

    def _own_objective(self) -> float | None:
        """The objective's value, if the user has had the model in hand or constrained it."""
        if not (self.built or named_rows(self.program.model)):
            return None
        return float(values_and_sizes([self.program.objective.expr])[0][0])

    def _answers(self, unlinked: Outcome, rows: SortedRows) -> bool:
        """Put the optimum without links into the model, and say whether it is the optimum with them too."""
        program = self.program
        program.set_levels(unlinked.policy.levels)
        unlinked.policy = program.policy()
        program.set_outputs(unlinked.policy, unlinked.curve)
        if unlinked.status in ("optimal", "certain_ruin") and (relative_slacks(rows.caps) < -HOLDS).any():
            raise self._clash()  # no policy has a lower ψ at any surplus
        return minimises_ruin(program) and (not rows.links or program.holds())

    def _under(self, rules: Rules) -> Mesh:
        """March again, if the rules of single cells are not those that the mesh was made for."""
        mesh = self.specification.mesh
        assert mesh
        if list(rules) != list(mesh.march.rules):
            try:
                mesh = mesh.under(rules, self.program.edges, self.specification.tolerance)
            except NothingAdmitted:
                raise self._clash() from None
            self.specification = replace(self.specification, mesh=mesh)
        return mesh

    def _unlinked(self, rows: SortedRows) -> Outcome:
        """The global optimum of ψ under the rules of single cells."""
        if not needs_model(self.specification):
            return solve_directly(self.specification)
        with deactivated([*rows.caps, *rows.links]):
            return solve_separable(self.runs(), self.cold)

    def _linked(self, unlinked: Outcome) -> Outcome:
        specification, mesh, outcome = self.specification, self.specification.mesh, None
        assert mesh
        if listed := [name for name, axis in self.program.axes.items() if axis.discrete]:
            raise InputError(CHOICES_CANNOT_MOVE, listed[0])

        def runs_on(grid: March) -> Runs:
            program = pose(specification.on(grid))
            grid = replace(grid, rules=sort_rows(program).rules)
            return Runs(specification.on(grid), program, self.solver, self.facts)

        def regrid(found: March, share: float) -> Runs:
            return runs_on(mesh.laid_out_for(found, round(share * (self.settings.cells or USUAL_CELLS))))

        if not (self.built or mesh.march.certain_ruin):
            coarse = runs_on(mesh.with_room(mesh.laid_out_for(mesh.march, USUAL_CELLS // 3)))
            outcome = solve_linked(coarse, starting_points(coarse, self.cold), regrid)
        if outcome is None:  # on coarse cells, rows may only seem to clash
            outcome = solve_linked(runs := self.runs(), self._guesses(runs), None)
        if outcome is None:
            raise self._clash()
        outcome.bound, at = unlinked.curve, np.r_[specification.objective_surplus, self.program.watched]
        gap = float((outcome.curve.ruin(at)[0] - unlinked.curve.ruin(at)[0]).max())
        if minimises_ruin(self.program) and unlinked.status == "optimal":
            outcome.loss = min(outcome.loss, max(gap, 0) + unlinked.loss)
            outcome.status = "optimal" if gap <= specification.tolerance / 2 else outcome.status
        if outcome.curve.certain and (minimises_ruin(self.program) or unlinked.curve.certain):
            outcome.status = "certain_ruin"
        return outcome

    def _guesses(self, runs: Runs) -> dict[str, Iterate]:
        guesses = starting_points(runs, self.cold)
        if self.built and self.built.start:
            guesses["user"] = replace(runs.here(), coordinates=runs.menu.coordinates(self.built.start))
        return guesses

    def _clash(self) -> NoAnswer:
        if self.solves is None:
            return NoAnswer("infeasible", "")
        runs = self.runs()
        return NoAnswer("infeasible", explain_clash(runs, list(self._guesses(runs).values()), self.solves))
