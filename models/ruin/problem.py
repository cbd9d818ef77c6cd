"""Which levels of which levers, at each surplus, make ruin least likely?"""

import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, cast

from pydantic import Field, PlainValidator, model_validator

from ruinopt.models import limits
from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.contracts.levers import NEUTRAL, Deductible, ExcessOfLoss, Franchise, Limit, QuotaShare
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.problem import Problem, Settings
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.book import TERMS
from ruinopt.models.ruin.constraints import OnLever
from ruinopt.models.table import NonNegative, Points, Share, one_of, plain_key
from ruinopt.models.words import figure

if TYPE_CHECKING:
    from ruinopt.models.ruin.program import RuinProgram

METHODS = ("nlp", "nlp-full", "lp", "march")


def method_of(settings: Settings) -> str:
    method = plain_key(settings.method or "nlp").replace("_", "-")
    if method not in METHODS:
        raise InputError(f"cannot be {method!r}. {suggest(method, METHODS)}", "solve.method")
    return method


class RuinProblem(Problem):
    """The keys of a `problem = "ruin"` scenario."""

    name: ClassVar[str] = "ruin"

    portfolio: Portfolio
    surplus: Points | None = None
    target_ruin: Annotated[Share, Field(ge=1e-10)] | None = None
    objective: Annotated[str, one_of("ruin", "profit")] = "ruin"
    objective_surplus: NonNegative | None = None
    franchise: Franchise | None = None
    deductible: Deductible | None = None
    limit: Limit | None = None
    excess_of_loss: ExcessOfLoss | None = None
    quota_share: QuotaShare | None = None
    prevention: Prevention | None = None
    constraints: Annotated[
        tuple[Constraint, ...], PlainValidator(lambda given: constraints_for("ruin", given))
    ] = ()

    @property
    def levers(self) -> dict[str, Any]:
        """Those that are present, by the name of their table, in the order in which they act."""
        return {name: lever for name in NEUTRAL if (lever := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _leaves_a_business(self) -> Self:
        for name in TERMS:
            level = self.levers[name].level if name in self.levers else None
            if level and not level.fixed and self.portfolio.loading is None:
                reason = f"cannot price a {name} that changes. Give portfolio.loading instead."
                raise InputError(reason, "portfolio.premium")
            if level and name != "limit" and self.claims.survival(level.high) < 1e-30:
                largest = figure(float(self.claims.exceeded(1e-30)), 6)
                reason = f"reaches above every claim, which leaves no business. Keep it below {largest}."
                raise InputError(reason, f"{name}.amount")
        if math.isinf(self.claims.mean) and not (self.limit and math.isfinite(self.limit.amount.high)):
            reason = (
                "gives claims an infinite mean, so no premium is enough. Change it, or add a finite [limit]."
            )
            raise InputError(reason, self.claims.tail_key)
        if self.claims.exceeded(1e-30) <= 0:
            raise InputError("are almost surely zero, which leaves no business. Check the law.", "claims")
        if self.limit and self.deductible and self.limit.amount.low < 1e-6 * self.deductible.amount.high:
            raise InputError("is lost in rounding beside the deductible. Raise it.", "limit.amount")
        if self.prevention:
            self.prevention.check(self.portfolio.frequency)
        return self

    @model_validator(mode="after")
    def _can_be_posed(self) -> Self:
        for place, constraint in enumerate(self.constraints):
            if isinstance(constraint, OnLever) and constraint.lever not in self.levers:
                reason = f"the scenario has no [{constraint.lever}]. Add that table, or name another lever."
                raise InputError(reason, f"constraints.{place}.lever")
        method_of(self.settings)
        free = sum(lever.level is None or not lever.level.fixed for lever in self.levers.values())
        most = limits.DENSE_CELLS // 2 ** (free - 1) if free else limits.FIXED_CELLS
        if (self.settings.cells or 0) > most:
            raise InputError(
                f"is above the limit of {most:,} here. Lower it, or leave it out.", "solve.cells"
            )
        return self

    def describe(self) -> dict[str, str]:
        portfolio = self.portfolio
        price = f"loading {portfolio.loading:g}" if portfolio.loading is not None else ""
        parts = [
            f"{figure(portfolio.frequency, 6)} claim{'s' * (portfolio.frequency != 1)} per unit of time",
            price or f"premium {figure(portfolio.premium_for(0), 6)}",
            f"interest {portfolio.interest:g}" if portfolio.interest else "no interest",
        ]
        levers = {
            name.replace("_", " ").capitalize(): lever.describe() for name, lever in self.levers.items()
        }
        return {**super().describe(), "Portfolio": ", ".join(parts), **levers}

    def build(self, **settings: Any) -> "RuinProgram":
        return cast("RuinProgram", super().build(**settings))

    def _build(self) -> "RuinProgram":
        from ruinopt.models.ruin.program import RuinProgram

        return RuinProgram(self)

    def _solve(self) -> Result:
        from ruinopt.models.ruin.groundwork import Groundwork
        from ruinopt.models.ruin.methods import solve

        return solve(Groundwork(self))
