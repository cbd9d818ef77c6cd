"""Constraints on a prevention problem. They reach the model by the same route as a user's own."""

from collections.abc import Iterable
from typing import Any

from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.table import NonNegative, Number


class FrequencyCap(Constraint):
    """The claim rate is brought down to this: λ(p) ≤ at_most."""

    problem = "prevention"
    kind = "frequency"

    at_most: NonNegative

    def rows(self, program: Any) -> Iterable[Any]:
        yield program.model.frequency <= self.at_most


class LeastDrift(Constraint):
    """The surplus is expected to grow at least this fast: c − p − λ(p)·μ ≥ at_least."""

    problem = "prevention"
    kind = "drift"

    at_least: Number

    def rows(self, program: Any) -> Iterable[Any]:
        yield program.model.drift >= self.at_least


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    return constraints_for("prevention", given)
