"""SciPy's SLSQP and trust-constr."""

import math
import time
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ruinopt.solvers.base import Claim, Run, SolverChoiceError
from ruinopt.solvers.nonlinear import (
    Array,
    NonlinearProgram,
    NonlinearSolver,
    Point,
    dense_hessian,
    dense_jacobian,
)

_OUTSIDE = 1e30  # SciPy's methods back away from a large value, but not from NaN


class _Scipy(NonlinearSolver):
    claims: ClassVar[dict[int, Claim]]
    defaults: ClassVar[dict[str, Any]]
    remedy = "Install SciPy."

    def version(self) -> str | None:
        import scipy

        return str(scipy.__version__)

    @abstractmethod
    def _arguments(self, program: NonlinearProgram) -> dict[str, Any]: ...

    def solve(
        self,
        program: NonlinearProgram,
        *,
        options: Mapping[str, Any] | None = None,
        seconds: float = math.inf,
    ) -> Point:
        from scipy.optimize import OptimizeWarning, minimize

        began = time.monotonic()
        reached = Point(Run("limit", message="The time ran out."), program.start)

        def watch(x: Array, *_state: Any) -> None:
            reached.x = x
            reached.run.iterations += 1
            if time.monotonic() - began > seconds:
                raise TimeoutError

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Unknown solver options", OptimizeWarning)
            try:
                found = minimize(
                    lambda x: np.nan_to_num(program.objective(x), nan=_OUTSIDE),
                    program.start,
                    jac=program.gradient,
                    method=self.name,
                    callback=watch,
                    **self._merged(self._arguments(program), options or {}),
                )
                claim = self.claims.get(found.status, "failed")
                reached = Point(Run(claim, found.nit, message=str(found.message)), found.x)
            except TimeoutError:
                pass
            except (OptimizeWarning, TypeError, ValueError, np.linalg.LinAlgError) as error:
                if options and isinstance(error, OptimizeWarning | TypeError):
                    raise SolverChoiceError(f"{self.name} rejects an option: {error}.") from None
                reached.run.claim, reached.run.message = "failed", str(error)
        reached.run.seconds = time.monotonic() - began
        reached.x = np.clip(reached.x, program.lower, program.upper)
        return reached

    def _merged(self, arguments: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
        return {**arguments, "options": {**self.defaults, **arguments.get("options", {}), **options}}


class Slsqp(_Scipy):
    name = "slsqp"
    claims: ClassVar = {0: "optimal", 4: "infeasible", 8: "inaccurate", 9: "limit"}
    defaults: ClassVar = {"ftol": 1e-13, "maxiter": 500}

    def _arguments(self, program: NonlinearProgram) -> dict[str, Any]:
        from scipy.optimize import Bounds, NonlinearConstraint

        rows = NonlinearConstraint(
            program.constraints, program.row_lower, program.row_upper, lambda x: dense_jacobian(program, x)
        )
        return {
            "bounds": Bounds(program.lower, program.upper),
            "constraints": [rows] if len(program.row_lower) else [],
            "options": {"ftol": 1e-7} if program.effort.rough else {},
        }


class TrustConstr(_Scipy):
    name = "trust-constr"
    claims: ClassVar = {0: "limit", 1: "optimal", 2: "optimal", 4: "inaccurate"}
    # Its gradient test fires while the barrier still holds the point off the bounds, so it is off.
    defaults: ClassVar = {"gtol": 0.0, "xtol": 1e-9, "barrier_tol": 1e-10, "maxiter": 1000}

    def _arguments(self, program: NonlinearProgram) -> dict[str, Any]:
        from scipy.optimize import Bounds, NonlinearConstraint

        count = len(program.row_lower)
        rows = NonlinearConstraint(
            program.constraints,
            program.row_lower,
            program.row_upper,
            lambda x: dense_jacobian(program, x),
            lambda x, multipliers: dense_hessian(program, x, multipliers, 0.0),
        )
        barrier = 1e-4 if program.effort.warm else 0.1
        return {
            "hess": lambda x: dense_hessian(program, x, np.zeros(count), 1.0),
            "bounds": Bounds(program.lower, program.upper),
            "constraints": [rows] if count else [],
            "options": {"initial_barrier_parameter": barrier, "initial_barrier_tolerance": barrier},
        }
