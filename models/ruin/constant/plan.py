"""What is settled before a search for a constant treaty, and what the search hands back."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.policy import CONSTANT_TOLERANCE
from ruinopt.models.results.result import Price, SolverFacts, Status
from ruinopt.models.ruin.constant.figures import Score, Treaty, Wanted
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.specification import surpluses
from ruinopt.models.watch import checkpoint

_ROUGH = 1e-4  # the tolerance of ψ that is enough to rank treaties
_FEW = 64  # treaties: under a horizon or a period, up to this many are all evaluated in full
_CLOSE = 0.02  # a rough score this near the best, relatively, or this near to obeying the rows, is redone


@dataclass
class Found:
    """The best treaty. `compared` has that of each combination of choices, with figures and feasibility."""

    status: Status
    treaty: Treaty
    wanted: Wanted
    facts: SolverFacts
    compared: list[tuple[Treaty, Wanted, bool]]
    prices: list[Price] = field(default_factory=list)
    objective: float | None = None
    remaining: float = 0.0  # the relative gain that may be left
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """What a search for a constant treaty reports, and how accurately it evaluates each candidate."""

    measure: Measure
    surplus: Array  # those in the result
    objective_surplus: float
    began: float = field(default_factory=time.perf_counter)

    @classmethod
    def of(cls, measure: Measure) -> "Plan":
        """Surpluses that are left out are chosen for the levels at which the levers do least."""
        book = measure.problem.book
        neutral = {name: np.array(axis.neutral) for name, axis in book.axes.items()}
        return cls(measure, *surpluses(measure.problem, measure.curve(book, neutral, measure.tolerance)))

    @property
    def problem(self) -> RuinKeys:
        return self.measure.problem

    @property
    def tolerance(self) -> float:
        return min(self.measure.tolerance, CONSTANT_TOLERANCE if self.measure.ultimate else 1.0)

    @property
    def rough_tolerance(self) -> float:
        return max(self.tolerance, min(_ROUGH, _CLOSE * (self.problem.target_ruin or 1.0)))

    def reported(self, watched: Sequence[float]) -> Wanted:
        """All that the result will ask of the answer's curve."""
        points = sorted({*self.surplus.tolist(), self.objective_surplus, *watched})
        return Wanted(tuple(points), bool(self.problem.target_ruin), self.tolerance)

    def listed(self, watched: Sequence[float], count: int) -> Wanted:
        """What is asked of each of so many alternatives.

        Over all time a small ψ keeps its relative accuracy at any tolerance, and so does the capital.
        """
        rough = self.measure.ultimate or count > _FEW
        points = tuple(sorted({self.objective_surplus, *watched}))
        return Wanted(
            points, bool(self.problem.target_ruin), self.rough_tolerance if rough else self.tolerance
        )

    def among(
        self, treaties: Sequence[Treaty], score: Callable[[Treaty, Wanted], Score], watched: Sequence[float]
    ) -> Found | None:
        """The best of a list, or None if none obeys the rows. Those near the best are evaluated again."""
        checkpoint(f"Comparing {len(treaties):,} treaties")
        first, wanted = self.listed(watched, len(treaties)), self.reported(watched)
        scores, used = [score(each, first) for each in treaties], [first] * len(treaties)
        hopeful = [place for place, each in enumerate(scores) if each.violation <= _CLOSE]
        least = np.inf
        for place in sorted(hopeful, key=lambda place: scores[place].objective):
            if scores[place].objective > least + _CLOSE * abs(least):
                break
            scores[place], used[place] = score(treaties[place], wanted), wanted
            least = least if scores[place].violation else min(least, scores[place].objective)
        best = min(range(len(treaties)), key=scores.__getitem__)
        if scores[best].violation:
            return None
        compared = list(zip(treaties, used, (not each.violation for each in scores), strict=True))
        facts = SolverFacts("numpy", np.__version__, variables=len(treaties))
        return Found("optimal", treaties[best], wanted, facts, compared)
