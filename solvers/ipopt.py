"""Ipopt, the interior point method of Wächter and Biegler, from cyipopt or from casadi's wheel."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ruinopt.solvers.base import Claim, Run, SolverChoiceError
from ruinopt.solvers.ipopt_sources import Source, chosen_source
from ruinopt.solvers.nonlinear import Array, Effort, NonlinearProgram, NonlinearSolver, Point
from ruinopt.solvers.options import (
    Options,
    TrivialProgram,
    plain_options,
    ran_out,
    refuse_faulty_option,
    rejection,
)
from ruinopt.solvers.output import printing_nowhere, printing_to_stderr

_DEFAULTS: Options = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # a stray ipopt.opt in the working folder must not change an answer
    "check_derivatives_for_naninf": "yes",  # a NaN that reaches MUMPS can kill the process
    "bound_relax_factor": 0.0,  # by default Ipopt steps outside the bounds, where a model may be undefined
    "nlp_scaling_method": "none",  # the program arrives scaled
    "tol": 1e-9,  # well inside the tolerances with which the point is then checked
    "constr_viol_tol": 1e-9,
    "mumps_pivot_order": 0,  # approximate minimum degree: choosing among orderings costs more than it saves
    "acceptable_iter": 8,  # stop sooner than Ipopt's 15 where rounding keeps `tol` out of reach
}
# The default barrier parameter and distances from the bounds would push a good start far into the interior.
_WARM_START: Options = {
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-4,
    "slack_bound_push": 1e-5,
    "slack_bound_frac": 1e-5,
    "bound_mult_init_method": "mu-based",
    "barrier_tol_factor": 1e3,  # so near the answer, a barrier problem need not be solved before the next
}
# A start that is already optimal would be led away by any barrier but the last, and then back.
_POLISH: Options = {"mu_init": 1e-9, "bound_push": 1e-9, "bound_frac": 1e-7}
# A point that only starts another run needs few digits, and has far to go, which suits an adaptive barrier.
_ROUGH: Options = {"tol": 1e-5, "constr_viol_tol": 1e-7, "mu_strategy": "adaptive"}

# Where the objective is noisy the gradient never meets `tol`. Ipopt's "acceptable" exit then ends a run that
# is feasible and past its barrier, once the objective has stopped changing.
_STALLED: Options = {"acceptable_tol": 1e-2, "acceptable_iter": 3}

_EXACT_INTEGERS = 2**53  # below this a whole number is the same as an int and as a float

# By Ipopt's ApplicationReturnStatus.
_EXITS: dict[int, tuple[Claim, str]] = {
    0: ("optimal", "ipopt met its tolerances."),
    1: ("inaccurate", "ipopt met only its acceptable tolerances."),  # which allow violations of 1e-2
    2: ("infeasible", "ipopt converged to a point of local infeasibility."),
    3: ("inaccurate", "ipopt's steps became too small to make progress."),
    4: ("unbounded", "ipopt's iterates diverged."),
    5: ("limit", ran_out("ipopt", "time")),  # we stopped it, at our own deadline
    6: ("inaccurate", "ipopt found a feasible point of a program with no freedom left."),
    -1: ("limit", ran_out("ipopt", "iterations")),
    -2: ("failed", "ipopt's restoration phase failed to find a more feasible point."),
    -3: ("failed", "ipopt could not compute a step."),
    -4: ("limit", ran_out("ipopt", "time")),  # max_cpu_time
    -5: ("limit", ran_out("ipopt", "time")),  # max_wall_time
    -10: ("failed", "ipopt found more equations than free variables."),
    -11: ("failed", "ipopt found the program ill defined, as when a lower bound is above its upper one."),
    -12: ("failed", "this build of Ipopt lacks a library or file that the options need, or they conflict."),
    -13: ("failed", "ipopt met a value or a derivative that is not a finite number."),
    -102: ("failed", "ipopt ran out of memory."),
}


class Ipopt(NonlinearSolver):
    name = "ipopt"
    remedy = 'Run `pip install "casadi>=3.8"`, whose wheel holds Ipopt, or install cyipopt from conda-forge.'

    def version(self) -> str | None:
        """Ipopt's own version, and the package that it comes from: "3.14.19 (casadi 3.8.2)"."""
        source = chosen_source()
        return source.version if source else None

    def solve(
        self, program: NonlinearProgram, *, options: Options | None = None, seconds: float = math.inf
    ) -> Point:
        source, options = chosen_source(), plain_options(self.name, options)
        if source is None:
            raise SolverChoiceError(f"ipopt is not installed. {self.remedy}")

        _refuse_in_advance(source, options)
        with printing_to_stderr() if options else nullcontext():
            point = _solve(source, program, options, seconds)
        # Some options, such as a linear solver that is not there, are accepted and fail only in use.
        if point.run.claim == "failed":
            refuse_faulty_option(self.name, options, partial(_fault, source))
        return point


