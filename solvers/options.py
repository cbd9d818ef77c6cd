"""What the adapters do alike with a user's options, and with the limits that those set."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from ruinopt.solvers.base import SolverChoiceError
from ruinopt.solvers.nonlinear import Array, Effort, Pattern

Options = Mapping[str, Any]


def plain_options(solver: str, options: Options | None) -> dict[str, Any]:
    """The options with NumPy's scalars as Python's own, which are all that compiled solvers take."""
    plain = {
        key: value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
        for key, value in (options or {}).items()
    }
    for key, value in plain.items():
        if isinstance(value, float) and math.isnan(value):  # it would pass a solver's check of the range
            raise rejection(solver, key, value)
    return plain


def rejection(solver: str, key: str, value: Any, reason: str = "") -> SolverChoiceError:
    """The error for an option. A reason that is only an error code is left out."""
    why = f" ({reason.rstrip('.:')})" if " " in reason else ""
    return SolverChoiceError(
        f"{solver} rejects the option {key} = {value!r:.60}{why}. Check it in {solver}'s list of options."
    )


def refuse_faulty_option(solver: str, options: Options, fault: Callable[[Options], str | None]) -> None:
    """After a failed run, raise for an option with which the solver fails on a trivial program too.

    `fault` solves that program, and says what went wrong. Options may need each other, so the one blamed is
    the first without which the rest work, or else the first that fails by itself.
    """
    if not options or not (reason := fault(options)) or fault({}):
        return
    for key, value in options.items():
        if not fault({other: options[other] for other in options if other != key}):
            raise rejection(solver, key, value, reason)
    for key, value in options.items():
        if reason := fault({key: value}):
            raise rejection(solver, key, value, reason)


def ran_out(solver: str, of: Literal["time", "iterations"]) -> str:
    """The message of a run whose status is "limit"."""
    return f"{solver} ran out of {of}."


class TrivialProgram:
    """Minimise x² with 0 ≤ x ≤ 3 and the row x ≥ 1: a `NonlinearProgram` on which to try options."""

    def __init__(self) -> None:
        self.start, self.lower, self.upper = np.array([2.0]), np.array([0.0]), np.array([3.0])
        self.row_lower, self.row_upper = np.array([1.0]), np.array([np.inf])
        self.effort = Effort()

    def objective(self, x: Array) -> float:
        return float(x @ x)

    def gradient(self, x: Array) -> Array:
        return 2 * x

    def constraints(self, x: Array) -> Array:
        return x

    def jacobianstructure(self) -> Pattern:
        return np.zeros(1, np.intp), np.zeros(1, np.intp)

    def jacobian(self, x: Array) -> Array:
        return np.ones(1)

    hessianstructure = jacobianstructure

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        return np.array([2 * objective_factor])
