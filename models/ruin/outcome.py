"""What a method hands over to be reported."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.policy import Policy
from ruinopt.models.results.chart import Chart
from ruinopt.models.results.result import Comparison, Price, SolverFacts, Status
from ruinopt.solvers.base import Run


class NoAnswer(Exception):
    """Ends a solve with this status and message, and no policy."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


def gave_up(solver: str, run: Run) -> NoAnswer:
    """The `NoAnswer` for a run that ended at no point that passes our check."""
    if run.claim == "limit":
        return NoAnswer("limit", f"{run.message} Allow more in solve.options.")
    status: Status = "inaccurate" if run.claim in ("optimal", "inaccurate") else "failed"
    return NoAnswer(status, f"{solver} found no policy that passes our check. It said: {run.message}")


@dataclass
class Outcome:
    """A policy with its ψ, as a method found it. `report` makes the result from it."""

    status: Status
    policy: Policy
    curve: RuinCurve
    facts: SolverFacts
    loss: float = 0.0  # how much better another policy might do
    bound: RuinCurve | None = None  # the optimum without the rows that link cells, if they changed the answer
    narrowed: bool = False  # whether some rule of a single cell binds
    held_constant: bool = False  # whether free levels were searched among constant treaties only
    objective: float | None = None
    prices: list[Price] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # What a `Measure` or a method has to add to the result.
    values: dict[str, Any] = field(default_factory=dict)
    sentences: list[str] = field(default_factory=list)
    closed_form: Comparison | None = None
    charts: list[Callable[[], list[Chart]]] = field(default_factory=list)  # must pickle
    alternatives: list[dict[str, Any]] = field(default_factory=list)
    policies: list[Policy] = field(default_factory=list)  # one a period, if they are renewed
