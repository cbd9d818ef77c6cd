"""One timed solve, in a process of its own."""

import re
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from ruinopt.analysis.batch.parcel import Parcel
from ruinopt.inputs.scenario import Scenario
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.solving import SOLVERS


@dataclass
class Measured:
    """A result, or the `fault` (`unfit`, `crashed` or `hung`) that left none."""

    result: Result | None = None
    fault: str = ""
    message: str = ""
    seconds: float | None = None
    megabytes: float | None = None
    claims: list[str] = field(default_factory=list)  # what the solver said of each of its attempts


@dataclass
class Measure:
    """Solves a scenario under given settings. With `solve=False` it only imports what the solver needs."""

    scenario: Parcel[Scenario]

    def __call__(self, settings: dict[str, Any], solve: bool = True) -> Measured:
        scenario = self.scenario.open()
        measured = Measured()
        if solver := SOLVERS.get(settings.get("solver") or ""):
            _record_claims(solver, measured.claims)
            import_module("pyomo.environ" if "nonlinear" in solver.kinds else "cvxpy")
        if not solve:
            return measured
        try:
            problem = scenario.problem()
            started = time.perf_counter()
            result = problem.solve(**settings)
            measured.seconds = time.perf_counter() - started
            measured.result, result.charts = result, None
        except InputError as error:
            measured.fault, measured.message = "unfit", str(error)
        except (Exception, SystemExit) as error:
            measured.fault, measured.message = "crashed", f"{type(error).__name__}: {error}"
        measured.megabytes = _peak_megabytes()
        return measured


def _record_claims(solver: Any, claims: list[str]) -> None:
    """A result gives our status. To catch a false claim we need the solver's own word too."""

    def solve(*arguments: Any, **keywords: Any) -> Any:
        answer = type(solver).solve(solver, *arguments, **keywords)
        claims.append(getattr(answer, "run", answer).claim)
        return answer

    solver.solve = solve


def _peak_megabytes() -> float | None:
    # On Linux getrusage would count the memory of the parent, which a child inherits as its peak.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) / 1024
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
