"""Constraints on a premium problem. They reach the model by the same route as a user's own."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.table import NonNegative, Share


class MarketShare(Constraint):
    """At least this share of all the customers buy."""

    problem = "premium"
    kind = "market_share"

    at_least: Share

    def rows(self, program: Any) -> Iterable[Any]:
        yield program.model.share >= self.at_least


class PremiumCap(Constraint):
    """No customer pays more than this per unit of time."""

    problem = "premium"
    kind = "premium"

    at_most: NonNegative

    def rows(self, program: Any) -> Iterable[Any]:
        for offer in program.model.offers.values():
            yield offer.premium <= self.at_most


@dataclass(frozen=True)
class Limits:
    """The tightest constraint of each shipped kind, as the scan, the closed forms and CVXPY take them."""

    least_share: float = 0.0
    cap: float = math.inf

    @classmethod
    def of(cls, constraints: Sequence[Constraint]) -> Self:
        """A subclass may have other rows than its parent, so it does not count."""
        return cls(
            max((each.at_least for each in constraints if type(each) is MarketShare), default=0.0),
            min((each.at_most for each in constraints if type(each) is PremiumCap), default=math.inf),
        )


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    return constraints_for("premium", given)
