"""The profit, the ruin probabilities and the capital of a constant treaty, each worked out once."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.watch import checkpoint

# "profit", "ceded_premium" and "capital" by name, and ψ by its surplus.
Figures = dict[str | float, float]


@dataclass(frozen=True)
class Treaty:
    """A number for each free level, and the values of any variables of the user's own."""

    levels: dict[str, float]
    own: tuple[tuple[Any, float | None], ...] = ()

    def at(self, levels: dict[str, float]) -> "Treaty":
        return Treaty(self.levels | levels, self.own)

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: np.array(level) for name, level in self.levels.items()}


class Wanted(NamedTuple):
    """The costly figures that are asked for, the tolerance of ψ, and the digits of the capital."""

    surpluses: tuple[float, ...]
    capital: bool
    tolerance: float
    digits: int = 6


class Score(NamedTuple):
    """The lower the better: first the worst relative violation of a row, then the objective to minimise.

    Profit breaks ties, which also leads out of a region where ruin is certain.
    """

    violation: float
    objective: float
    forgone: float


@dataclass
class Evaluator:
    """Works out the figures of treaties under one measure, and remembers them."""

    measure: Measure
    _known: dict[tuple[Any, ...], Figures] = field(default_factory=dict)

    def figures(self, treaty: Treaty, wanted: Wanted) -> Figures:
        key = (frozenset(treaty.levels.items()), wanted)
        if key not in self._known:
            checkpoint()
            accounts = self.measure.accounts(self.measure.problem.book, treaty.arrays)
            self._known[key] = {"profit": accounts.profit, "ceded_premium": accounts.ceded_premium}
            if wanted.surpluses or wanted.capital:
                self._known[key] |= self.curve(treaty, wanted)[1]
        return self._known[key]

    def curve(self, treaty: Treaty, wanted: Wanted) -> tuple[RuinCurve, Figures]:
        """A new curve of the treaty, and the costly figures that are wanted of it.

        A curve refines itself as it is asked, so the same questions in the same order give the same ψ.
        """
        problem, found = self.measure.problem, Figures()
        curve = self.measure.curve(problem.book, treaty.arrays, wanted.tolerance)
        if wanted.capital:
            found["capital"] = (
                curve.capital(problem.target_ruin, wanted.digits) if problem.target_ruin else math.inf
            )
        if wanted.surpluses:
            found |= zip(wanted.surpluses, curve.ruin(wanted.surpluses)[0].tolist(), strict=True)
        return curve, found
