"""Why no contract is allowed: the constraints to blame, and the nearest limits that would work."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ruinopt.models.risk_bearing import constraints as kinds
from ruinopt.models.risk_bearing.formulation import Formulation, domain
from ruinopt.models.risk_bearing.scaling import Scaled, first_guess
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.models.words import figure, listed
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.convex import Clarabel
from ruinopt.solvers.duality import lower_bound

# This explains a verdict and is no answer, so it always uses Clarabel, which takes every kind of row.
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_ACCURATE, _ALMOST = 1e-10, 1e-7  # what we ask of it, and what we accept where it stalls
_OPTIONS = dict.fromkeys(_TOLERANCES, _ACCURATE) | {f"reduced_{key}": _ALMOST for key in _TOLERANCES}
_NOISE = 20 * _ACCURATE  # a scaled row that is broken by less holds
_MARGIN = 2e-5  # relative: what the grid may miss of a bend that falls between its edges
_DOMAIN = "the domain of the objective"

Names = tuple[str, ...]


def ruled_out_by_law(form: Formulation, names: Collection[str] | None = None) -> bool:
    """Whether a cap is negative, or the caps on both parties leave part of the largest claim to no one.

    A grid ends somewhere, so it cannot show the second. Only the constraints in `names` count, if given.
    """
    known = [each for name, each in form.shipped.items() if names is None or name in names]
    if any(isinstance(each, kinds.Cap) and each.at_most < 0 for each in known):
        return True
    room = kinds.most_retained(known) + kinds.tightest(known, kinds.Cover)
    return form.keys.claims.largest > room * (1 + 1e-12)


def explain(form: Formulation) -> str | None:
    """The message for a program that is proved infeasible, or else None."""
    checkpoint("Looking for the constraints that clash")
    scaled = Scaled(_with_objective_domain(form), first_guess(form))
    names = tuple(scaled.rows)
    if not names or _feasible(scaled, names):
        return None
    clash = smallest_clash(names, lambda subset: _feasible(scaled, subset))
    if not (ruled_out_by_law(form, clash) or _proved_infeasible(scaled, clash)):
        return None
    words = [name if name == _DOMAIN else repr(name) for name in clash]
    message = f"No contract meets {listed(words)}{' together' if len(clash) > 1 else ''}."
    if ruled_out_by_law(form, clash) and len(clash) > 1:
        largest = form.keys.claims.largest
        size = "have no bound" if largest == math.inf else f"reach {figure(largest, 6)}"
        message += f" They leave no one to bear the largest claims, which {size}."
    return f"{message} {_advice(scaled, clash, names)}"


def _with_objective_domain(form: Formulation) -> Formulation:
    """An objective such as log(E I − 20) is a constraint too."""
    rows = [] if form.own_objective else domain(form.cost)
    return replace(form, rows={**form.rows, _DOMAIN: rows}) if rows else form


def _advice(scaled: Scaled, clash: Names, names: Names) -> str:
    """What to change. Only a change after which all the constraints hold is offered without a caveat."""
    if limits := [limit for name in clash if (limit := _nearest_limit(scaled, name, names))]:
        return f"The nearest that would work: {', or '.join(limits)}."
    enough = [name for name in clash if _feasible(scaled, _without(names, name))]
    if len(enough) == len(clash):
        return f"Drop {'one of them' if len(clash) > 1 else 'it'}."
    if enough:
        return f"Drop {listed([*map(repr, enough)], 'or')}."
    if limits := [limit for name in clash if (limit := _nearest_limit(scaled, name, clash))]:
        return f"The nearest that would work: {', or '.join(limits)}. Other constraints clash too."
    return "Other constraints clash too, so dropping one is not enough."


def _nearest_limit(scaled: Scaled, name: str, among: Names) -> str | None:
    """The least change to one constraint with which all of these hold, in words."""
    form, rest, rows = scaled.form, _without(among, name), scaled.rows[name]
    source = form.shipped.get(name)
    if name not in form.reported or not rows or ruled_out_by_law(form, rest):
        return None
    # These rows are not in the unit of a limit that the user could change.
    if (
        any(row.relation.tangent for row in rows)
        or isinstance(source, kinds.NoSabotage)
        or (isinstance(source, kinds.RetainedVariance) and source.at_most == 0)
    ):
        return None
    unit = max(float(np.median(row.scale)) for row in rows)
    give = _least_relaxation(scaled, among, (name,), unit) * unit
    if not 0 <= give < math.inf:
        return None
    limit = source.at_most if isinstance(source, kinds.Cap) else 0.0
    least = _least_cap(form, source, rest, give, unit) if isinstance(source, kinds.Cap) else give
    if not limit < least < math.inf:
        return None
    shown = _rounded_up(least)
    if not _least_relaxation(scaled, among, among, eased={name: shown - limit}) <= _NOISE:
        return None
    return f"{name!r} {'at most' if source else 'relaxed by'} {shown:.12g}"


def _least_cap(form: Formulation, cap: kinds.Cap, rest: Names, give: float, unit: float) -> float:
    """The least `at_most` that works for the law itself, given that `give` more works on the grid."""
    least = cap.at_most + give if cap.at_most + give > 100 * _NOISE * unit else 0.0
    others = [each for name, each in form.shipped.items() if name in rest]
    partner = {
        kinds.Cover: kinds.most_retained(others),
        kinds.MaxRetained: kinds.tightest(others, kinds.Cover),
    }
    if (room := partner.get(type(cap), math.inf)) < math.inf:
        return max(least, form.keys.claims.largest - room)
    return least * (1 + _MARGIN) if type(cap) in partner and not form.quantities.grid.exact else least


def _feasible(scaled: Scaled, names: Names) -> bool:
    """Whether these constraints can hold together. If the solver fails, they are taken to."""
    return not (ruled_out_by_law(scaled.form, names) or _least_relaxation(scaled, names, names) > _NOISE)


def _proved_infeasible(scaled: Scaled, names: Names) -> bool:
    """Whether weak duality keeps the least relaxation above zero, or Farkas' lemma rules the rows out."""
    least = lower_bound(_relaxation(scaled, names, names)[0], _OPTIONS, seconds_left())
    return least > 0 or _has_farkas_ray(scaled, names)


