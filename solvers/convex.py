"""The convex solvers, reached through CVXPY."""

import io
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from importlib import metadata
from typing import Any, ClassVar

from ruinopt.solvers.base import Claim, Kind, Run, Solver, SolverChoiceError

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
    defaults: ClassVar[Mapping[str, Any]] = {}

    def version(self) -> str | None:
        try:
            return metadata.version(self.package or self.name)
        except metadata.PackageNotFoundError:
            return None

    def solve(
        self, problem: Any, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
    ) -> Run:
        """Leave the solver's point and duals in the `cvxpy.Problem`, or None where it has none."""
        started = time.perf_counter()
        for variable in problem.variables():
            variable.value = None
        try:
            run = self._attempt(problem, options or {}, seconds)
        except SolverChoiceError:
            raise
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Rust is no Exception
            self._check_options(options or {})
            run = Run("failed", message=f"{self.name} stopped: {error or type(error).__name__}")
        run.seconds = time.perf_counter() - started
        return run

    def _attempt(self, problem: Any, options: Mapping[str, Any], seconds: float) -> Run:
        import cvxpy

        deadline = time.perf_counter() + seconds
        settings = {**self.defaults, **options}
        verbose = bool(settings.pop("verbose", False))
        with warnings.catch_warnings(), _off_stdout(shown=verbose or bool(settings.get("log_to_console"))):
            warnings.simplefilter("ignore")
            try:
                data, chain, inverse = problem.get_problem_data(
                    self.cvxpy_name or self.name.upper(), solver_opts=dict(settings)
                )
            except cvxpy.SolverError as error:
                raise SolverChoiceError(f"{self.name} cannot take this program. {error}") from None
            left = deadline - time.perf_counter()
            if left <= 0:
                return Run("limit", message="The time ran out before the solver started.")
            if self.time_option and left < math.inf:
                own = settings.get(self.time_option)
                settings[self.time_option] = min(left, own) if isinstance(own, int | float) and own else left
            raw = chain.solver.solve_via_data(data, False, verbose, settings, {})
            solution = chain.invert(raw, inverse)
            claim = self._claim(solution.status, raw)
            if solution.status in cvxpy.settings.SOLUTION_PRESENT:
                problem.unpack(solution)
        return Run(
            claim, int(solution.attr.get("num_iters") or 0), message=self._words(raw) or solution.status
        )

    def _claim(self, status: str, raw: Any) -> Claim:
        return _CLAIMS.get(status, "failed")

    def _words(self, raw: Any) -> str:
        """The solver's own account of why it stopped."""
        return ""

    def _check_options(self, options: Mapping[str, Any]) -> None:
        """Each solver rejects an option in its own way. One that breaks a trivial program is to blame."""
        if options and self._fault({}) is None:
            for key, value in options.items():
                if fault := self._fault({key: value}):
                    raise SolverChoiceError(f"{self.name} rejects the option {key} = {value!r}: {fault}")

    def _fault(self, options: Mapping[str, Any]) -> str | None:
        import cvxpy

        x = cvxpy.Variable()
        try:
            self._attempt(cvxpy.Problem(cvxpy.Minimize(x), [x >= 1]), options, math.inf)
        except Exception as error:
            return str(error).partition("\n")[0] or type(error).__name__
        return None


@contextmanager
def _off_stdout(shown: bool) -> Iterator[None]:
    """Standard output is for results. A log that the user's options ask for goes to standard error."""
    if not shown:
        with redirect_stdout(io.StringIO()):
            yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        os.dup2(2, 1)  # HiGHS writes from C
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


class Clarabel(ConvexSolver):
    name = "clarabel"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic", "conic")
    time_option = "time_limit"

    def _words(self, raw: Any) -> str:
        return str(raw.status)


class Scs(ConvexSolver):
    name = "scs"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic", "conic")
    time_option = "time_limit_secs"
    defaults: ClassVar[Mapping[str, Any]] = {"eps_abs": 1e-8, "eps_rel": 1e-8}

    def _claim(self, status: str, raw: Any) -> Claim:
        if raw["info"]["status_val"] == -5:  # SCS catches Ctrl-C itself
            raise KeyboardInterrupt
        # At a limit SCS guesses a status, and says so only in words.
        return "limit" if "reached" in self._words(raw) else super()._claim(status, raw)

    def _words(self, raw: Any) -> str:
        return str(raw["info"]["status"])


class Osqp(ConvexSolver):
    name = "osqp"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic")
    time_option = "time_limit"
    defaults: ClassVar[Mapping[str, Any]] = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 100_000}

    def _claim(self, status: str, raw: Any) -> Claim:
        if self._words(raw) == "interrupted":  # OSQP catches Ctrl-C itself
            raise KeyboardInterrupt
        return super()._claim(status, raw)

    def _words(self, raw: Any) -> str:
        return str(raw.info.status)


class Highs(ConvexSolver):
    name = "highs"
    kinds: ClassVar[tuple[Kind, ...]] = ("linear", "quadratic")
    package = "highspy"
    time_option = "time_limit"
    # By default HiGHS silently drops coefficients up to 1e-9. This is the least that it allows.
    defaults: ClassVar[Mapping[str, Any]] = {"small_matrix_value": 1e-12}

    def _words(self, raw: Any) -> str:
        return str(raw["model_status"]).removeprefix("k")
