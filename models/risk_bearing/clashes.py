"""Why no contract is allowed: the constraints to blame, and the nearest limits that would work."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from ruinopt.models.risk_bearing import constraints as kinds
from ruinopt.models.risk_bearing.scaling import Scaled, first_guess
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.models.words import figure
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.convex import Clarabel

if TYPE_CHECKING:
    from ruinopt.models.risk_bearing.program import RiskBearingProgram

_NOISE = 2e-9  # in a scaled row
_MARGIN = 2e-5  # relative: what the grid may miss of a bend that falls between its edges


def plainly_impossible(program: "RiskBearingProgram", names: Collection[str] | None = None) -> bool:
    """What the law itself rules out. A grid ends somewhere, and would accept any cover beyond its end."""
    known = [each for name, each in program.shipped().items() if names is None or name in names]
    if any(isinstance(each, kinds.Cap) and each.at_most < 0 for each in known):
        return True
    room = kinds.most_retained(known) + kinds.tightest(known, kinds.Cover)
    return program.problem.claims.largest > room * (1 + 1e-12)


def explain(program: "RiskBearingProgram") -> str | None:
    """The message for an infeasible program, or None if it is not infeasible after all."""
    checkpoint("Looking for the constraints that clash")
    scaled = Scaled(program, first_guess(program))
    names = tuple(scaled.rows)

    def feasible(subset: tuple[str, ...]) -> bool:
        return not plainly_impossible(program, subset) and _least_give(scaled, subset, subset) <= _NOISE

    if feasible(names):
        return None
    clash = smallest_clash(names, feasible)
    listed = " and ".join(filter(None, (", ".join(map(repr, clash[:-1])), repr(clash[-1]))))
    message = f"No contract meets {listed}{' together' if len(clash) > 1 else ''}."
    if plainly_impossible(program, clash) and len(clash) > 1:
        largest = program.problem.claims.largest
        size = "have no bound" if largest == math.inf else f"reach {figure(largest, 6)}"
        message += f" They leave no one to bear the largest claims, which {size}."
    for among, ending in ((names, ""), (clash, " Other constraints clash too.")):
        if remedies := [remedy for name in clash if (remedy := _remedy(scaled, name, among))]:
            return f"{message} The nearest that would work: {', or '.join(remedies)}.{ending}"
    return f"{message} Drop {'one of them' if len(clash) > 1 else 'it'}."


def _remedy(scaled: Scaled, name: str, among: tuple[str, ...]) -> str | None:
    """The least change to one constraint with which all of these would hold."""
    program, rest = scaled.program, [other for other in among if other != name]
    source = program.sources().get(name)
    if plainly_impossible(program, rest) or not scaled.rows[name] or isinstance(source, kinds.NoSabotage):
        return None
    unit = max(float(np.median(row.scale)) for row in scaled.rows[name])
    give = _least_give(scaled, among, (name,), unit) * unit
    if not isinstance(source, kinds.Cap) or type(source) not in kinds.SHIPPED:
        return f"{name!r} relaxed by {_upward(give)}" if 0 < give < math.inf else None
    limit = source.at_most
    if isinstance(source, kinds.RetainedVariance) and limit == 0:
        return None  # its rows are then in money, not in its square
    least = limit + give if limit + give > 100 * _NOISE * unit else 0.0
    others = [each for other, each in program.shipped().items() if other in rest]
    partner = {
        kinds.Cover: kinds.most_retained(others),
        kinds.MaxRetained: kinds.tightest(others, kinds.Cover),
    }
    if (room := partner.get(type(source), math.inf)) < math.inf:
        least = max(least, program.problem.claims.largest - room)
    elif type(source) in partner and not program.grid.exact:
        least *= 1 + _MARGIN
    return f"{name!r} at most {_upward(least)}" if limit < least < math.inf else None


def _least_give(
    scaled: Scaled, names: tuple[str, ...], giving: tuple[str, ...], unit: float | None = None
) -> float:
    """How far the rows of `giving` must yield for all of `names` to hold: in `unit`s, or else as scaled."""
    checkpoint()
    give = cp.Variable(nonneg=True)
    strict = scaled.relations()
    relations: dict[str, list[Any]] = {name: [] if name in giving else strict[name] for name in names}
    for name in giving:
        for row in scaled.rows[name]:
            room = give * (1 if unit is None else unit / row.scale)
            relations[name] += [row.body <= room, *([-row.body <= room] if row.equality else [])]
    # This explains a verdict and is no answer, so it always uses the solver that takes every kind of row.
    options = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    options |= {f"reduced_{key}": 1e-7 for key in options}
    run = Clarabel().solve(
        scaled.problem(cp.Minimize(give), relations), options=options, seconds=seconds_left()
    )
    checkpoint()
    if run.claim in ("optimal", "inaccurate"):
        doubtful = run.claim == "inaccurate" and give.value < 1e-7
        return 0.0 if doubtful else float(give.value)
    return math.inf if run.claim == "infeasible" or unit else 0.0


def _upward(value: float) -> str:
    """Rounded up to five digits, so that the value shown does work."""
    if value <= 0:
        return "0"
    step = 10.0 ** (math.floor(math.log10(value)) - 4)
    return f"{math.ceil(value / step * (1 - 1e-7)) * step:.12g}"
