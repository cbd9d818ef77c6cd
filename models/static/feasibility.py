"""Look for a point that obeys an edited model's rows, and name those that clash if there is none."""

import math
from functools import cache, partial
from typing import Any

from ruinopt.models.pricing import named_rows
from ruinopt.models.static.starts import place
from ruinopt.models.static.survey import Survey
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.models.words import listed
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.elastic import least_violation, only
from ruinopt.solvers.nonlinear import Effort
from ruinopt.solvers.registry import choose
from ruinopt.solvers.tolerances import FEASIBLE

_STARTS = 6  # each from its own stretch of the range
_EFFORT = Effort(patience=50)  # a run that converges takes 10 to 20 iterations
_SAME_MINIMUM = 0.99  # a run that ends this close to a converged one has found nothing new


def find_feasible(model: Any, survey: Survey) -> bool | None:
    """Whether a feasible point was found, and loaded into the model.

    False means that the run that came nearest ended at a minimum of the violation. None means that it did
    not, so that nothing is known. The default solver does this, whichever is chosen to optimise.
    """
    solver, (rows, sizes) = choose(None, ["nonlinear"])[0], survey.active_rows()
    converged = stopped = math.inf  # the least violation of the runs that reached a minimum, and of the rest
    for start in survey.least_violated(_STARTS):
        checkpoint()
        place(model, start)
        if survey.violation() == 0:
            return True
        starts = [partial(place, model, start)]
        found = least_violation(
            model, solver, rows, starts=starts, sizes=sizes, effort=_EFFORT, seconds=seconds_left()
        )
        if (violation := survey.violation()) <= FEASIBLE and found.verdict == "feasible":
            return True
        if found.verdict == "infeasible":
            converged = min(converged, violation)
        else:
            stopped = min(stopped, violation)
    checkpoint()
    return False if _SAME_MINIMUM * converged < stopped else None


def describe_clash(model: Any, survey: Survey) -> str:
    """A smallest set of constraints that clash, and those of them without which a point was found."""
    named = named_rows(model)
    if not named:
        return "No point was found within the bounds on the model's variables."

    @cache
    def feasible(names: tuple[str, ...]) -> bool | None:
        with only(model, [named[name] for name in names]):
            return find_feasible(model, survey)

    clash = smallest_clash(list(named), lambda names: feasible(names) is not False)
    what = f"the constraint {clash[0]!r}" if len(clash) == 1 else f"{listed([*map(repr, clash)])} together"
    enough = [name for name in clash if feasible(tuple(other for other in named if other != name))]
    advice = (
        f"Relax {listed([*map(repr, enough)], 'or')}."
        if enough
        else "Relaxing one constraint was not enough."
    )
    return f"No point was found that meets {what}. {advice}"
