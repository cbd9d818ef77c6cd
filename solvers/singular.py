"""Keeping a solver clear of the points where a function has no value or no derivative."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ruinopt.solvers.flat import FlatModel
from ruinopt.solvers.linearised import Mask, Steps, largest_in_rows, shortest_step
from ruinopt.solvers.nonlinear import LARGEST_DERIVATIVE, Array, NonlinearProgram
from ruinopt.solvers.tolerances import NEAR, TOUCHING
from ruinopt.solvers.triplets import Triplets
from ruinopt.solvers.unknowns import Unknowns

_TRIES = 6  # each mends one level of nested functions, and rows have few


def regular_start(flat: FlatModel, unknowns: Unknowns, start: Array, move: Callable[[Array], None]) -> Array:
    """`start`, or a point near it where no root, logarithm or quotient is at the end of its domain or beyond.

    Each try is a Newton step into the domains, or a random step where no derivative shows the way.
    `move` evaluates the flat model at a point of the solver's.
    """
    x = start
    for seed in range(_TRIES):
        move(x)
        if flat.algebra.is_defined and not flat.algebra.has_limited_domain:
            return x
        if not np.isfinite(flat.point[flat.is_output]).all():
            break
        derivatives, low, high = flat.algebra.domain_gaps()
        data, row, col = flat.through_outputs(Triplets.of(derivatives))
        factors, row, col = unknowns.of_jacobian(row, col)
        derivatives = Triplets(data * factors, row, col).where(col >= 0).matrix((len(low), len(x)))
        norms = largest_in_rows(derivatives)
        if flat.algebra.is_defined:
            # An argument that a random step has left at the end of its domain is held there by the bounds.
            clear = (np.minimum(-low, high) > TOUCHING * norms) | ((norms == 0) & (seed > 1))
            if clear.all():
                return x
        moved = norms > 0
        inward = Steps(
            sparse.diags_array(1 / norms[moved]) @ derivatives[moved],
            low[moved] / norms[moved] + NEAR,
            high[moved] / norms[moved] - NEAR,
            unknowns.lower - x,
            unknowns.upper - x,
        )
        step = shortest_step(inward)
        if step is None or not step.any():
            step = NEAR * np.random.default_rng(seed).uniform(-1, 1, len(x))
        x = np.clip(x + step, unknowns.lower, unknowns.upper)
    return start


class Guarded:
    """A program from another `start`, whose derivatives are always finite: NaN in one can crash Ipopt.

    The variables that `held` marks stay at the start, and have no derivatives.
    """

    def __init__(self, program: NonlinearProgram, start: Array, held: Mask | None = None) -> None:
        self._program, self.start = program, start
        self._free = np.ones(len(start), dtype=bool) if held is None else ~held
        self.lower, self.upper = np.where(self._free, [program.lower, program.upper], start)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._program, name)

    def gradient(self, x: Array) -> Array:
        return _finite(self._program.gradient(x)) * self._free

    def jacobian(self, x: Array) -> Array:
        return _finite(self._program.jacobian(x)) * self._free[self._program.jacobianstructure()[1]]

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        entries = _finite(self._program.hessian(x, multipliers, objective_factor))
        rows, columns = self._program.hessianstructure()
        return entries if self._free.all() else entries * (self._free[rows] & self._free[columns])


def _finite(derivatives: Array) -> Array:
    if np.isfinite(derivatives).all():
        return derivatives
    return np.nan_to_num(derivatives, posinf=LARGEST_DERIVATIVE, neginf=-LARGEST_DERIVATIVE)
