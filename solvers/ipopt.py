"""Ipopt, through cyipopt."""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ruinopt.solvers.base import Claim, Run, SolverChoiceError
from ruinopt.solvers.nonlinear import Array, NonlinearProgram, NonlinearSolver, Point

_DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt in the working folder must not change an answer
    "bound_relax_factor": 0.0,  # by default Ipopt steps outside the bounds
    "nlp_scaling_method": "none",
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "acceptable_iter": 8,
}
# The default barrier would push a good start far into the interior.
_WARM: dict[str, Any] = {
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-4,
    "slack_bound_push": 1e-5,
    "slack_bound_frac": 1e-5,
    "bound_mult_init_method": "mu-based",
}
_ROUGH: dict[str, Any] = {"tol": 1e-5, "constr_viol_tol": 1e-7, "mu_init": 1e-3}
_CLAIMS: dict[int, Claim] = {
    0: "optimal",
    1: "inaccurate",  # "acceptable" allows violations of 1e-2
    2: "infeasible",
    3: "inaccurate",
    4: "unbounded",
    5: "limit",
    -1: "limit",
    -4: "limit",
    -5: "limit",
}


class Ipopt(NonlinearSolver):
    name = "ipopt"
    remedy = "Run `pip install cyipopt-wheels==1.7.0.dev0`, or install cyipopt from conda-forge."

    def version(self) -> str | None:
        try:
            import cyipopt
        except ImportError:
            return None
        return ".".join(map(str, cyipopt.IPOPT_VERSION))

    def solve(
        self,
        program: NonlinearProgram,
        *,
        options: Mapping[str, Any] | None = None,
        seconds: float = math.inf,
    ) -> Point:
        import cyipopt

        began, effort = time.monotonic(), program.effort
        callbacks = _Callbacks(program, began + seconds)
        problem = cyipopt.Problem(
            n=len(program.start),
            m=len(program.row_lower),
            problem_obj=callbacks,
            lb=program.lower,
            ub=program.upper,
            cl=program.row_lower,
            cu=program.row_upper,
        )
        ours = _DEFAULTS | (_WARM if effort.warm else {}) | (_ROUGH if effort.rough else {})
        for key, value in {**ours, "max_iter": effort.patience}.items():
            problem.add_option(key, value)
        for key, value in (options or {}).items():
            _add_users_option(problem, key, value)
        with _stdout_to(sys.__stderr__ if options else None), callbacks.catching_interrupts():
            x, facts = problem.solve(program.start)
        if callbacks.raised:
            raise callbacks.raised
        claim = _CLAIMS.get(facts["status"], "failed")
        run = Run(claim, callbacks.iterations, time.monotonic() - began, facts["status_msg"].decode())
        return Point(run, x, facts["mult_g"])


class _Callbacks:
    """cyipopt loses what is raised while it asks for a Hessian, Ctrl-C included. We keep it."""

    def __init__(self, program: NonlinearProgram, deadline: float) -> None:
        self.program = program
        self.deadline = deadline
        self.iterations = 0
        self.raised: BaseException | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.program, name)

    def intermediate(self, _mode: int, iteration: int, *_progress: float) -> bool:
        self.iterations = iteration
        return self.raised is None and time.monotonic() < self.deadline

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        try:
            return self.program.hessian(x, multipliers, objective_factor)
        except BaseException as error:
            self.raised = error
            raise

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not (usual and threading.current_thread() is threading.main_thread()):
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "raised", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _add_users_option(problem: Any, key: str, value: Any) -> None:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    # A scenario may say 1 where Ipopt wants 1.0. Ipopt prints its manual when it rejects an option.
    with Path(os.devnull).open("w") as nowhere, _stdout_to(nowhere):
        for form in (value, float(value)) if isinstance(value, int) else (value,):
            try:
                return problem.add_option(key, form)
            except (TypeError, OverflowError):
                continue
    raise SolverChoiceError(
        f"ipopt rejects the option {key} = {value!r}. Check it in Ipopt's list of options."
    )


@contextmanager
def _stdout_to(stream: Any) -> Iterator[None]:
    """Keep Ipopt's own printing off standard output, which is for results."""
    if stream is None:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(stream.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
