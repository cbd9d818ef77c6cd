"""Which method solves a problem. Pyomo takes a second to import, so what needs no model does without it."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.direct import needs_model, solve_directly
from ruinopt.models.ruin.outcome import NoAnswer
from ruinopt.models.ruin.report import report
from ruinopt.models.ruin.specification import Specification, specify

if TYPE_CHECKING:
    from ruinopt.models.ruin.modelled import Built


def solve(specification: Specification, built: "Built | None" = None, advise: bool = True) -> Result:
    """`built` is a model that the user has had in hand. Advice on a clash is checked by solving again."""
    problem = specification.problem
    if problem.method == "march" and problem.settings.solver:
        reason = "the method march uses no solver. Leave it out, or choose nlp or lp."
        raise InputError(reason, "solve.solver")

    def solves(constraints: Sequence[Constraint]) -> bool:
        return (
            built is not None
            or solve(specify(problem.replace(constraints=list(constraints))), advise=False).answered
        )

    try:
        if built or problem.constraints or problem.objective != "ruin" or needs_model(specification):
            from ruinopt.models.ruin.modelled import solve_modelled

            outcome = solve_modelled(specification, built, solves if advise else None)
        else:
            outcome = solve_directly(specification)
    except NoAnswer as fault:
        return Result("ruin", fault.status, problem.method, message=fault.message)
    if outcome.facts.name == "numpy":
        outcome.facts.seconds = time.perf_counter() - specification.began
    return report(specification, outcome)
