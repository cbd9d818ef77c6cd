"""Which constraints clash, and a limit that was checked to work."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ruinopt.discretize.march import NothingAdmitted
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.pricing import active_rows, named_rows
from ruinopt.models.ruin.feasibility import feasible_starts, least_relaxation
from ruinopt.models.ruin.model import HOLDS, RuinModel
from ruinopt.models.ruin.outcome import NoAnswer
from ruinopt.models.ruin.rows import sort_rows
from ruinopt.models.ruin.runs import Iterate, Runs
from ruinopt.models.watch import checkpoint
from ruinopt.models.words import figure, listed
from ruinopt.solvers.audit import relative_slacks
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.elastic import deactivated

NO_ROOM = "No policy keeps within the bounds that were set on the variables. Widen them."
_LIMITS = {"at_most": 1, "at_least": -1}  # the keys that advice may move, and which way relaxes them

Solves = Callable[[Sequence[Constraint]], bool]  # whether the problem has an answer under these constraints


def explain_clash(runs: Runs, guesses: Sequence[Iterate], solves: Solves) -> str:
    """The message for rows that cannot all hold: a smallest set that clashes, and a limit that works."""
    checkpoint("Looking for the constraints that clash")
    posed = runs.posed
    named = {name: active_rows(component) for name, component in named_rows(posed.model).items()}

    def feasible(names: Sequence[str]) -> bool:
        with deactivated([row for name, rows in named.items() if name not in names for row in rows]):
            try:
                return bool(_witnesses(runs, guesses))
            except NoAnswer:  # a failed run does not show that they clash
                return True

    clash = smallest_clash(list(named), feasible)
    if not clash:
        return NO_ROOM
    names = listed([repr(name) for name in clash])
    sentences = [f"{names} cannot hold {'together' if len(clash) > 1 else 'with these levers'}."]
    limited = {each.label for each in posed.problem.constraints if _limits_of(each)}
    for name in [name for name in clash if name in limited] or clash[-1:]:
        with suppress(NoAnswer):
            if _load_nearest(runs, named[name], guesses):
                sentences += what_would_hold(posed, name, solves)
    return " ".join(sentences)


def explain_broken(posed: RuinModel, solves: Solves) -> str:
    """For a model with nothing to choose, the first broken constraint is the clash."""
    for name, component in named_rows(posed.model).items():
        if (relative_slacks(active_rows(component)) < -HOLDS).any():
            return " ".join(
                [f"{name!r} cannot hold with these levers.", *what_would_hold(posed, name, solves)]
            )
    return NO_ROOM


def what_would_hold(posed: RuinModel, name: str, solves: Solves) -> list[str]:
    """A sentence on how far one constraint must give way for the present point, if that is all it needs."""
    rows, constraints = active_rows(named_rows(posed.model)[name]), posed.problem.constraints
    needed = -min(float(row.slack()) for row in rows)
    with deactivated(rows):
        if not (0 < needed < math.inf and posed.holds()):
            return []
        own = next((each for each in constraints if each.label == name and _limits_of(each)), None)
        if own is None:
            return [f"{name!r} would hold if it gave way by {_rounded(needed, 1)}."]
        for key, way in _limits_of(own).items():
            limit = _rounded(getattr(own, key) + way * needed, way)
            with suppress(InputError):
                relaxed = own.replace(**{key: float(limit)})
                if _holds_with(posed, relaxed) and solves(
                    [relaxed if each is own else each for each in constraints]
                ):
                    return [f"{name!r} would hold with {key} = {limit}."]
    return []


def _witnesses(runs: Runs, guesses: Sequence[Iterate]) -> list[Iterate]:
    """Points that obey the active rows. Without links between cells, the march decides that globally."""
    posed, mesh = runs.posed, runs.mesh
    rows = sort_rows(posed)
    try:
        if rows.rules != list(mesh.march.rules):
            mesh = mesh.under(rows.rules, posed.edges, runs.specification.tolerance)
    except NothingAdmitted:
        return []
    safest = runs.check(Iterate(mesh.march.coordinates), (mesh.march.policy, mesh.curve)).point
    if (relative_slacks(rows.caps) < -HOLDS).any():
        return []
    return feasible_starts(runs, [safest, *guesses]) if rows.links else [safest]


def _load_nearest(runs: Runs, rows: list[Any], guesses: Sequence[Iterate]) -> bool:
    """Put into the model the point that comes nearest to obeying these rows while it obeys all others."""
    kinds = sort_rows(runs.posed)
    with deactivated(rows):
        points = _witnesses(runs, guesses)[:2]
    if kinds.links or not {id(row) for row in rows} <= {id(row) for row in kinds.caps}:
        points = [least_relaxation(runs, rows, start) for start in points]

    def shortfall(point: Iterate) -> float:
        with deactivated(rows):
            runs.check(point)
            others_hold = runs.posed.holds()
        runs.check(point)
        return -min(float(row.slack()) for row in rows) if others_hold else math.inf

    if points:
        runs.check(min(points, key=shortfall))
    return bool(points)


def _holds_with(posed: RuinModel, constraint: Constraint) -> bool:
    before = set(posed.model.component_map())
    try:
        posed.add(constraint.rows(posed), f"{constraint.label}, relaxed")
        return posed.holds()
    except RuntimeError:  # Pyomo refuses a second component of one name
        return False
    finally:
        for name in set(posed.model.component_map()) - before:
            posed.model.del_component(name)


def _limits_of(constraint: Constraint) -> dict[str, int]:
    return {
        key: way for key, way in _LIMITS.items() if isinstance(getattr(constraint, key, None), int | float)
    }


def _rounded(limit: float, way: int) -> str:
    """To four digits, and clear of the limit on the side that works."""
    step = 10.0 ** (np.floor(np.log10(abs(limit))) - 3) if limit else 1.0
    return figure(float(way * np.ceil(way * limit / step + 0.05 * bool(limit)) * step) + 0.0, 4).replace(
        ",", ""
    )
