"""Two small linear programs on the linearisation of a nonlinear one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ruinopt.solvers.nonlinear import Array, NonlinearProgram

Mask = NDArray[np.bool_]


def nearest_feasible(program: NonlinearProgram, rows: Mask) -> Array | None:
    """The least total move from the start that satisfies these rows, which must be linear."""
    start = program.start
    values = program.constraints(start)[rows]
    low, high = program.row_lower[rows] - values, program.row_upper[rows] - values
    if (low <= 0).all() and (high >= 0).all():
        return start
    shape = (len(rows), len(start))
    slopes = sparse.csr_array((program.jacobian(start), program.jacobianstructure()), shape=shape)[rows]
    found = milp(
        np.ones(2 * len(start)),
        constraints=LinearConstraint(sparse.hstack([slopes, -slopes]), low, high),
        bounds=Bounds(0, np.r_[program.upper - start, start - program.lower]),
    )
    if found.x is None:
        return None
    up, down = np.split(found.x, 2)
    return np.clip(start + up - down, program.lower, program.upper)


def balancing_multipliers(
    gradient: Array, slopes: Any, *, rows_at: tuple[Mask, Mask], variables_at: tuple[Mask, Mask]
) -> Array:
    """The smallest multipliers on these rows that cancel the gradient, as far as any can.

    Each pair of masks marks what sits at its lower and at its upper limit.
    """
    count, size = slopes.shape[0], np.abs(gradient).max(initial=0)
    if not size > 0:
        return np.zeros(count)
    steepest = abs(slopes).max(axis=1).toarray().ravel()
    steepest[steepest == 0] = 1
    columns = (sparse.diags_array(1 / steepest) @ slopes).T
    identity = sparse.eye_array(len(gradient))
    # What is left over is free where a bound takes it up, and otherwise dearer than any multiplier.
    left_over = np.where(np.r_[variables_at[1], variables_at[0]], 0.0, 1e4)
    found = milp(
        np.r_[np.ones(2 * count), left_over],
        constraints=LinearConstraint(
            sparse.hstack([columns, -columns, identity, -identity]), -gradient / size, -gradient / size
        ),
        bounds=Bounds(0, np.where(np.r_[rows_at[1], rows_at[0], np.ones(len(left_over), bool)], np.inf, 0)),
    )
    if found.x is None:
        return np.full(count, np.nan)
    return (found.x[:count] - found.x[count : 2 * count]) * size / steepest
