"""Which constraints clash, and a limit that was checked to work."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet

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
from ruinopt.solvers.linear_rows import variables_in
from ruinopt.solvers.tolerances import NEAR

NO_ROOM = "No policy keeps within the bounds that were set on the variables. Widen them."
CHOICES_CANNOT_MOVE = "takes `choices`, which a solver cannot move while rows link the cells. Give a range."
_LIMITS = {"at_most": 1, "at_least": -1}  # the keys that advice may move, and which way relaxes them

Solves = Callable[[Sequence[Constraint]], bool]  # whether the problem has an answer under these constraints


def clashing(model: Any, is_feasible: Callable[[], bool]) -> tuple[str, ...]:
    """The names of a smallest set of constraints that clash. `is_feasible` judges the active rows."""
    checkpoint("Looking for the constraints that clash")
    named = {name: active_rows(component) for name, component in named_rows(model).items()}

    def feasible(names: Sequence[str]) -> bool:
        with deactivated([row for name, rows in named.items() if name not in names for row in rows]):
            try:
                return is_feasible()
            except NoAnswer:  # a failed run does not show that they clash
                return True

    return smallest_clash(list(named), feasible)


def cannot_hold(names: Sequence[str]) -> str:
    """The sentence that names the constraints that clash."""
    return (
        f"{listed([*map(repr, names)])} cannot hold {'together' if len(names) > 1 else 'with these levers'}."
    )


def explain_clash(runs: Runs, guesses: Sequence[Iterate], solves: Solves) -> str:
    """The message for rows that cannot all hold: a smallest set that clashes, and a limit that works."""
    program = runs.program
    clash = clashing(program.model, lambda: bool(_witnesses(runs, guesses)))
    if not clash:
        return NO_ROOM
    sentences = [cannot_hold(clash)]
    limited = {each.label for each in program.problem.constraints if _limits_of(each)}
    for name in [name for name in clash if name in limited] or clash[-1:]:
        with suppress(NoAnswer):
            if _load_nearest(runs, active_rows(named_rows(program.model)[name]), guesses):
                sentences += what_would_hold(program, name, solves)
    return " ".join(sentences)


def explain_broken(program: RuinModel, solves: Solves) -> str:
    """For a model with nothing to choose, the first broken constraint is the clash."""
    for name, component in named_rows(program.model).items():
        if (relative_slacks(active_rows(component)) < -HOLDS).any():
            return " ".join(
                [f"{name!r} cannot hold with these levers.", *what_would_hold(program, name, solves)]
            )
    return NO_ROOM


def what_would_hold(program: RuinModel, name: str, solves: Solves) -> list[str]:
    """Sentences on how far one constraint must give way for the present point, if that is all it needs."""
    rows = active_rows(named_rows(program.model)[name])
    return [*_relaxation(program, name, rows, solves), *_cut_ranges(program, rows)]


def _cut_ranges(program: RuinModel, rows: list[Any]) -> list[str]:
    """A sentence for each level that a broken row has pushed to where its range is cut."""
    broken = compress(rows, relative_slacks(rows) < -HOLDS)
    pushed = ComponentSet(var for row in broken for var in variables_in(row))
    return [
        f"Above {axis.top:g} the {program.book.levels[name].wording.noun} makes no difference, "
        f"so its variable ends there, and that value stands for {axis.high:g}. Ask for no more than it."
        for name, axis in program.axes.items()
        if axis.top < axis.high
        and any(var in pushed and var.value >= (1 - NEAR) * axis.top for var in program.variables[name])
    ]


def _relaxation(program: RuinModel, name: str, rows: list[Any], solves: Solves) -> list[str]:
    constraints = program.problem.constraints
    needed = -min(float(row.slack()) for row in rows)
    with deactivated(rows):
        if not (0 < needed < math.inf and program.holds()):
            return []
        own = next((each for each in constraints if each.label == name and _limits_of(each)), None)
        if own is None:
            return [f"{name!r} would hold if it gave way by {_rounded(needed, 1)}."]
        for key, way in _limits_of(own).items():
            limit = _rounded(getattr(own, key) + way * needed, way)
            with suppress(InputError):
                relaxed = own.replace(**{key: float(limit)})
                if _holds_with(program, relaxed) and solves(
                    [relaxed if each is own else each for each in constraints]
                ):
                    return [f"{name!r} would hold with {key} = {limit}."]
    return []


def _witnesses(runs: Runs, guesses: Sequence[Iterate]) -> list[Iterate]:
    """Points that obey the active rows. Without links between cells, the march decides that globally."""
    program, mesh = runs.program, runs.mesh
    rows = sort_rows(program)
    try:
        if rows.rules != list(mesh.march.rules):
            mesh = mesh.under(rows.rules, program.edges, runs.specification.tolerance)
    except NothingAdmitted:
        return []
    safest = runs.check(Iterate(mesh.march.coordinates), (mesh.march.policy, mesh.curve)).point
    if (relative_slacks(rows.caps) < -HOLDS).any():
        return []
    return feasible_starts(runs, [safest, *guesses]) if rows.links else [safest]


def _load_nearest(runs: Runs, rows: list[Any], guesses: Sequence[Iterate]) -> bool:
    """Put into the model the point that comes nearest to obeying these rows while it obeys all others."""
    kinds = sort_rows(runs.program)
    with deactivated(rows):
        points = _witnesses(runs, guesses)[:2]
    if kinds.links or not {id(row) for row in rows} <= {id(row) for row in kinds.caps}:
        points = [least_relaxation(runs, rows, start) for start in points]

    def shortfall(point: Iterate) -> float:
        with deactivated(rows):
            runs.check(point)
            others_hold = runs.program.holds()
        runs.check(point)
        return -min(float(row.slack()) for row in rows) if others_hold else math.inf

    if points:
        runs.check(min(points, key=shortfall))
    return bool(points)


def _holds_with(program: RuinModel, constraint: Constraint) -> bool:
    before = set(program.model.component_map())
    try:
        program.add(constraint.rows(program), f"{constraint.label}, relaxed")
        return program.holds()
    except RuntimeError:  # Pyomo refuses a second component of one name
        return False
    finally:
        for name in set(program.model.component_map()) - before:
            program.model.del_component(name)


def _limits_of(constraint: Constraint) -> dict[str, int]:
    return {
        key: way for key, way in _LIMITS.items() if isinstance(getattr(constraint, key, None), int | float)
    }


def _rounded(limit: float, way: int) -> str:
    """To four digits, and clear of the limit on the side that works."""
    step = 10.0 ** (np.floor(np.log10(abs(limit))) - 3) if limit else 1.0
    steps = way * math.ceil(way * limit / step + 0.05 * bool(limit))
    return figure(float(steps * step), 4).replace(",", "")
