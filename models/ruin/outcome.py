"""What a method hands over to be reported."""

from dataclasses import dataclass, field

from ruinopt.models.results.result import Price, SolverFacts, Status
from ruinopt.models.ruin.curve import RuinCurve
from ruinopt.models.ruin.policy import Policy


class NoAnswer(Exception):
    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


@dataclass
class Outcome:
    status: Status
    policy: Policy
    curve: RuinCurve
    facts: SolverFacts
    loss: float = 0.0  # how much better another policy might do
    bound: RuinCurve | None = None  # the optimum without linking constraints, if they changed the answer
    objective: float | None = None
    prices: list[Price] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
