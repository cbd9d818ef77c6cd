"""What may be written on a program. Whatever is not listed here is refused by name."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.constraints.constraint import Constraint as CvxpyConstraint

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing.expressions import atom, dense, nodes

RELATIONS = (Inequality, Equality, NonNeg, NonPos, Zero, SOC)

# By class name, which has outlasted the classes' places in CVXPY.
_ATOMS = {
    name
    for family in (
        "Variable Parameter CallbackParam Constant",
        "AddExpression NegExpression MulExpression multiply DivExpression Sum cumsum conv convolve kron",
        "index special_index reshape transpose Promote broadcast_to Hstack Vstack Concatenate",
        "diag_mat diag_vec upper_tri Trace trace nonneg_wrap nonpos_wrap psd_wrap nsd_wrap symmetric_wrap",
        "abs maximum minimum max min cummax sum_largest dotsort norm1 norm_inf Pnorm",
        "Power GeoMean QuadForm quad_over_lin huber",
        "exp log log1p entr rel_entr kl_div logistic log_sum_exp xexp",
        "lambda_max lambda_sum_largest sigma_max normNuc log_det MatrixFrac tr_inv",
    )
    for name in family.split()
}

# Each of these survives a change of unit, so the solver's variable can carry it. Bounds become rows.
ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD")

_NOT_CONTINUOUS = "Whole numbers make the program nonconvex. Solve once for each value, as a cvxpy.Parameter."
_INSTEAD = {
    "integer": _NOT_CONTINUOUS,
    "boolean": _NOT_CONTINUOUS,
    "FiniteSet": _NOT_CONTINUOUS,
    "ExpCone": "Write ExpCone(x, y, z) as x + cvxpy.rel_entr(y, z) <= 0.",
    "PowCone3D": "Write it with cvxpy.geo_mean or cvxpy.power.",
    "PSD": "Write X >> 0 as cvxpy.lambda_min(X) >= 0.",
    "indicator": "Add its constraints to the program.",
}


def check_relation(row: Any, name: str) -> None:
    """Refuse a row of any class but ours. A subclass is refused too, since it may mean something else."""
    if type(row) in RELATIONS:
        return
    if isinstance(row, CvxpyConstraint):
        remedy = _INSTEAD.get(atom(row), "Write it with <=, >= or ==.")
        raise InputError(f"is a {type(row).__name__} constraint, which is not supported. {remedy}", name)
    raise InputError(f"must be a CVXPY relation, such as program.indemnity <= 30, not {row!r:.60}.", name)


def check_expression(expression: Any, indemnity: Any, name: str) -> None:
    """Refuse an unknown atom or attribute, a number that is not finite, and another program's indemnity."""
    for node in reversed(list(nodes(expression))):  # the outermost fault is the one that the user wrote
        ours = type(node).__module__.startswith("cvxpy.")
        if not ours or (atom(node) not in _ATOMS and not _is_constant_atom(node)):
            remedy = _INSTEAD.get(atom(node), "Write it with CVXPY's convex and concave atoms.")
            raise InputError(f"uses {type(node).__name__}, which is not supported. {remedy}", name)
        if isinstance(node, cp.Variable):
            if node.name() == "indemnity" and node is not indemnity:
                raise InputError("is written on another program's indemnity. Use this program's own.", name)
            check_variable(node, ("nonneg",) if node is indemnity else ATTRIBUTES)
        elif not node.args and node.value is not None:
            numbers = node.value.data if hasattr(node.value, "nnz") else node.value
            if np.iscomplexobj(numbers) or not np.isfinite(numbers).all():
                raise InputError("holds a number that is complex or not finite. Give a finite one.", name)


def _is_constant_atom(node: Any) -> bool:
    return isinstance(node, cp.atoms.atom.Atom) and not node.variables()


def check_variable(variable: Any, allowed: tuple[str, ...]) -> None:
    """Refuse any attribute but bounds and those allowed, whether it was declared or set afterwards."""
    name = variable.name()
    declared = attributes(variable)
    declared += [key for key in ("integer", "boolean") if len(getattr(variable, f"{key}_idx", ()))]
    for key in declared:
        if key not in allowed:
            remedy = _INSTEAD.get(key, "Drop the attribute, and add rows that say the same.")
            raise InputError(f"is {key}, which is not supported. {remedy}", name)
    for key in (variable.attributes.keys() - {"bounds"}) & vars(variable).keys():
        remedy = _INSTEAD.get(key, "Declare it in cvxpy.Variable(…), or add a row that says the same.")
        raise InputError(f"means nothing to CVXPY when it is assigned. {remedy}", f"{name}.{key}")
    if variable.bounds is None and variable.attributes["bounds"] is not None:
        raise InputError(
            "must be assigned a pair [lower, upper]. Use None for an open end.", f"{name}.bounds"
        )


def attributes(variable: Any) -> list[str]:
    """The attributes that a variable has, apart from its bounds."""
    given = variable.attributes.items()
    return [key for key, setting in given if key != "bounds" and setting is not None and setting is not False]


def bounds(variable: Any) -> tuple[Array, Array]:
    """The present lower and upper bounds, each of the variable's shape, and infinite where there is none."""
    try:
        lower, upper = (None, None) if variable.bounds is None else variable.bounds
        lower, upper = _end(lower, -np.inf, variable.shape), _end(upper, np.inf, variable.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"must be [lower, upper], each None, a number, or numbers of the shape {variable.shape}. "
            "Write a bound that depends on a variable as a row.",
            f"{variable.name()}.bounds",
        ) from None
    return lower, upper


def _end(given: Any, open_end: float, shape: tuple[int, ...]) -> Array:
    if isinstance(given, cp.Expression):
        given = np.nan if given.variables() or given.value is None else given.value
    end = np.broadcast_to(dense(open_end if given is None else given), shape)
    if not (np.isfinite(end) | (end == open_end)).all():
        raise ValueError("not a bound")
    return end
