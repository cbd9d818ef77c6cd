"""A renewed treaty posed for a solver."""

import time
from typing import Any

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.built import BuiltProgram
from ruinopt.models.ruin.constraints import OnLevel
from ruinopt.models.ruin.edits import bounds_as_rows, our_components
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.outcome import NoAnswer
from ruinopt.models.ruin.renewal.answer import answer
from ruinopt.models.ruin.renewal.equations import Equations
from ruinopt.models.ruin.renewal.layout import lay_out
from ruinopt.models.ruin.renewal.measure import AtRenewals
from ruinopt.models.ruin.renewal.model import RenewalModel
from ruinopt.models.ruin.renewal.refinement import refined
from ruinopt.models.ruin.renewal.search import Search
from ruinopt.models.ruin.report import report
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.watch import one_thread


class RenewalProgram(BuiltProgram):
    """`model` has the names of a ruin program. `model.cells` runs through each period's cells in turn.

    `model.period[cell]` counts from 0. With a horizon, `model.total_profit` is an expression for the expected
    profit until ruin, from `objective_surplus`.
    """

    def __init__(self, problem: RuinKeys, in_hand: bool = True) -> None:
        """A model that the user has `in_hand` shows ψ in every cell after a solve."""
        self._in_hand = in_hand
        unlinked = problem.sense > 0 and not any(isinstance(each, OnLevel) for each in problem.constraints)
        with one_thread():
            layout = lay_out(AtRenewals(problem))
            if unlinked and not problem.settings.cells:
                layout = refined(layout)
            self._parts: RenewalModel = RenewalModel(layout)
            program = self._parts
            program.set_table(layout.menu.levels[layout.least_ruin(layout.everything())[0]])
        if layout.menu.ranged:
            (equations := Equations(program)).attach(program.model)
            equations.hold(self._present_levels())
        self._levels = self._present_levels()
        super().__init__(problem, self._parts)

    def algebraic(self) -> tuple[Any, str]:
        reason = (
            "cannot be exported: a period's step is worked out for each set of levels. Remove it to export."
        )
        raise InputError(reason, "period")

    def _present_levels(self) -> Array:
        program = self._parts
        return np.stack(list(program.levels().values()), axis=-1).reshape(*program.layout.shape, -1)

    def _solve(self) -> Result:
        program, layout = self._parts, self._parts.layout
        self._refuse_edits()
        if any(var.fixed or var.has_lb() or var.has_ub() for var in program.model.figures.values()):
            raise InputError("follow from the levels. Add rows on ruin_at(…) instead.", "model.figures")
        if self.problem.method == "march" and self.problem.settings.solver:
            raise InputError("the method march uses no solver. Leave it out, or choose nlp.", "solve.solver")
        levels = np.where(np.isnan(levels := self._present_levels()), self._levels, levels)
        program.set_table(levels)
        program.problem, began = self.problem, time.perf_counter()
        try:
            with bounds_as_rows(program), one_thread():
                search = Search(program, None if np.array_equal(levels, self._levels) else levels)
                outcome = answer(search, everywhere=self._in_hand)
        except NoAnswer as fault:
            return Result("ruin", fault.status, self.problem.method, message=fault.message)
        finally:
            self._components, self._levels = our_components(program), self._present_levels()
        if outcome.facts.name == "numpy":
            outcome.facts.seconds = time.perf_counter() - began
        measure, at = AtRenewals(self.problem), layout.objective_surplus
        specification = Specification(
            measure, outcome.policy.at(0), outcome.curve, None, layout.reported, at, began
        )
        return report(specification, outcome)
