"""The checked result of any of the four problems."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ruinopt.models.results.chart import Chart

FORMAT = 1

Status = Literal[
    "optimal",
    "locally_optimal",
    "evaluated",
    "certain_ruin",
    "infeasible",
    "unbounded",
    "inaccurate",
    "limit",
    "failed",
]
ANSWERED = ("optimal", "locally_optimal", "evaluated", "certain_ruin")


@dataclass
class SolverFacts:
    name: str
    version: str
    iterations: int = 0
    seconds: float = 0.0
    variables: int = 0
    constraints: int = 0
    violation: float = 0.0  # the worst row or bound, relative, recomputed from the returned point


@dataclass
class Comparison:
    name: str
    difference: float


@dataclass
class Price:
    """A constraint at the answer. `price` is the gain per unit of relaxation, in the user's units."""

    name: str
    binding: bool
    slack: float
    price: float


@dataclass
class Result:
    """An answer, recomputed from the solver's point. Infinite or undefined numbers are `null` in JSON."""

    problem: str
    status: Status
    method: str | None = None
    solver: SolverFacts | None = None
    values: dict[str, Any] = field(default_factory=dict)
    curve: dict[str, list[float]] = field(default_factory=dict)
    policy: dict[str, list[float]] = field(default_factory=dict)
    policy_edges: list[float] = field(default_factory=list)  # the last level also holds beyond them
    error: float | None = None
    closed_form: Comparison | None = None
    constraints: list[Price] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    message: str | None = None  # why there is no usable answer
    summary: list[str] = field(default_factory=list)  # the answer in words, a sentence each
    claims: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    # Deferred, because a smooth curve costs more than the answer. Must pickle: use functools.partial.
    charts: Callable[[], list[Chart]] | None = field(default=None, repr=False, compare=False)

    @property
    def answered(self) -> bool:
        return self.status in ANSWERED

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        parts = {name: part for name, part in vars(self).items() if name != "charts"}
        return {"format": FORMAT, **_strict(parts)}


def _strict(value: Any) -> Any:
    if isinstance(value, SolverFacts | Comparison | Price):
        value = asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
