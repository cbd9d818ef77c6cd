"""A second-order judgement of a solver's point, for programs small enough for dense matrices."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.nonlinear import Array, NonlinearProgram, dense_hessian, dense_jacobian
from ruinopt.solvers.tolerances import LIMIT_DRIFT, NEAR, ROUNDING, STEEP, TOUCHING


def natural_size(bridge: Bridge) -> float:
    """How much the objective changes over a unit step from the start, by its largest derivative."""
    x = bridge.regular_start()
    if not len(x):
        return 0.0
    hessian = dense_hessian(bridge, x, np.zeros(len(bridge.row_lower)), 1.0)
    sizes = np.abs(np.append(bridge.gradient(x), hessian))
    return float(sizes[np.isfinite(sizes)].max(initial=0.0))


def onto_bounds(program: NonlinearProgram, x: Array, tie: float) -> Array:
    """Interior-point solvers stop just short of a bound. Close each such gap that costs under `tie`."""
    for column in range(len(x)):
        for bound in (program.lower[column], program.upper[column]):
            if 0 < abs(x[column] - bound) < NEAR:
                moved = np.where(np.arange(len(x)) == column, bound, x)
                no_worse = program.objective(moved) <= program.objective(x) + tie
                if no_worse and overshoot(program, moved) <= overshoot(program, x) + ROUNDING:
                    x = moved
    return x


def overshoot(program: NonlinearProgram, x: Array) -> float:
    """By how much the worst row is broken."""
    rows = program.constraints(x)
    return float(np.maximum(program.row_lower - rows, rows - program.row_upper).max(initial=0.0))


def shortfall(program: NonlinearProgram, x: Array) -> float:
    """What one Newton step would still gain, or a broken row has gained. Zero at a local minimum.

    That is Σ λ · |slack| over the limits with a multiplier λ > 0, plus Σ (g · s − h · s²/2) over the
    eigenvectors of the Hessian on those limits' null space. There g is the gradient, h the eigenvalue, and
    s = g/h the step, or 1 if that is less or h is not positive.
    """
    if not len(x):
        return 0.0
    rows, jacobian, gradient = program.constraints(x), dense_jacobian(program, x), program.gradient(x)
    normals = np.vstack([jacobian, -jacobian, np.eye(len(x)), -np.eye(len(x))])
    slacks = np.r_[program.row_upper - rows, rows - program.row_lower, program.upper - x, x - program.lower]
    near = slacks < TOUCHING
    if not (np.isfinite(gradient).all() and np.isfinite(normals[near]).all()):
        return np.inf
    # A root at zero is measured in units that make its derivative one, or rounding would swamp the rest.
    largest = np.abs(np.vstack([gradient, normals[near]])).max(axis=0)
    units = 1 / np.where((largest > STEEP) & ((x == program.lower) | (x == program.upper)), largest, 1.0)
    gradient = gradient * units
    normals[: 2 * len(rows)] *= units
    multipliers = np.zeros(len(slacks))
    if near.any():
        multipliers[near] = nnls(normals[near].T, -gradient)[0]
    held = multipliers > 0
    drift = LIMIT_DRIFT * np.abs(np.r_[rows, rows, x, x])
    gain = multipliers[held] @ np.maximum(np.abs(slacks) - drift, 0)[held]
    free = null_space(normals[held]) if held.any() else np.eye(len(x))
    if not free.size:
        return float(gain)
    hessian = dense_hessian(
        program, x, multipliers[: len(rows)] - multipliers[len(rows) : 2 * len(rows)], 1.0
    )
    if not np.isfinite(hessian).all():
        return np.inf
    curvatures, directions = np.linalg.eigh(free.T @ (hessian * np.outer(units == 1, units == 1)) @ free)
    descents = np.abs(gradient @ free @ directions)
    steps = np.divide(descents, curvatures, out=np.ones_like(curvatures), where=curvatures > descents)
    return float(gain + (descents * steps - curvatures * steps**2 / 2).sum())
