"""Constraints on a dividends problem."""

from typing import Any

from pydantic import field_validator

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.table import NonNegative, Share


class DiscountedRuin(Constraint):
    """E exp(−δτ) ≤ `at_most` from one surplus, where τ is the time of ruin.

    The program's variables are values, so the cap enters by its multiplier, `model.penalty`, and adds no row.
    """

    problem = "dividends"
    kind = "discounted_ruin"
    surplus: NonNegative
    at_most: Share

    @field_validator("at_most")
    @classmethod
    def _above_zero(cls, at_most: float) -> float:
        if at_most == 0:
            raise InputError("must be above 0. To rule out ruin, remove the cap and set injections.forced.")
        return at_most

    def rows(self, program: Any) -> list[Any]:
        return []
