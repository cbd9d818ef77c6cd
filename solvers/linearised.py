"""Linear programs on the linearisation of a nonlinear program: projection, stationarity and multipliers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.tolerances import LINEAR_PROGRAM, NEAR, STEEP

Mask = NDArray[np.bool_]

# The cost of an unbalanced unit of the gradient: more than any multiplier of a row scaled to one.
_UNBALANCED = 1e4


@dataclass(frozen=True)
class Steps:
    """The steps d, of shape (n,), with row_lower ≤ jacobian · d ≤ row_upper and lower ≤ d ≤ upper."""

    jacobian: Any  # sparse, (m, n)
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


def shortest_step(steps: Steps) -> Array | None:
    """The step of least Σ|d|, or None if there is no step. The bounds must allow d = 0."""
    count = len(steps.lower)
    if (steps.row_lower <= 0).all() and (steps.row_upper >= 0).all():
        return np.zeros(count)
    up_and_down = Steps(
        sparse.hstack([steps.jacobian, -steps.jacobian], format="csr"),
        steps.row_lower,
        steps.row_upper,
        np.zeros(2 * count),
        np.r_[steps.upper, -steps.lower],
    )
    found = _minimiser(np.ones(2 * count), up_and_down)
    return None if found is None else found[:count] - found[count:]


def stationarity(gradient: Array, steps: Steps) -> float:
    """max −gradient · d over the steps with |d| ≤ 1 in each entry, which is 0 exactly at a KKT point.

    This is the criticality measure χ of Conn, Gould and Toint, Trust-Region Methods (2000), section 12.1.
    A limit that the point breaks is moved to the point, so that d = 0 is always allowed.
    """
    if not len(gradient):
        return 0.0
    known = np.r_[gradient, steps.jacobian.data]
    if not np.isfinite(known).all() or np.isnan(np.r_[steps.row_lower, steps.row_upper]).any():
        return math.inf
    if not gradient.any():
        return 0.0
    if not len(steps.row_lower):  # each variable goes downhill as far as it may
        return float(
            -gradient @ np.where(gradient > 0, np.clip(steps.lower, -1, 0), np.clip(steps.upper, 0, 1))
        )
    low, high = np.minimum(steps.row_lower, 0), np.maximum(steps.row_upper, 0)
    kept = (largest_in_rows(steps.jacobian) < STEEP) | (np.minimum(-low, high) < NEAR)
    jacobian = steps.jacobian[kept]
    # Steep columns are shrunk, so that the rest of their rows stays above HiGHS's smallest coefficient.
    units = 1 / np.maximum(np.maximum(largest_in_rows(jacobian.T), np.abs(gradient)) / STEEP, 1)
    costs = gradient * units
    box = np.clip(steps.lower, -1, 0) / units, np.clip(steps.upper, 0, 1) / units
    found = _minimiser(
        costs / np.abs(costs).max(), Steps(jacobian @ sparse.diags_array(units), low[kept], high[kept], *box)
    )
    return math.inf if found is None else max(0.0, -float(costs @ found))


def balancing_multipliers(
    gradient: Array, jacobian: Any, *, rows_at: tuple[Mask, Mask], variables_at: tuple[Mask, Mask]
) -> Array:
    """The λ of least Σ|λ| with gradient + jacobianᵀ · λ + z = 0, or as near to that as any comes.

    `jacobian` is (m, n). Each pair of masks marks what sits at its lower and at its upper limit, which
    sets the signs of λ and of the bounds' multipliers z. Since z is free of charge, a row gets no price
    for holding what a bound holds too: relaxing that row alone would gain nothing.
    """
    count, size = jacobian.shape[0], np.abs(gradient).max(initial=0)
    if not size > 0:
        return np.zeros(count)
    norms = largest_in_rows(jacobian)
    norms[norms == 0] = 1
    columns = (sparse.diags_array(1 / norms) @ jacobian).T
    identity = sparse.eye_array(len(gradient))
    costs = np.r_[np.ones(2 * count), np.where(np.r_[variables_at[1], variables_at[0]], 0.0, _UNBALANCED)]
    allowed = np.r_[rows_at[1], rows_at[0], np.ones(2 * len(gradient), dtype=bool)]
    matrix = sparse.hstack([columns, -columns, identity, -identity], format="csr")
    target = -gradient / size
    found = _minimiser(costs, Steps(matrix, target, target, 0 * costs, np.where(allowed, np.inf, 0)))
    if found is None:
        return np.full(count, np.nan)
    return (found[:count] - found[count : 2 * count]) * size / norms


def largest_in_rows(matrix: Any) -> Array:
    """The largest absolute entry of each row of a sparse matrix."""
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[0])
    return abs(matrix).max(axis=1).toarray().ravel()


def _minimiser(costs: Array, steps: Steps) -> Array | None:
    from scipy.optimize import linprog  # slow to import, and a program without rows needs none

    matrix, low, high = sparse.csr_array(steps.jacobian), steps.row_lower, steps.row_upper
    if not (
        len(costs) and np.isfinite(matrix.data).all() and (low < np.inf).all() and (high > -np.inf).all()
    ):
        return None
    equal = low == high
    below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    for tolerance in (LINEAR_PROGRAM, None):  # on badly scaled rows HiGHS may reach only its default
        found = linprog(
            costs,
            A_ub=sparse.vstack([matrix[below], -matrix[above]]),
            b_ub=np.r_[high[below], -low[above]],
            A_eq=matrix[equal],
            b_eq=high[equal],
            bounds=np.c_[steps.lower, steps.upper],
            options={"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance},
        )
        if found.status == 0:
            return np.asarray(found.x)
    return None
