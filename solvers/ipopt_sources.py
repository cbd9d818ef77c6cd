"""The two packages that Ipopt may come from, and the choice between them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata
from typing import Any

from ruinopt.solvers.base import SolverChoiceError
from ruinopt.solvers.ipopt_library import LibraryProblem, casadi_library, ipopt_version
from ruinopt.solvers.nonlinear import NonlinearProgram

CHOICE = "RUINOPT_IPOPT"  # an environment variable, so that the processes of a sweep or benchmark inherit it


@dataclass(frozen=True)
class Source:
    """An installed Ipopt."""

    package: str  # its name and version
    ipopt_version: tuple[int, ...]
    problem: Callable[[NonlinearProgram, Any], Any]  # (program, callbacks) -> a `cyipopt.Problem` or its like

    @property
    def version(self) -> str:
        return f"{'.'.join(map(str, self.ipopt_version))} ({self.package})"


def _cyipopt() -> Source | None:
    try:
        import cyipopt
    except ImportError:
        return None

    def problem(program: NonlinearProgram, callbacks: Any) -> Any:
        sizes = len(program.start), len(program.row_lower)
        bounds = program.lower, program.upper, program.row_lower, program.row_upper
        return cyipopt.Problem(*sizes, callbacks, *bounds)

    package = f"cyipopt {cyipopt.__version__}"
    return Source(package, cyipopt.IPOPT_VERSION, problem)


def _casadi() -> Source | None:
    library = casadi_library()
    if library is None:
        return None
    package = f"casadi {_casadi_version()}"
    return Source(package, ipopt_version(library), partial(LibraryProblem, library))


@cache
def _casadi_version() -> str:
    return metadata.version("casadi")


SOURCES = {"cyipopt": _cyipopt, "casadi": _casadi}  # in order of preference


def chosen_source() -> Source | None:
    """The source that the environment names, or else the first that is installed."""
    name = os.environ.get(CHOICE, "").strip().lower()
    if not name:
        return next(filter(None, (find() for find in SOURCES.values())), None)
    if name not in SOURCES:
        raise SolverChoiceError(f"{CHOICE} is {name!r}. Set it to {' or '.join(SOURCES)}, or unset it.")
    if source := SOURCES[name]():
        return source
    raise SolverChoiceError(
        f"{CHOICE} asks for the Ipopt of {name}, which is not installed. Install it, or unset {CHOICE}."
    )
