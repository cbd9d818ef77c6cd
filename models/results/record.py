"""What a result holds, as plain data."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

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
    """What a solver was given, and what it did."""

    name: str
    version: str
    iterations: int = 0
    seconds: float = 0.0
    variables: int = 0
    constraints: int = 0
    violation: float = 0.0  # the worst row or bound, relative, recomputed from the returned point
    start: str | None = None  # where the starting point came from, such as "march" or "cold"
    source: str | None = None  # whose point is returned: the solver's, or the start if that is better
    gain: float | None = None  # how much the solver improved the objective from there
    stationarity: float | None = None  # our own measure of the optimality conditions; 0 at an optimum


@dataclass
class Comparison:
    """A closed form, and the largest difference of the answer from it."""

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
class Record:
    """The fields of a result, which are also the keys of its JSON."""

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
    _: KW_ONLY
    policies: list[dict[str, list[float]]] = field(default_factory=list)  # a `policy` for each period
    covers: list[dict[str, Any]] = field(default_factory=list)  # those of a constant treaty, bought or not
    alternatives: list[dict[str, Any]] = field(default_factory=list)  # the treaties that were compared
    bands: list[float] = field(default_factory=list)  # the edges b₀, a₁, b₁, … of a dividend policy
    report: dict[str, str] = field(default_factory=dict)  # the title and the units, as far as given
