"""A lower bound on the optimum of any convex program, by weak duality.

CVXPY states a program as: minimise ½·xᵀPx + cᵀx + d subject to b − Ax ∈ K, for a product of cones K. Take any
x̂, any z in the dual cone K*, and the residual r = Px̂ + c + Aᵀz. Then at every feasible x

    objective ≥ d − ½·x̂ᵀPx̂ − bᵀz + rᵀx.

Clarabel proposes x̂ and z, but the bound does not rest on its word: z is put into K* and r is computed here.
The optimum x is unknown, so rᵀx is estimated by −|r|ᵀ(|x̂| + 1). That needs a small r, and variables of a
size near 1.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_SMALL = 1e-6  # a residual proves nothing unless it is this small beside the terms that it is left from


def lower_bound(problem: Any, options: Mapping[str, Any], seconds: float = math.inf) -> float:
    """What no feasible point of a `cvxpy.Problem` that minimises can beat. Its variables keep their values.

    The bound is +∞ if the problem is shown to be infeasible, −∞ if unbounded, and NaN if nothing is shown.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=dict(options))
        try:
            raw = chain.solver.solve_via_data(data, False, False, {**options, "time_limit": seconds}, {})
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a panic in Rust is no Exception
            return math.nan
    matrix, right, linear = data["A"], data["b"], data["c"]
    x, z = np.array(raw.x), np.array(raw.z)
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        return math.nan
    curvature = data["P"] @ x if "P" in data else np.zeros(len(x))
    if "DualInfeasible" in str(raw.status):  # x is a direction of endless descent
        residual = np.abs(np.append(matrix @ x + np.array(raw.s), curvature)).max()
        return -math.inf if residual < -_SMALL * (linear @ x) else math.nan
    z = _into_dual_cone(z, data["dims"])
    if "PrimalInfeasible" in str(raw.status):  # Farkas: Aᵀz = 0 and bᵀz < 0
        return math.inf if np.abs(matrix.T @ z).max() < -_SMALL * (right @ z) else math.nan
    residual = curvature + linear + matrix.T @ z
    if np.abs(residual).max() > _SMALL * max(np.abs(curvature).max(), np.abs(linear).max(), 1):
        return math.nan
    return float(inverse[-1]["offset"] - x @ curvature / 2 - right @ z - np.abs(residual) @ (np.abs(x) + 1))


def _into_dual_cone(z: Array, dims: Any) -> Array:
    """z itself if it lies in K*, and otherwise with each block that does not set to zero, which does."""
    z, start = z.copy(), dims.zero + dims.nonneg
    z[dims.zero : start] = np.maximum(z[dims.zero : start], 0)
    blocks = [
        *((size, _second_order, None) for size in dims.soc),
        *((side * (side + 1) // 2, _semidefinite, side) for side in dims.psd),
        *[(3, _exponential, None)] * dims.exp,
        *((3, _power, [alpha, 1 - alpha]) for alpha in dims.p3d),
        *((len(alphas) + 1, _power, alphas) for alphas in getattr(dims, "pnd", ())),
    ]
    for size, margin, shape in blocks:
        block = z[start : start + size]
        if not margin(block, shape) >= -1e-12 * np.abs(block).max():  # rounding
            block[:] = 0
        start += size
    return z


def _second_order(z: Array, _: Any) -> float:
    """z₀ ≥ ‖z₁…‖."""
    return float(z[0] - np.linalg.norm(z[1:]))


def _semidefinite(z: Array, side: Any) -> float:
    """z is a triangle of a positive semidefinite matrix, with the entries off the diagonal times √2."""
    matrix = np.zeros((side, side))
    matrix[np.tril_indices(side)] = z / math.sqrt(2)
    matrix[np.diag_indices(side)] *= math.sqrt(2)
    return float(np.linalg.eigvalsh(matrix)[0])


def _exponential(z: Array, _: Any) -> float:
    """v − u − u·log(−w/u) ≥ 0, with u < 0 < w."""
    u, v, w = z
    return float(v - u - u * math.log(-w / u)) if u < 0 < w else -math.inf


def _power(z: Array, alphas: Any) -> float:
    """Π (zᵢ/αᵢ)^αᵢ ≥ |z_last|, with every zᵢ ≥ 0."""
    return float(np.prod((z[:-1] / alphas) ** alphas) - abs(z[-1])) if z[:-1].min() >= 0 else -math.inf