def _fault(source: Source, options: Options) -> str | None:
    """What goes wrong with these options on a trivial program, if anything does."""
    with printing_nowhere():
        run = _solve(source, TrivialProgram(), options, math.inf).run
    return run.message if run.claim == "failed" else None


def _refuse_in_advance(source: Source, options: Options) -> None:
    """Refuse the options that Ipopt would ignore, or die of."""
    file = options.get("option_file_name")
    if file and not Path(str(file)).is_file():
        raise rejection("ipopt", "option_file_name", file, "there is no such file")
    # Ipopt kills the process where it cannot load MA97. MA86 comes in the same library, and fails cleanly.
    name = options.get("linear_solver")
    if str(name).lower() == "ma97" and (reason := _fault(source, {**options, "linear_solver": "ma86"})):
        raise rejection("ipopt", "linear_solver", name, reason)


def _solve(source: Source, program: NonlinearProgram, options: Options, seconds: float) -> Point:
    began = time.monotonic()
    callbacks = _Callbacks(program, began + seconds)
    with closing(source.problem(program, callbacks)) as problem:
        for key, value in _options_for(program.effort).items():
            problem.add_option(key, value)
        for key, value in options.items():
            _add_users_option(problem, key, value)
        with callbacks.deferring_exceptions():
            x, outcome = problem.solve(program.start)
    status = outcome["status"]
    claim, message = _EXITS.get(status, ("failed", f"ipopt stopped with its error code {status}."))
    return Point(Run(claim, callbacks.iterations, time.monotonic() - began, message), x, outcome["mult_g"])


def _options_for(effort: Effort) -> Options:
    options = dict(_DEFAULTS)
    for wanted, more in ((effort.warm, _WARM_START), (effort.polish, _POLISH), (effort.rough, _ROUGH)):
        options |= more if wanted else {}
    if effort.noise:
        options |= {
            **_STALLED,
            "acceptable_obj_change_tol": effort.noise,
            "acceptable_constr_viol_tol": options["constr_viol_tol"],
            "acceptable_compl_inf_tol": 10 * options["tol"],
        }
    return {**options, "max_iter": effort.patience}


def _add_users_option(problem: Any, key: str, value: Any) -> None:
    """Ipopt is strict about types. A scenario may say true for "yes", 1 for 1.0, or 1e3 for 1000."""
    forms = [value]
    if isinstance(value, bool):
        forms = ["yes" if value else "no"]
    elif isinstance(value, int | float) and abs(value) < _EXACT_INTEGERS and value == int(value):
        forms = [int(value), float(value)]
    with printing_nowhere():  # Ipopt prints its manual when it rejects an option
        for form in forms:
            try:
                return problem.add_option(key, form)
            except (TypeError, OverflowError):
                continue
    raise rejection("ipopt", key, value)


class _Callbacks:
    """The program's evaluations as Ipopt calls them.

    An exception cannot pass through compiled code. So the first one is kept until Ipopt has returned, and
    meanwhile every value is NaN and every derivative 0, which ends the run at once. To report a failed
    evaluation instead is unsafe: Ipopt's check for NaN then reads a Jacobian that was never filled.
    """

    def __init__(self, program: NonlinearProgram, deadline: float) -> None:
        self._program, self._deadline = program, deadline
        self._raised: BaseException | None = None
        self.iterations = 0
        self.jacobianstructure, self.hessianstructure = program.jacobianstructure, program.hessianstructure
        self._zero_jacobian = np.zeros(len(program.jacobianstructure()[0]))
        self._zero_hessian = np.zeros(len(program.hessianstructure()[0]))

    def objective(self, x: Array) -> float:
        return self._evaluate(self._program.objective, [x], otherwise=math.nan)

    def gradient(self, x: Array) -> Array:
        return self._evaluate(self._program.gradient, [x], otherwise=np.zeros(len(x)))

    def constraints(self, x: Array) -> Array:
        undefined = np.full(len(self._program.row_lower), np.nan)
        return self._evaluate(self._program.constraints, [x], otherwise=undefined)

    def jacobian(self, x: Array) -> Array:
        return self._evaluate(self._program.jacobian, [x], otherwise=self._zero_jacobian)

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        at = [x, multipliers, objective_factor]
        return self._evaluate(self._program.hessian, at, otherwise=self._zero_hessian)

    def intermediate(self, _mode: int, iteration: int, *_progress: float) -> bool:
        """Whether to go on, asked once in each iteration."""
        self.iterations = iteration
        return self._raised is None and time.monotonic() < self._deadline

    def _evaluate(self, function: Callable[..., Any], arguments: list[Any], otherwise: Any) -> Any:
        if self._raised is None:
            try:
                return function(*arguments)
            except BaseException as error:
                self._raised = error
        return otherwise

    @contextmanager
    def deferring_exceptions(self) -> Iterator[None]:
        """Ctrl-C can arrive between two evaluations too, so it is caught as a signal."""
        ours = (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        )
        if ours:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "_raised", KeyboardInterrupt()))
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._raised is not None:
            raise self._raised
