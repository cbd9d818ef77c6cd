"""Every method imposes 0 ≤ I ≤ y. So a program from which the user has removed it may have to be refused."""

import math
from typing import Any

import cvxpy as cp

from ruinopt.models.errors import InputError
from ruinopt.models.risk_bearing.formulation import Formulation
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.convex import Clarabel

_SAME_OPTIMUM = 1e-6  # relative; a tenth of the default tolerance


def refuse_if_bounds_matter(form: Formulation, kept: list[Any]) -> None:
    """Raise `InputError`, unless the optimum under both bounds is also the optimum under the `kept` ones."""
    indemnity, loss = form.quantities.indemnity, form.quantities.loss
    bounded, free = _least(form, [indemnity >= 0, indemnity <= loss]), _least(form, kept)
    if not math.isclose(bounded, free, rel_tol=_SAME_OPTIMUM):
        form.clear()
        raise InputError(
            "lack a part of 0 ≤ indemnity ≤ loss, which defines an indemnity, and the best payment would "
            "break it. Put it back. For a payment outside it, use a variable of your own.",
            "constraints",
        )


def _least(form: Formulation, bounds: list[Any]) -> float:
    """The least cost under the user's rows and these: ±∞ if there is none, and NaN if the solver fails."""
    model = cp.Problem(cp.Minimize(form.cost), [*bounds, *(each.row() for each in form.relations())])
    Clarabel().solve(model, seconds=seconds_left())
    checkpoint()
    return math.nan if model.value is None else float(model.value)
