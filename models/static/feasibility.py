"""Look for a point that obeys an edited model's rows, and name those that clash if there is none.

The chosen solver has no part in this, because its failure would prove nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.pricing import active_rows, named_rows
from ruinopt.models.static.starts import bridge_from
from ruinopt.models.static.survey import Survey
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.base import Run
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.nonlinear import Point, dense_jacobian
from ruinopt.solvers.tolerances import FEASIBLE

_STARTS = 6  # each from its own stretch of the range
_EVALUATIONS = 60  # Gauss-Newton steps reach a feasible point in about ten
_STALLED = 1e-4  # a step that takes less than this share off the violation ends the descent


def find_feasible(model: Any, survey: Survey) -> bool | None:
    """Whether a feasible point was found, and loaded into the model.

    False means that each descent that ended did so at a minimum of the violation above zero. None means
    that none ended, so that nothing is known.
    """
    verdict = None
    for start in survey.least_violated(_STARTS):
        checkpoint()
        bridge = bridge_from(model, start)
        point = _least_violation(bridge)
        if bridge.check(point).violation <= FEASIBLE and survey.violation() <= FEASIBLE:
            return True
        if point.run.claim == "optimal":
            verdict = False
    return verdict


def describe_clash(model: Any, survey: Survey) -> str:
    """A smallest set of constraints that clash, and which of them the rest can do without."""
    names = list(named_rows(model))
    if not names:
        return "No point was found within the bounds on the model's variables."
    known: dict[tuple[str, ...], bool | None] = {(): True}

    def feasible(kept: tuple[str, ...]) -> bool | None:
        if kept not in known:
            with _only(model, kept):
                known[kept] = find_feasible(model, survey)
        return known[kept]

    clash = smallest_clash(names, lambda kept: feasible(kept) is not False)
    what = f"the constraint {clash[0]!r}" if len(clash) == 1 else f"{_listed(clash, 'and')} together"
    enough = [name for name in clash if feasible(tuple(other for other in names if other != name))]
    advice = f"Relax {_listed(enough, 'or')}." if enough else "The other constraints also clash."
    return f"No point was found that meets {what}. {advice}"


def _least_violation(bridge: Bridge) -> Point:
    """Minimise the sum of the squared violations of the scaled rows, within the bounds."""
    if not (len(bridge.start) and len(bridge.row_lower)):
        return Point(Run("optimal"), bridge.start)

    def residuals(x: Array) -> Array:
        rows = bridge.constraints(x)
        return rows - np.clip(rows, bridge.row_lower, bridge.row_upper)

    def jacobian(x: Array) -> Array:
        return np.nan_to_num(dense_jacobian(bridge, x), posinf=0, neginf=0) * (residuals(x) != 0)[:, None]

    with np.errstate(all="ignore"):
        if not residuals(bridge.start).any():
            return Point(Run("optimal"), bridge.start)
        try:
            found = least_squares(
                residuals,
                bridge.start,
                jacobian,
                bounds=(bridge.lower, bridge.upper),
                ftol=_STALLED,
                xtol=1e-14,
                gtol=1e-15,
                max_nfev=_EVALUATIONS,
            )
        except InputError:
            raise
        except ValueError:  # the rows are not defined next to the start
            return Point(Run("failed"), bridge.start)
    return Point(Run("optimal" if found.success else "limit"), found.x)


@contextmanager
def _only(model: Any, kept: Sequence[str]) -> Iterator[None]:
    dropped = [
        row for name, rows in named_rows(model).items() if name not in kept for row in active_rows(rows)
    ]
    for row in dropped:
        row.deactivate()
    try:
        yield
    finally:
        for row in dropped:
            row.activate()


def _listed(names: Sequence[str], word: str) -> str:
    return f" {word} ".join(map(repr, names))
