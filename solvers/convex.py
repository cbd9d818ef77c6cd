"""The convex solvers, reached through CVXPY."""

import io
import math
import re
import time
import warnings
from contextlib import redirect_stdout
from importlib import metadata
from typing import Any, ClassVar

from ruinopt.solvers.base import Claim, Kind, Run, Solver, SolverChoiceError
from ruinopt.solvers.options import Options, plain_options, ran_out, refuse_faulty_option, rejection
from ruinopt.solvers.output import printing_to_stderr

# First-order methods stop at about 1e-5 by default. This is Clarabel's default, and passes our own checks.
_FIRST_ORDER_TOLERANCES: Options = {"eps_abs": 1e-8, "eps_rel": 1e-8}
_SCS_INTERRUPTED = -5  # SCS_SIGINT

# By CVXPY's status.
_CLAIMS: dict[str, Claim] = {
    "optimal": "optimal",
    "optimal_inaccurate": "inaccurate",
    "infeasible": "infeasible",
    "infeasible_inaccurate": "infeasible",
    "infeasible_or_unbounded": "infeasible",
    "unbounded": "unbounded",
    "unbounded_inaccurate": "unbounded",
    "user_limit": "limit",
}


class ConvexSolver(Solver):
    """Any solver that CVXPY knows. To add one:

    class Piqp(ConvexSolver):
        name = "piqp"
        kinds = ("linear", "quadratic")
    """

    cvxpy_name: ClassVar[str | None] = None  # if not `name` in capitals
    package: ClassVar[str | None] = None  # the distribution that holds it, if not `name`
    time_option: ClassVar[str | None] = None  # its option for a limit in seconds
    defaults: ClassVar[Options] = {}

    def version(self) -> str | None:
        try:
            return metadata.version(self.package or self.name)
        except metadata.PackageNotFoundError:
            return None

    def solve(self, problem: Any, *, options: Options | None = None, seconds: float = math.inf) -> Run:
        """Leave the solver's point and duals in the `cvxpy.Problem`, or None where it has none."""
        started, options = time.perf_counter(), plain_options(self.name, options)
        for variable in problem.variables():
            variable.value = None
        run = self._run(problem, options, seconds)
        if run.claim == "failed":
            refuse_faulty_option(self.name, options, self._fault)
        run.seconds = time.perf_counter() - started
        return run

    def _run(self, problem: Any, options: Options, seconds: float) -> Run:
        """A crash of the solver is a failed run."""
        try:
            return self._call_solver(problem, options, seconds)
        except (SolverChoiceError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Rust is no Exception
            return Run("failed", message=f"{self.name} stopped: {str(error) or type(error).__name__}")

    def _call_solver(self, problem: Any, options: Options, seconds: float) -> Run:
        """The steps of `cvxpy.Problem.solve`, taken singly to see the solver's own status and time it."""
        import cvxpy

        deadline = time.perf_counter() + seconds
        settings = {**self.defaults, **options}
        verbose = settings.pop("verbose", False)
        if verbose not in (True, False):
            raise rejection(self.name, "verbose", verbose, "it is true or false")
        logged = verbose or settings.get("log_to_console")
        with warnings.catch_warnings(), printing_to_stderr() if logged else redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            try:
                data, chain, inverse = problem.get_problem_data(
                    self.cvxpy_name or self.name.upper(), solver_opts=dict(settings)
                )
            except cvxpy.SolverError as error:
                raise SolverChoiceError(f"{self.name} cannot take this program. {error}") from None
            left = deadline - time.perf_counter()
            if left <= 0:
                return Run("limit", message=ran_out(self.name, "time"))
            if self.time_option and left < math.inf:
                own = settings.get(self.time_option) or left  # some solvers read 0 as no limit
                # A value that is no number goes on to the solver, which rejects it.
                settings[self.time_option] = min(left, own) if isinstance(own, int | float) else own
            raw = chain.solver.solve_via_data(data, False, bool(verbose), settings, {})
            solution = chain.invert(raw, inverse)
            claim = self._claim(solution.status, raw)
            if solution.status in cvxpy.settings.SOLUTION_PRESENT:
                problem.unpack(solution)
        message = self._own_status(raw) or solution.status
        if claim == "limit" and (limit := re.search("time|iter", message.lower())):
            message = ran_out(self.name, "time" if limit[0] == "time" else "iterations")
        return Run(claim, int(solution.attr.get("num_iters") or 0), message=message)

    def _claim(self, status: str, raw: Any) -> Claim:
        """Our status for CVXPY's, given the solver's raw result."""
        return _CLAIMS.get(status, "failed")

    def _own_status(self, raw: Any) -> str:
        """Why the solver stopped, in its own words."""
        return ""

    def _fault(self, options: Options) -> str | None:
        """What goes wrong with these options in minimising x with x ≥ 1, if anything does."""
        import cvxpy

        x = cvxpy.Variable()
        run = self._run(cvxpy.Problem(cvxpy.Minimize(x), [x >= 1]), options, math.inf)
        if run.claim != "failed":
            return None
        return run.message.removeprefix(f"{self.name} stopped: ").partition("\n")[0]


class Clarabel(ConvexSolver):
    name = "clarabel"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic", "conic")
    time_option = "time_limit"

    def _own_status(self, raw: Any) -> str:
        return str(raw.status)


class Scs(ConvexSolver):
    name = "scs"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic", "conic")
    time_option = "time_limit_secs"
    defaults: ClassVar[Options] = _FIRST_ORDER_TOLERANCES

    def _claim(self, status: str, raw: Any) -> Claim:
        if raw["info"]["status_val"] == _SCS_INTERRUPTED:  # SCS catches Ctrl-C itself
            raise KeyboardInterrupt
        # At a limit SCS guesses a status, and says so only in words.
        return "limit" if "reached" in self._own_status(raw) else super()._claim(status, raw)

    def _own_status(self, raw: Any) -> str:
        return str(raw["info"]["status"])


class Osqp(ConvexSolver):
    name = "osqp"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic")
    time_option = "time_limit"
    # Those tolerances need more than CVXPY's 10,000 iterations. SCS allows this many by default.
    defaults: ClassVar[Options] = {**_FIRST_ORDER_TOLERANCES, "max_iter": 100_000}

    def _claim(self, status: str, raw: Any) -> Claim:
        if self._own_status(raw) == "interrupted":  # OSQP catches Ctrl-C itself
            raise KeyboardInterrupt
        return super()._claim(status, raw)

    def _own_status(self, raw: Any) -> str:
        return str(raw.info.status)


class Highs(ConvexSolver):
    name = "highs"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic")
    package = "highspy"
    time_option = "time_limit"
    # By default HiGHS silently drops coefficients up to 1e-9. This is the least that it allows.
    defaults: ClassVar[Options] = {"small_matrix_value": 1e-12}

    def _own_status(self, raw: Any) -> str:
        return str(raw["model_status"]).removeprefix("k")
