"""Constraints on a dividends problem."""

from typing import Any

from ruinopt.models.constraint import Constraint
from ruinopt.models.table import NonNegative, Share


class DiscountedRuin(Constraint):
    """E exp(−δτ) ≤ `at_most` from one surplus, where τ is the time of ruin.

    The program's variables are values, so the cap enters by its multiplier, `model.penalty`, and adds no row.
    """

    problem = "dividends"
    kind = "discounted_ruin"
    surplus: NonNegative
    at_most: Share

    def rows(self, program: Any) -> list[Any]:
        return []
