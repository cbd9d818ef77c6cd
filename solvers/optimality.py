"""Our own judgement of a solver's point, from the derivatives there."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from ruinopt.solvers.nonlinear import Array, NonlinearProgram, dense_hessian, dense_jacobian

_NEAR = 1e-3  # in the program's scaled units


def natural_size(program: NonlinearProgram) -> float:
    """How much the objective changes over a unit step from the start."""
    x = program.start
    if not len(x):
        return 0.0
    bends = dense_hessian(program, x, np.zeros(len(program.row_lower)), 1.0)
    sizes = np.abs(np.append(program.gradient(x), bends))
    return float(sizes[np.isfinite(sizes)].max(initial=0.0))


def onto_bounds(program: NonlinearProgram, x: Array, tie: float) -> Array:
    """Interior-point solvers stop just short of a bound. Close each such gap that costs under `tie`."""
    for place in range(len(x)):
        for bound in (program.lower[place], program.upper[place]):
            if 0 < abs(x[place] - bound) < _NEAR:
                moved = np.where(np.arange(len(x)) == place, bound, x)
                no_worse = program.objective(moved) <= program.objective(x) + tie
                if no_worse and overshoot(program, moved) <= overshoot(program, x) + 1e-12:
                    x = moved
    return x


def overshoot(program: NonlinearProgram, x: Array) -> float:
    """By how much the worst row is broken."""
    rows = program.constraints(x)
    return float(np.maximum(program.row_lower - rows, rows - program.row_upper).max(initial=0.0))


def shortfall(program: NonlinearProgram, x: Array) -> float:
    """What one Newton step would still gain, or a broken row has gained. Zero at a local minimum."""
    if not len(x):
        return 0.0
    rows, jacobian, gradient = program.constraints(x), dense_jacobian(program, x), program.gradient(x)
    normals = np.vstack([jacobian, -jacobian, np.eye(len(x)), -np.eye(len(x))])
    slacks = np.r_[program.row_upper - rows, rows - program.row_lower, program.upper - x, x - program.lower]
    near = slacks < _NEAR / 100
    if not (np.isfinite(gradient).all() and np.isfinite(normals[near]).all()):
        return np.inf
    forces = np.zeros(len(slacks))
    if near.any():
        forces[near] = nnls(normals[near].T, -gradient)[0]
    held = forces > 0
    rounding = 1e-11 * np.abs(np.r_[rows, rows, x, x])  # Ipopt moves a limit by about a fifth of this
    gain = forces[held] @ np.maximum(np.abs(slacks) - rounding, 0)[held]
    free = null_space(normals[held]) if held.any() else np.eye(len(x))
    if not free.size:
        return float(gain)
    hessian = dense_hessian(program, x, forces[: len(rows)] - forces[len(rows) : 2 * len(rows)], 1.0)
    if not np.isfinite(hessian).all():
        return np.inf
    bends, directions = np.linalg.eigh(free.T @ hessian @ free)
    slopes = np.abs(gradient @ free @ directions)
    steps = np.divide(slopes, bends, out=np.ones_like(bends), where=bends > slopes)  # at most a unit step
    return float(gain + (slopes * steps - bends * steps**2 / 2).sum())
