"""What every solver adapter promises."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

Kind = Literal["linear", "quadratic", "conic", "nonlinear"]

# The solver's own word, which callers check and never trust. "inaccurate" covers "acceptable" exits.
Claim = Literal["optimal", "inaccurate", "infeasible", "unbounded", "limit", "failed"]


class SolverChoiceError(ValueError):
    """The solver is unknown, absent, unfit for the program, or was given an option it rejects."""


class UnsupportedModel(ValueError):
    """The model holds something that no solver here can obey. The message names it, and a remedy."""


@dataclass
class Run:
    """What a solver says of one attempt."""

    claim: Claim
    iterations: int = 0
    seconds: float = 0.0
    message: str = ""


class Solver(ABC):
    """A generic solver, for the `kinds` of program that it lists."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]]
    remedy: ClassVar[str] = "Install it, or choose another solver."

    @abstractmethod
    def version(self) -> str | None:
        """The solver's version, or None where it is not installed."""