def _has_farkas_ray(scaled: Scaled, names: Names) -> bool:
    """Whether a dual ray proves the rows infeasible, which works even where they are far from holding."""
    strict = scaled.constraints()
    problem = scaled.problem(cp.Minimize(0), {name: strict[name] for name in names})
    return lower_bound(problem, {}, seconds_left()) == math.inf


def _least_relaxation(
    scaled: Scaled,
    names: Names,
    giving: Names,
    unit: float | None = None,
    eased: dict[str, float] | None = None,
) -> float:
    """The optimum of `_relaxation`: infinite where nothing is enough, and NaN where the solver fails."""
    checkpoint()
    problem, give = _relaxation(scaled, names, giving, unit, eased)
    run = Clarabel().solve(problem, options=_OPTIONS, seconds=seconds_left())
    checkpoint()
    if run.claim in ("optimal", "inaccurate"):
        doubtful = run.claim == "inaccurate" and give.value < _ALMOST
        return 0.0 if doubtful else max(float(give.value), 0.0)
    if run.claim == "infeasible" or (not eased and not unit and _has_farkas_ray(scaled, names)):
        return math.inf
    return math.nan


def _relaxation(
    scaled: Scaled,
    names: Names,
    giving: Names,
    unit: float | None = None,
    eased: dict[str, float] | None = None,
) -> tuple[Any, Any]:
    """The problem of the least t ≥ 0 by which the rows of `giving` must yield for all of `names` to hold.

    t counts in `unit`s of the user's, or else in each row's own scale. `eased` rows yield that much for free.
    """
    give, strict = cp.Variable(nonneg=True), scaled.constraints()
    constraints: dict[str, list[Any]] = {name: [] if name in giving else strict[name] for name in names}
    for name in giving:
        for row in scaled.rows[name]:
            room = give * (1 if unit is None else unit / row.scale) + (eased or {}).get(name, 0) / row.scale
            constraints[name] += [row.body <= room, *([-row.body <= room] if row.relation.equality else [])]
    return scaled.problem(cp.Minimize(give), constraints), give


def _without(names: Names, dropped: str) -> Names:
    return tuple(name for name in names if name != dropped)


def _rounded_up(number: float) -> float:
    """Up to five digits, so that the value shown does work. The solver's noise is not rounded up."""
    if number <= 0:
        return 0.0
    step = 10.0 ** (math.floor(math.log10(number)) - 4)
    return float(math.ceil(number / step * (1 - 10 * _ACCURATE)) * step)
