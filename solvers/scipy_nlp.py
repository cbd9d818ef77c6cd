"""SciPy's SLSQP and trust-constr, with dense derivatives."""

import math
import time
import warnings
from abc import abstractmethod
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np

from ruinopt.solvers.base import Claim, Run
from ruinopt.solvers.nonlinear import (
    Array,
    NonlinearProgram,
    NonlinearSolver,
    Point,
    dense_hessian,
    dense_jacobian,
)
from ruinopt.solvers.options import Options, TrivialProgram, plain_options, ran_out, refuse_faulty_option
from ruinopt.solvers.output import printing_nowhere, printing_to_stderr

_OUTSIDE_DOMAIN = 1e30  # SciPy's methods back away from a large objective, but not from NaN
# How SciPy fails on an option of the wrong type or size, or on a singular matrix.
_SCIPY_ERRORS = (TypeError, ValueError, OverflowError, SystemError, np.linalg.LinAlgError)


class _DeadlinePassed(Exception):
    """Ends `minimize` from its callback."""


class _Scipy(NonlinearSolver):
    """A method of `scipy.optimize.minimize`, whose `name` is SciPy's."""

    claims: ClassVar[dict[int, Claim]]  # by SciPy's status; any other is a failure
    remedy = "Install SciPy."

    def version(self) -> str | None:
        import scipy

        return str(scipy.__version__)

    @abstractmethod
    def _options(self, program: NonlinearProgram) -> Options:
        """The options that the user's own override."""

    def _hessians(self, program: NonlinearProgram) -> tuple[Any, Any]:
        """Of the objective at x, and of multipliers · rows at (x, multipliers). By default SciPy's own."""
        from scipy.optimize import BFGS

        return None, BFGS()

    def solve(
        self, program: NonlinearProgram, *, options: Options | None = None, seconds: float = math.inf
    ) -> Point:
        began, options = time.monotonic(), plain_options(self.name, options)
        with printing_to_stderr() if options else nullcontext():
            point = self._minimize(program, options, began + seconds)
        if point.run.claim == "failed":
            refuse_faulty_option(self.name, options, self._fault)
        point.run.seconds = time.monotonic() - began
        point.x = np.clip(point.x, program.lower, program.upper)
        return point

    def _fault(self, options: Options) -> str | None:
        with printing_nowhere():
            run = self._minimize(TrivialProgram(), options, math.inf).run
        return run.message if run.claim == "failed" else None

    def _minimize(self, program: NonlinearProgram, options: Options, deadline: float) -> Point:
        from scipy.optimize import Bounds, NonlinearConstraint, OptimizeWarning, minimize

        latest, iterations = program.start, 0

        def after_iteration(x: Array, *_state: Any) -> None:
            nonlocal latest, iterations
            latest, iterations = x, iterations + 1
            if time.monotonic() > deadline:
                raise _DeadlinePassed

        of_objective, of_rows = self._hessians(program)
        rows = NonlinearConstraint(
            program.constraints,
            program.row_lower,
            program.row_upper,
            lambda x: dense_jacobian(program, x),
            of_rows,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Unknown solver options", OptimizeWarning)
            try:
                found = minimize(
                    lambda x: np.nan_to_num(program.objective(x), nan=_OUTSIDE_DOMAIN),
                    program.start,
                    method=self.name,
                    jac=program.gradient,
                    hess=of_objective,
                    bounds=Bounds(program.lower, program.upper),
                    constraints=[rows] if len(program.row_lower) else [],
                    callback=after_iteration,
                    options={**self._options(program), **options},
                )
            except _DeadlinePassed:
                return Point(Run("limit", iterations, message=ran_out(self.name, "time")), latest)
            except (OptimizeWarning, *_SCIPY_ERRORS) as error:
                return Point(Run("failed", iterations, message=str(error)), latest)
        claim = self.claims.get(found.status, "failed")
        message = ran_out(self.name, "iterations") if claim == "limit" else str(found.message)
        return Point(Run(claim, found.nit, message=message), found.x)


class Slsqp(_Scipy):
    """Sequential quadratic programming, with a quasi-Newton Hessian."""

    name = "slsqp"
    claims: ClassVar = {0: "optimal", 4: "infeasible", 8: "inaccurate", 9: "limit"}

    def _options(self, program: NonlinearProgram) -> Options:
        # It stops on the change in the objective, which near an optimum is the square of the error in x.
        return {"ftol": 1e-7 if program.effort.rough else 1e-13, "maxiter": 500}


class TrustConstr(_Scipy):
    """A trust-region interior point method, with exact Hessians."""

    name = "trust-constr"
    claims: ClassVar = {0: "limit", 1: "optimal", 2: "optimal", 4: "inaccurate"}

    def _options(self, program: NonlinearProgram) -> Options:
        barrier = 1e-4 if program.effort.warm else 0.1  # SciPy's 0.1 pushes a good start into the interior
        return {
            "gtol": 0.0,  # this test would fire while the barrier still holds the point off the bounds
            "xtol": 1e-9,  # so it stops when both the trust region and the barrier have shrunk
            "barrier_tol": 1e-10,
            "maxiter": 1000,
            "initial_barrier_parameter": barrier,
            "initial_barrier_tolerance": barrier,
        }

    def _hessians(self, program: NonlinearProgram) -> tuple[Any, Any]:
        return (
            lambda x: dense_hessian(program, x, np.zeros(len(program.row_lower)), 1.0),
            lambda x, multipliers: dense_hessian(program, x, multipliers, 0.0),
        )
