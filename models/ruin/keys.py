"""Which levels of which levers, at each surplus, make ruin least likely?"""

from typing import Annotated, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from ruinopt.models import limits
from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.contracts.keys import BookKeys
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.ruin.constraints import OnLevel
from ruinopt.models.table import NonNegative, Points, Share, one_of, plain_key

METHODS = ("nlp", "nlp-full", "lp", "march")


class RuinKeys(BookKeys):
    """The keys of a `problem = "ruin"` scenario, and their checks."""

    name: ClassVar[str] = "ruin"
    reserved: ClassVar[tuple[str, ...]] = (
        *("cells", "lower_edge", "upper_edge", "ceded_premium", "profit", "mass", "equations", "dual"),
        *("ruin", "ruin_bound", "ruin_without", "ruin_factor", "auxiliary_objective", "scaling_factor"),
    )

    surplus: Points | None = None
    target_ruin: Annotated[Share, Field(ge=1e-10)] | None = None
    objective: Annotated[str, one_of("ruin", "profit")] = "ruin"
    objective_surplus: NonNegative | None = None
    constraints: Annotated[
        tuple[Constraint, ...], PlainValidator(lambda given: constraints_for("ruin", given))
    ] = ()

    @property
    def method(self) -> str:
        return plain_key(self.settings.method or "nlp").replace("_", "-")

    @model_validator(mode="after")
    def _can_be_posed(self) -> Self:
        spans = self.book.ranges
        for place, constraint in enumerate(self.constraints):
            if isinstance(constraint, OnLevel) and constraint.lever not in spans:
                remedy = suggest(constraint.lever, spans) if spans else "Add that table."
                reason = f"the scenario has no [{constraint.lever}]. {remedy}"
                raise InputError(reason, f"constraints.{place}.lever")
        if self.method not in METHODS:
            raise InputError(f"cannot be {self.method!r}. {suggest(self.method, METHODS)}", "solve.method")
        free = sum(not span.fixed for span in spans.values())
        most = limits.DENSE_CELLS // 2 ** (free - 1) if free else limits.FIXED_CELLS
        if (self.settings.cells or 0) > most:
            reason = f"is above the limit of {most:,} here. Lower it, or leave it out."
            raise InputError(reason, "solve.cells")
        return self
