"""How much of each claim should the insurer pay? After Golubin and Gridin (2010)."""

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
from pydantic import PlainValidator, model_validator

from ruinopt.models import limits
from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.contracts.portfolio import Portfolio, SharedPortfolio
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.frequency import CountedPortfolio
from ruinopt.models.problem import Problem
from ruinopt.models.risk_bearing import constraints as kinds
from ruinopt.models.risk_bearing.grid import Grid, is_discrete, make_grid
from ruinopt.models.table import Points, Positive, one_of, plain_key
from ruinopt.models.words import figure

METHODS = ("convex", "dinkelbach")
TOLERANCE = 1e-5  # of the objective, relative
_LISTED_ATOMS = 12  # a law with no more values than fit a short table is reported at each of them
_REPORTED_TAILS = (0.9, 0.75, 0.5, 0.25, 0.1, 0.05, 0.01, 0.001)  # any other, at these values of P(Y > y)

_GOALS = {
    "variation": "the least variance of the surplus over its mean, in the long run",
    "utility": "the largest mean less {weight} times the variance of the surplus, per unit of time",
    "variance": "the least variance of the surplus, per expected claim",
}


class RiskBearingKeys(Problem):
    """The description of a risk-bearing problem, and its checks. It knows no way to solve it."""

    name: ClassVar[str] = kinds.PROBLEM

    portfolio: CountedPortfolio
    objective: Annotated[str, one_of(*_GOALS)] = "variation"
    variance_weight: Positive | None = None
    deviation: Positive | None = None
    losses: Points | None = None
    constraints: Annotated[
        tuple[Constraint, ...], PlainValidator(lambda given: constraints_for(kinds.PROBLEM, given))
    ] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.portfolio.loading is None:
            raise InputError(
                "follows the contract here, so it cannot be fixed. Give `loading`.", "portfolio.premium"
            )
        if self.portfolio.loading <= 0 and self.objective != "variance":
            raise InputError(
                f"must be above zero for {self.objective}, or cover earns nothing.", "portfolio.loading"
            )
        for key in (*SharedPortfolio.known_keys(), "expenses"):
            if getattr(self.portfolio, key):
                raise InputError("has no part in risk bearing. Remove it.", f"portfolio.{key}")
        if type(self.portfolio).premium_for is not Portfolio.premium_for:
            reason = "has a `premium_for` of its own, but risk bearing prices by `loading` alone. Drop it."
            raise InputError(reason, "portfolio")
        if self.objective == "utility" and self.variance_weight is None:
            raise InputError(
                "is missing. Utility is the mean less this times the variance.", "variance_weight"
            )
        if self.losses and min(self.losses) < 0:
            raise InputError(f"cannot be negative, and one is {min(self.losses):g}.", "losses")
        self._check_settings()
        self.check_tail(self.constraints)
        return self

    def _check_settings(self) -> None:
        method, cells = self.settings.method, self.settings.cells
        if method is not None and plain_key(method) not in METHODS:
            raise InputError(
                f"{method!r} does not apply to risk bearing. {suggest(method, METHODS)}", "solve.method"
            )
        if plain_key(method) == "dinkelbach" and self.objective != "variation":
            raise InputError(
                f"'dinkelbach' is for a ratio, and {self.objective} is none. Use 'convex'.", "solve.method"
            )
        if cells and cells > limits.STATIC_CELLS:
            raise InputError(f"is above the limit of {limits.STATIC_CELLS:,}. Use fewer.", "solve.cells")

    def check_tail(self, constraints: Iterable[Constraint]) -> None:
        """Refuse where E I² is infinite for every contract allowed: a grid would still give a number."""
        law = self.claims
        if law.second_moment < math.inf:
            return
        for each in constraints:
            if not isinstance(each, kinds.Cap) or type(each) not in kinds.SHIPPED or each.at_most < 0:
                continue
            on_average = isinstance(each, kinds.MeanRetained | kinds.RetainedCvar)
            if isinstance(each, kinds.MaxRetained | kinds.RetainedVariance) or (
                on_average and (each.at_most == 0 or law.mean == math.inf)
            ):
                raise InputError(
                    f"the claims have an infinite {'mean' if law.mean == math.inf else 'variance'}, and "
                    f"{each.label!r} passes their tail to the insurer, so every contract allowed has an "
                    "infinite variance and none is best. Use a lighter tail, or drop that constraint.",
                    law.tail_key,
                )

    @property
    def loading(self) -> float:
        return cast(float, self.portfolio.loading)

    def score(self, mean: Any, second_moment: Any) -> Any:
        """The objective from E I and E I²: λ·(α·E I − θ·E I²), E I² / (α·E I) or E I².

        No cover has a variation of 0, its infimum.
        """
        if self.objective == "utility":
            return self.portfolio.frequency * (self.loading * mean - self.variance_weight * second_moment)
        if self.objective == "variation":
            return second_moment / (self.loading * mean) if mean > 0 else 0.0
        return second_moment

    def reported_losses(self) -> list[float]:
        """The `losses` given, or else each value of a small discrete law, or round quantiles."""
        if self.losses:
            return list(self.losses)
        values, _ = self.claims.atoms()
        if len(values) <= _LISTED_ATOMS and is_discrete(self.claims):
            return list(values.tolist())
        quantiles = self.claims.exceeded(np.array(_REPORTED_TAILS))
        return sorted({float(f"{quantile:.2g}") for quantile in quantiles})

    def goal(self) -> str:
        return f"{self.objective}, {_GOALS[self.objective].format(weight=self.variance_weight)}"

    def describe(self) -> dict[str, str]:
        described = {
            **super().describe(),
            "Portfolio": f"frequency {figure(self.portfolio.frequency, 6)}, loading {100 * self.loading:g}%",
            "Objective": self.goal(),
        }
        if self.constraints:
            described["Constraints"] = "; ".join(map(kinds.in_words, self.constraints))
        return described

    def grid(self, cells: int, edges: Sequence[float] = ()) -> Grid:
        """A grid with an edge wherever a constraint names a loss, as far out as the inputs can matter."""
        law, landmarks, reach = self.claims, [], 0.0
        for each in self.constraints:
            if isinstance(each, kinds.MaxRetained | kinds.Cover):
                landmarks.append(each.at_most)
            elif isinstance(each, kinds.MeanRetained):
                reach = max(reach, self._retention_for(each.at_most))
            elif isinstance(each, kinds.RetainedCvar):
                landmarks.append(float(law.exceeded(1 - each.level)))
                reach = max(reach, self._retention_for(each.at_most * (1 - each.level)))
        if self.objective == "utility" and self.variance_weight:
            reach = max(reach, self.loading / self.variance_weight)
        return make_grid(law, cells, [*landmarks, *edges], max([reach, *landmarks]))

    def _retention_for(self, mean_excess: float) -> float:
        """The d with E (Y − d)₊ ≤ `mean_excess`, to within a factor of ten in P(Y > d)."""
        ladder = self.claims.exceeded(np.logspace(0, -24, 25))
        enough = self.claims.stop_loss(ladder) <= mean_excess
        return float(ladder[np.argmax(enough)] if enough.any() else ladder[-1]) if mean_excess > 0 else 0.0
