"""Which levels of which levers, at each surplus, make ruin least likely?"""

from typing import Annotated, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from ruinopt.models import limits
from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.contracts.investment import Investment
from ruinopt.models.contracts.keys import BookKeys
from ruinopt.models.contracts.stop_loss import StopLoss
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.ruin.constraints import OnLevel
from ruinopt.models.table import NonNegative, Points, Positive, Share, one_of, plain_key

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
    horizon: NonNegative | None = None
    period: Positive | None = None
    stop_loss: StopLoss | None = None
    investment: Investment | None = None
    constraints: Annotated[
        tuple[Constraint, ...], PlainValidator(lambda given: constraints_for("ruin", given))
    ] = ()

    @property
    def method(self) -> str:
        return plain_key(self.settings.method or "nlp").replace("_", "-")

    @property
    def diffuses(self) -> bool:
        """Whether the surplus has a Brownian term."""
        return self.investment is not None or self.portfolio.volatility > 0

    @property
    def most_free_in_a_line(self) -> int:
        """The cost of a row grows as a power of this number of free levels, and only adds up over lines."""
        return max(len(line.axes) for line in self.book.lines)

    @model_validator(mode="after")
    def _has_an_equation(self) -> Self:
        timed = "period" if self.period is not None else "horizon" if self.horizon is not None else ""
        if self.diffuses and timed:
            reason = f"cannot go with a `{timed}`: a Brownian term is solved for all time only. Remove one."
            raise InputError(reason, "investment" if self.investment else "portfolio.volatility")
        if self.period is None and (keys := self.keys_of_a_period()):
            raise InputError(
                "applies to the claims of a period together. Add `period`, or remove it.", keys[0]
            )
        return self

    @model_validator(mode="after")
    def _can_be_posed(self) -> Self:
        spans = self.book.ranges
        for place, constraint in enumerate(self.constraints):
            if isinstance(constraint, OnLevel) and not constraint.level_among(spans):
                remedy = suggest(constraint.lever, spans) if spans else "Add that table."
                reason = f"the scenario has no [{constraint.lever}]. {remedy}"
                raise InputError(reason, f"constraints.{place}.lever")
        if self.method not in METHODS:
            raise InputError(f"cannot be {self.method!r}. {suggest(self.method, METHODS)}", "solve.method")
        free = self.most_free_in_a_line
        most = max(limits.DENSE_CELLS >> (free - 1), 250) if free else limits.FIXED_CELLS
        if (self.settings.cells or 0) > most:
            reason = f"is above the limit of {most:,} here. Lower it, or leave it out."
            raise InputError(reason, "solve.cells")
        return self
