"""A nonlinear program as arrays and callbacks, and the contract of the solvers that take one."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ruinopt.solvers.base import Run, Solver

Array = NDArray[np.float64]
Pattern = tuple[NDArray[np.intp], NDArray[np.intp]]

# An infinite derivative is cut to this: above that of any root within its domain, and safe to multiply.
LARGEST_DERIVATIVE = 1e50


@dataclass(frozen=True)
class Effort:
    """What the caller knows and needs. A solver may ignore it, and the user's options override it."""

    warm: bool = False  # the start is believed to be close to the answer
    polish: bool = False  # and even to be the answer, but for its last digits
    rough: bool = False  # the answer will only serve as a start
    patience: int = 500  # iterations
    noise: float = 0.0  # a relative change of the objective that its own evaluation cannot resolve


class NonlinearProgram(Protocol):
    """Minimise objective(x), with lower ≤ x ≤ upper and row_lower ≤ constraints(x) ≤ row_upper.

    It arrives scaled. Outside its domain a function returns NaN. Method names follow cyipopt.
    """

    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    effort: Effort

    def objective(self, x: Array) -> float: ...

    def gradient(self, x: Array) -> Array: ...

    def constraints(self, x: Array) -> Array: ...

    def jacobianstructure(self) -> Pattern: ...

    def jacobian(self, x: Array) -> Array: ...

    def hessianstructure(self) -> Pattern:
        """The lower triangle."""

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array: ...


@dataclass
class Point:
    """Where a solver stopped. Multipliers, if known, make gradient + Jacobianᵀ·multipliers vanish."""

    run: Run
    x: Array
    multipliers: Array | None = None


class NonlinearSolver(Solver):
    """The base of a solver for a `NonlinearProgram`. Define `name`, `version` and `solve`."""

    kinds = ("nonlinear",)

    @abstractmethod
    def solve(
        self,
        program: NonlinearProgram,
        *,
        options: Mapping[str, Any] | None = None,
        seconds: float = math.inf,
    ) -> Point: ...


def dense_jacobian(program: NonlinearProgram, x: Array) -> Array:
    matrix = np.zeros((len(program.row_lower), len(x)))
    matrix[program.jacobianstructure()] = program.jacobian(x)
    return matrix


def dense_hessian(program: NonlinearProgram, x: Array, multipliers: Array, objective_factor: float) -> Array:
    matrix = np.zeros((len(x), len(x)))
    matrix[program.hessianstructure()] = program.hessian(x, multipliers, objective_factor)
    return matrix + np.tril(matrix, -1).T
