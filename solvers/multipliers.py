"""The dual of each row of a model, from the derivatives at a solver's point."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from ruinopt.solvers.flat import FlatModel
from ruinopt.solvers.linearised import Mask, balancing_multipliers, largest_in_rows
from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.tolerances import ACTIVE, STEEP
from ruinopt.solvers.triplets import Triplets


class FirstOrder(NamedTuple):
    """A flat model of m rows and n variables at one point, in the model's own units."""

    point: Array  # (n,)
    values: Array  # (1 + m,), the objective first
    jacobian: Triplets  # (1 + m, n)
    scales: Array  # (n,), the typical size of each variable
    row_factors: Array  # (1 + m,), which scale the entries for the solver
    rows_at: tuple[Mask, Mask]  # the rows at their lower limit, and at their upper one
    multipliers: Array | None  # (m,), the solver's, with NaN for the rows that it never saw


def row_duals(flat: FlatModel, at: FirstOrder) -> Any:
    """For each of the model's rows, the derivative of the optimal objective in the limit that binds.

    Where multipliers are not unique a solver returns any of them. The least are what relaxing the rows
    would gain. They are found in the model's own variables, so rows that were merged away get theirs too.
    """
    binding = at.rows_at[0] | at.rows_at[1]
    given = np.full(len(binding), np.nan) if at.multipliers is None else at.multipliers
    multipliers = np.nan_to_num(given)
    if binding.any() and np.isfinite(at.values).all():
        moving = np.flatnonzero(~flat.is_output & (flat.bounds[0] < flat.bounds[1]))
        point, (low, high) = at.point[moving], flat.bounds[:, moving]
        jacobian = at.jacobian.matrix(flat.shape)[:, moving]
        scales = np.maximum(np.abs(point), at.scales[moving])
        variables_at = point - low <= ACTIVE * scales, high - point <= ACTIVE * scales
        at_bound = variables_at[0] | variables_at[1]
        steepness = scales * largest_in_rows(jacobian.T @ sparse.diags_array(at.row_factors))
        scales /= np.where(at_bound & (steepness > STEEP), steepness, 1.0)  # or a root swamps its row
        jacobian = (jacobian @ sparse.diags_array(scales)).tocsr()
        normals = jacobian[1 + np.flatnonzero(binding)]
        gradient = jacobian.T @ np.r_[flat.sense, np.where(binding, 0.0, multipliers)]
        if not np.isnan(given[binding]).any():  # what the solver left unbalanced is not the rows' to pay
            gradient = np.where(at_bound, gradient, -(normals.T @ given[binding]))
        sides = at.rows_at[0][binding], at.rows_at[1][binding]
        multipliers[binding] = balancing_multipliers(
            gradient, normals, rows_at=sides, variables_at=variables_at
        )
    return ComponentMap(zip(flat.rows, (0.0 - flat.sense * multipliers).tolist(), strict=False))
