"""From a renewal model to a checked policy: without the rows that link cells, and then with them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyomo.core.expr import identify_variables

from ruinopt.discretize.dynamics import Array
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.advice import CHOICES_CANNOT_MOVE, NO_ROOM, cannot_hold, clashing
from ruinopt.models.ruin.model import HOLDS
from ruinopt.models.ruin.outcome import NoAnswer, gave_up
from ruinopt.models.ruin.renewal.model import RenewalModel
from ruinopt.models.ruin.renewal.runs import NEARNESS, Checked, Runs
from ruinopt.models.ruin.renewal.starts import Starts
from ruinopt.models.words import figure
from ruinopt.solvers.audit import relative_slacks
from ruinopt.solvers.bridge import Solved
from ruinopt.solvers.elastic import deactivated
from ruinopt.solvers.registry import choose

_SHARES_OF_CAPS = 0.998, 0.99, 0.95, 0.8, 0.0  # for a list of choices, those that the induction aims at too
_MOST_AIMS = 4  # times that the objective is moved to the capital found
_SETTLED = 1e-4  # a relative fall in the capital that ends those moves
_MOST_CONSTANTS = 64  # of a list of choices, those that are checked with the true law


@dataclass
class Found:
    """The policy that a search found, and where it started."""

    separable: bool  # whether it has the least ψ at every surplus
    point: Checked
    start: str
    began: Checked | None  # the start, if it was evaluated
    solved: Solved | None = None
    source: str | None = None  # if it is not the solver


class Search:
    """The search for a renewal model's best policy. `given` holds any levels that the user set to start."""

    def __init__(self, program: RenewalModel, given: Array | None = None) -> None:
        self.program, self.layout, self.given, self.problem = program, program.layout, given, program.problem
        settings = self.problem.settings
        solver, self.notes = choose(settings.solver, ["nonlinear"])
        # Without a range there is nothing for a solver to move.
        self.uses_solver = self.problem.method == "nlp" and bool(self.layout.menu.ranged)
        facts = (
            SolverFacts(solver.name, solver.version() or "")
            if self.uses_solver
            else SolverFacts("numpy", np.__version__)
        )
        self.runs, self.cold = Runs(program, solver, facts), settings.start == "cold" and self.uses_solver
        self.runs.options = settings.options
        self.starts = Starts(program)
        self.for_capital = self.problem.objective == "capital" and program.has_our_objective
        self.for_profit = self.problem.objective == "profit" and program.has_our_objective

    def best(self) -> Found:
        """The best policy that was found to obey the rows. Without one, `NoAnswer` says what clashes."""
        self._refuse_unsolvable()
        if not self.program.fit_into_bounds():
            raise NoAnswer("infeasible", NO_ROOM)
        found = None if self._caps_out_of_reach() else self._unlinked() or self._linked()
        if found is None:
            raise NoAnswer("infeasible", self._clash())
        return found

    def _refuse_unsolvable(self) -> None:
        """Raise an `InputError` for rows, an objective or variables that the chosen method cannot handle."""
        program = self.program
        if self.problem.method == "march" and (self.starts.links or not program.minimises_ruin):
            what = "rows that link cells or periods" if self.starts.links else "this objective"
            raise InputError(f"march cannot express {what}. Choose nlp.", "solve.method")
        if not self.uses_solver and any(var in program.mentioned() for var in program.users_variables()):
            raise InputError(
                "has variables of your own, but no level has a range for the solver. Fix them.", "model"
            )

    def _caps_out_of_reach(self) -> bool:
        """Whether the policy with the least ψ at every surplus breaks a cap on ψ. Then so does any other."""
        if not self.starts.caps:
            return False
        self.runs.check(self.starts.safest[0])
        if (relative_slacks(self.starts.caps) >= -HOLDS).all():
            return False
        return self._least_ruin is None or bool(
            (relative_slacks(self.starts.caps) < -HOLDS).any() and not self.cold
        )

    def _unlinked(self) -> Found | None:
        """The policy with the least ψ at every surplus, if that answers the model."""
        if not self.program.minimises_ruin:
            return None
        links = self.starts.links
        self.program.set_table(self.starts.safest[0])
        linked = (var for row in links for var in identify_variables(row.body))
        if any(self.program.is_output(var) or var.value is None for var in linked):
            return None
        if (relative_slacks(links) < -HOLDS).any():
            return None
        if found := self._least_ruin:
            self.runs.restore(found.point)
        return found if found and self.program.holds() else None

    @cached_property
    def _least_ruin(self) -> Found | None:
        """The policy with the least ψ under the rules of single cells, or None if those cannot hold."""
        runs, (levels, settled) = self.runs, self.starts.safest
        induction = "backward induction" if self.layout.measure.periods else "policy iteration"
        name = "cold" if self.cold else induction
        with deactivated([*self.starts.caps, *self.starts.links]):
            began = runs.check(self.starts.cold() if self.cold else levels)
            if not self.uses_solver:
                return Found(True, began, name, began, source=name) if began.holds else None
            frozen = settled & (not self.cold)
            runs.calibrate()
            solved, point = runs.settle(runs.run(True, frozen), True, frozen)
            if solved.run.claim == "limit" and (self.cold or self.problem.settings.options):
                raise gave_up(runs.solver.name, solved.run)
            if began.holds and not (point.holds and self._total_ruin(point) <= self._total_ruin(began)):
                runs.restore(began)
                return Found(True, began, name, began, solved, name)
            return Found(True, point, name, began, solved) if point.holds else None

    def _total_ruin(self, point: Checked) -> float:
        """The sum of ψ over the surpluses asked about, by which a solver's point and its start compare."""
        return float(point.curve.ruin(self.layout.wanted)[0].sum())

    def _linked(self) -> Found | None:
        """The best of the runs from several starts. None if no policy was found that obeys the rows."""
        held = self.problem.held_constant
        discrete = [
            name for name, axis in self.program.book.axes.items() if axis.discrete and name not in held
        ]
        if discrete and self.starts.links:
            raise InputError(CHOICES_CANNOT_MOVE, discrete[0])
        tried, failures = [], []
        for name, levels in list(self._guesses()):
            try:
                tried.append(self._solve_from(levels, name))
            except NoAnswer as failure:
                failures.append(failure)
        sense = int(self.program.objective.sense)
        best = min(filter(None, tried), key=lambda each: sense * each.point.objective, default=None)
        if best is None and failures:
            raise failures[0]
        if best:
            self.runs.restore(best.point)
        return self._least_capital(best) if best and self.for_capital and self.uses_solver else best

    def _guesses(self) -> Iterator[tuple[str, Array]]:
        """The starts of a linked program, each with its name."""
        starts, induction = self.starts, "backward induction"
        if self.cold:
            yield "cold", starts.cold()
        else:
            if not (self.problem.all_constant and self.uses_solver):
                yield induction, starts.most_profitable() if self.for_profit else starts.safest[0]
            if starts.links or not self.uses_solver or not self.for_profit:
                for levels in starts.constant(self.for_profit)[: 1 if self.uses_solver else _MOST_CONSTANTS]:
                    yield "constant", levels
        if self.for_profit and not self.uses_solver:
            # No solver mends a cap that only the grid meets, so lower ones are tried too.
            for share in _SHARES_OF_CAPS:
                yield induction, starts.most_profitable(share)
        if self.given is not None:
            yield "user", self.given

    def _solve_from(self, levels: Array, name: str) -> Found | None:
        """The policy that one start leads to, or None if it does not obey the rows."""
        runs = self.runs
        self.program.set_table(levels)
        if self.uses_solver and not runs.project():
            return None
        began = runs.check()
        if not self.uses_solver:
            return Found(False, began, name, began, source=name) if began.holds else None
        runs.calibrate()
        solved, point = runs.settle(runs.run())
        if point.holds:
            return Found(False, point, name, began, solved)
        if solved.run.claim == "infeasible" or (
            solved.violation > NEARNESS and not runs.options and not began.holds
        ):
            return None
        raise gave_up(runs.solver.name, solved.run)

    def aim_at_capital(self, point: Checked) -> float | None:
        """Linearise the objective at this policy's capital, which is returned. None if ψ is flat there."""
        capital = point.curve.capital(self.problem.target_ruin or 1)
        if not 0 < capital < math.inf:
            return None
        cell = int(self.layout.edges[:-1].searchsorted(capital, "right")) - 1
        # ψ jumps at an edge, so the slope is taken on the wider side within the cell.
        step = max(((float(edge) - capital) / 20 for edge in self.layout.edges[cell : cell + 2]), key=abs)
        if (slope := -float(np.diff(point.curve.ruin([capital, capital + step])[0])[0]) / step) <= 0:
            return None
        self.program.aim_at_capital(capital, slope)
        self.runs.attach()
        self.runs.restore(point)
        return capital

    def _least_capital(self, found: Found) -> Found:
        """The policy with the least capital: minimise ψ at the capital found, until that stops falling."""
        for _ in range(_MOST_AIMS):
            if (capital := self.aim_at_capital(found.point)) is None or not (
                again := self._solve_from(found.point.levels, found.start)
            ):
                break
            found.point, found.solved = again.point, again.solved
            if capital - again.point.objective < _SETTLED * capital:
                break
        self.runs.restore(found.point)
        return found

    def _clash(self) -> str:
        """The message that names a smallest set of constraints that clash, and any cap out of reach."""

        def is_feasible() -> bool:
            search = Search(self.program)
            if search._caps_out_of_reach():
                return False
            return bool(search._linked() if search.starts.links else search._least_ruin)

        clash = clashing(self.program.model, is_feasible)
        if not clash:
            return NO_ROOM
        sentences = [cannot_hold(clash)]
        bound = self.layout.bound(self.starts.admitted)
        for at, cap in self.starts.limits.items():
            if (least := float(bound.ruin([at])[0][0])) > cap:
                sentences.append(
                    f"No policy brings ψ below about {figure(least)} at a surplus of {figure(at)}."
                )
        return " ".join(sentences)
