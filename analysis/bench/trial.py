"""One timed solve, as the process that makes it sees it."""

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
from ruinopt.models.ipopt_choice import use_ipopt_from
from ruinopt.models.results.result import Result
from ruinopt.models.solving import SOLVERS


@dataclass
class Attempt:
    """A result, or the `fault` (`unfit`, `crashed` or `hung`) that left none."""

    result: Result | None = None
    fault: str = ""
    message: str = ""
    seconds: float | None = None
    cpu_seconds: float | None = None
    megabytes: float | None = None
    claims: list[str] = field(default_factory=list)  # what the solver said of each program it was given
    imported: list[str] = field(default_factory=list)  # the modules that were first needed on the clock


@dataclass
class Trial:
    """Solves a scenario with these `[solve]` keys. `library` is the modelling library that it will need."""

    scenario: Parcel[Scenario]
    settings: dict[str, Any]
    library: str | None = None
    ipopt_source: str | None = None

    def __call__(self, solve: bool = True) -> Attempt:
        """With `solve=False` it only loads the scenario, the library and the solver."""
        scenario, attempt = self.scenario.open(), Attempt()
        if self.ipopt_source:
            use_ipopt_from(self.ipopt_source)
        if self.library:
            import_module(self.library)
        solver = SOLVERS.get(self.settings.get("solver") or "")
        try:
            if solver:
                solver.version()  # imports it
                _record_claims(solver, attempt.claims)
            problem = scenario.problem()
            if not solve:
                return attempt
            known, started, spent = set(sys.modules), time.perf_counter(), time.process_time()
            result = problem.solve(**self.settings)
            attempt.seconds, attempt.cpu_seconds = time.perf_counter() - started, time.process_time() - spent
            attempt.imported = [name for name in list(sys.modules) if name not in known]
            attempt.result, result.charts = result, None
        except InputError as error:
            attempt.fault, attempt.message = "unfit", str(error)
        except (Exception, SystemExit) as error:
            attempt.fault, attempt.message = "crashed", f"{type(error).__name__}: {error}"
        attempt.megabytes = _peak_megabytes()
        return attempt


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
