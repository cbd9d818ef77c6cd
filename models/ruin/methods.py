"""Which method solves a problem. Pyomo takes a second to import, so what needs no model does without it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.capital import least_capital
from ruinopt.models.ruin.direct import needs_model, solve_directly
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.report import report
from ruinopt.models.ruin.sliding import with_narrow_steps
from ruinopt.models.ruin.specification import Specification, specify

if TYPE_CHECKING:
    from ruinopt.models.ruin.advice import Solves
    from ruinopt.models.ruin.modelled import Built


def solve(
    specification: Specification,
    built: "Built | None" = None,
    advise: bool = True,
    specify: Callable[[RuinKeys], Specification] = specify,
) -> Result:
    """`built` is a model that the user has had in hand. Advice on a clash is checked by solving again."""
    problem = specification.problem
    if problem.method == "march" and problem.settings.solver:
        reason = "the method march uses no solver. Leave it out, or choose nlp or lp."
        raise InputError(reason, "solve.solver")

    def solves(constraints: Sequence[Constraint]) -> bool:
        if built:
            return True
        return solve(specify(problem.with_constraints(constraints)), None, False, specify).answered

    try:
        if built or problem.constraints or problem.sense < 0 or needs_model(specification):
            outcome = _through_a_model(specification, built, solves if advise else None)
        else:
            outcome = solve_directly(specification)
    except NoAnswer as fault:
        return Result("ruin", fault.status, problem.method, message=fault.message)
    if outcome.facts.name == "numpy":
        outcome.facts.seconds = time.perf_counter() - specification.began
    return report(specification, with_narrow_steps(specification, outcome))


def _through_a_model(specification: Specification, built: "Built | None", solves: "Solves | None") -> Outcome:
    from ruinopt.models.ruin.modelled import solve_modelled

    problem, mesh = specification.problem, specification.mesh
    if problem.objective != "capital" or (built and not built.program.has_its_first_objective()):
        return solve_modelled(specification, built, solves)

    def safest_at(surplus: float) -> Outcome:
        if built:
            built.program.minimise_ruin_at(surplus)
        return solve_modelled(replace(specification, objective_surplus=surplus), built, solves)

    assert problem.target_ruin
    least = (mesh.curve if mesh else specification.baseline_curve).capital(problem.target_ruin, digits=3)
    first = least if least < math.inf else specification.objective_surplus
    return least_capital(safest_at, problem.target_ruin, first)
