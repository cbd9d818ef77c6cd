"""Limits on the contract. Each is written on the program's named variables, as a user's own would be."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import field_validator

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.table import Number, Share
from ruinopt.models.words import figure

if TYPE_CHECKING:
    from ruinopt.models.risk_bearing.quantities import Quantities

PROBLEM = "risk-bearing"


class Cap(Constraint):
    """A quantity that cannot be negative, held to `at_most`. A negative cap is infeasible, not bad input."""

    problem = PROBLEM
    subject: ClassVar[str]

    at_most: Number

    def quantity(self, program: "Quantities") -> Any:
        raise NotImplementedError

    def rows(self, program: "Quantities") -> Iterable[Any]:
        return [self.quantity(program) <= self.at_most]

    def describe(self) -> str:
        return f"{self.subject} is at most {figure(self.at_most, 6)}"


class MeanRetained(Cap):
    """The insured keeps at most this much of a claim, on average."""

    kind = "mean_retained"
    subject = "the mean retained loss"

    def quantity(self, program: "Quantities") -> Any:
        return program.mean_retained


class MaxRetained(Cap):
    """The insured keeps at most this much of any claim."""

    kind = "max_retained"
    subject = "every retained loss"

    def quantity(self, program: "Quantities") -> Any:
        return program.retained


class Cover(Cap):
    """The insurer pays at most this much on any claim."""

    kind = "cover"
    subject = "every indemnity"

    def quantity(self, program: "Quantities") -> Any:
        return program.indemnity


class PremiumBudget(Cap):
    """The premium per expected claim, (1 + loading) · E I, is at most this."""

    kind = "premium"
    subject = "the premium per expected claim"

    def quantity(self, program: "Quantities") -> Any:
        return program.premium


class RetainedVariance(Cap):
    """The variance of what the insured keeps of a claim is at most this."""

    kind = "retained_variance"
    subject = "the variance of the retained loss"

    def quantity(self, program: "Quantities") -> Any:
        return program.variance(program.retained)

    def rows(self, program: "Quantities") -> Iterable[Any]:
        if self.at_most == 0:  # a cone with no interior defeats solvers
            return [program.retained == program.mean_retained]
        return super().rows(program)


class RetainedCvar(Cap):
    """The mean of the worst 1 − `level` of retained losses is at most this."""

    kind = "retained_cvar"

    level: Share

    @field_validator("level")
    @classmethod
    def _below_one(cls, level: float) -> float:
        if level > 1 - 1e-12:
            raise InputError("must be below 1. To cap every retained loss, use max_retained.")
        return level

    def quantity(self, program: "Quantities") -> Any:
        return program.cvar(program.retained, self.level)

    def describe(self) -> str:
        return f"the CVaR at {100 * self.level:g}% of the retained loss is at most {figure(self.at_most, 6)}"


class NoSabotage(Constraint):
    """Neither party gains from a larger loss: the indemnity rises, and no faster than the loss."""

    problem = PROBLEM
    kind = "no_sabotage"

    def rows(self, program: "Quantities") -> Iterable[Any]:
        if len(program.loss) == 1:
            return []
        slope = (program.indemnity[1:] - program.indemnity[:-1]) / np.diff(program.loss)
        return [slope >= 0, slope <= 1]

    def describe(self) -> str:
        return "the indemnity and the retained loss both rise with the loss"


# Only these exact classes are understood beyond their rows: a subclass may have changed them.
SHIPPED = (MeanRetained, MaxRetained, Cover, PremiumBudget, RetainedVariance, RetainedCvar, NoSabotage)


def in_words(constraint: Constraint) -> str:
    if isinstance(constraint, Cap | NoSabotage) and type(constraint) in SHIPPED:
        return f"{constraint.label}: {constraint.describe()}"
    keys = ", ".join(f"{key} = {value}" for key, value in constraint if key != "name")
    return f"{constraint.label}: {keys}" if keys else constraint.label


def tightest(constraints: Iterable[Constraint], *kinds: type[Cap]) -> float:
    """The least `at_most` among constraints of these kinds, and infinity if there is none."""
    caps = [each.at_most for each in constraints if isinstance(each, Cap) and type(each) in kinds]
    return min(caps, default=math.inf)


def most_retained(constraints: Iterable[Constraint]) -> float:
    """The most that the insured can be left with. A mean or a CVaR of zero leaves nothing."""
    listed = list(constraints)
    return 0.0 if tightest(listed, MeanRetained, RetainedCvar) == 0 else tightest(listed, MaxRetained)
