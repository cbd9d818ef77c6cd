"""Which levels of which levers, at each surplus, make ruin least likely?"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from ruinopt.models import limits
from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.contracts.investment import Investment
from ruinopt.models.contracts.keys import BookKeys
from ruinopt.models.contracts.stop_loss import StopLoss
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.ruin.constraints import Constant, Monotone, OnLevel, Slope, Tiers
from ruinopt.models.table import NonNegative, Points, Positive, Share, one_of, plain_key

METHODS = ("nlp", "nlp-full", "lp", "march")


class RuinKeys(BookKeys):
    """The keys of a `problem = "ruin"` scenario, and their checks."""

    name: ClassVar[str] = "ruin"
    gives_intervals: ClassVar[bool] = True
    reserved: ClassVar[tuple[str, ...]] = (
        *("cells", "lower_edge", "upper_edge", "ceded_premium", "profit", "mass", "equations", "dual"),
        *("ruin", "ruin_bound", "ruin_without", "ruin_factor", "auxiliary_objective", "scaling_factor"),
        *("capital", "figures", "ruin_gross", "ruin_low", "ruin_high"),
    )

    surplus: Points | None = None
    target_ruin: Annotated[Share, Field(ge=1e-10)] | None = None
    objective: Annotated[str, one_of("ruin", "profit", "capital", "economic_profit")] = "ruin"
    cost_of_capital: NonNegative | None = None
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
        return max(min(len(self.book.axes), 1), *(len(line.axes) for line in self.book.lines))

    @property
    def sense(self) -> int:
        """1 if the objective is minimised, and −1 if it is maximised."""
        return -1 if self.objective in ("profit", "economic_profit") else 1

    def objective_of(self, figures: Mapping[Any, Any], surplus: float) -> Any:
        """From the "profit", the "capital" and ψ at `surplus`, which may be numbers or Pyomo variables."""
        if self.objective != "economic_profit":
            return figures[surplus if self.objective == "ruin" else self.objective]
        return figures["profit"] - (self.cost_of_capital * figures["capital"] if self.cost_of_capital else 0)

    @property
    def levels_may_vary(self) -> bool:
        """With the surplus, unless a constraint holds them."""
        if self.objective == "economic_profit":
            return False
        return self.period is not None or (self.horizon is None and self.objective != "profit")

    @property
    def held_constant(self) -> set[str]:
        """The names of the levels that a constraint holds the same at each surplus."""
        return {
            name for each in self.constraints if type(each) is Constant for name in each.levels_in(self.book)
        }

    @property
    def all_constant(self) -> bool:
        """Whether every free level is the same at each surplus, by a constraint or by the question asked."""
        return not self.levels_may_vary or self.held_constant >= set(self.book.axes)

    @property
    def rows_for_a_constant(self) -> list[Constraint]:
        """The constraints that constant levels could break."""
        return [each for each in self.constraints if type(each) not in (Constant, Monotone, Slope, Tiers)]

    def with_constraints(self, constraints: Sequence[Constraint]) -> Self:
        """The problem on which advice is checked."""
        return self.replace(constraints=list(constraints), uncertainty=None)

    def describe(self) -> dict[str, str]:
        horizon = "all time" if self.horizon is None else self.report.span(self.horizon)
        renewed = "" if self.period is None else f", in periods of {self.report.span(self.period)}"
        return {**super().describe(), "Horizon": horizon + renewed}

    @model_validator(mode="after")
    def _has_what_its_objective_needs(self) -> Self:
        if self.objective in ("capital", "economic_profit") and not self.target_ruin:
            reason = f'is missing, and `objective = "{self.objective}"` needs it. Add it, such as 0.005.'
            raise InputError(reason, "target_ruin")
        if self.objective == "economic_profit" and self.cost_of_capital is None:
            raise InputError(
                "is missing. Add it as a rate per unit of time, such as 0.06.", "cost_of_capital"
            )
        if self.cost_of_capital is not None and not self.target_ruin:
            raise InputError(
                "is missing, so there is no capital for `cost_of_capital`. Add it.", "target_ruin"
            )
        return self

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
            if not isinstance(constraint, OnLevel) or (
                isinstance(constraint, Constant) and constraint.lever is None
            ):
                continue
            if not constraint.level_among(spans):
                remedy = suggest(constraint.lever or "", spans) if spans else "Add that table."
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
