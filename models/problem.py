"""What all problems share: claims, solve settings, and the way from problem to result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from ruinopt.models.claim_charts import with_claim_charts
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw, as_law
from ruinopt.models.results.result import Result
from ruinopt.models.results.units import Report
from ruinopt.models.table import Count, Positive, Table, one_of
from ruinopt.models.uncertainty import Uncertainty
from ruinopt.models.watch import OutOfTime, watched
from ruinopt.solvers.base import SolverChoiceError, UnsupportedModel

Progress = Callable[[str], None]


class Settings(Table):
    """The `[solve]` table. What is left out is chosen automatically."""

    method: str | None = None
    solver: str | None = None
    tolerance: Annotated[Positive, Field(ge=1e-12, le=0.1)] | None = None
    cells: Annotated[Count, Field(ge=8)] | None = None
    time_limit: Positive | None = None
    start: Annotated[str, one_of("warm", "cold")] = "warm"
    options: dict[str, Any] = Field(default_factory=dict)  # handed to the solver as they are


class Problem(Table):
    """A question in the actuary's words."""

    name: ClassVar[str]
    gives_intervals: ClassVar[bool] = False  # whether its report obeys `uncertainty`

    claims: Annotated[ClaimLaw, PlainValidator(lambda given: as_law(given))]
    settings: Settings = Field(default_factory=Settings, alias="solve")
    report: Report = Field(default_factory=Report)
    uncertainty: Uncertainty | None = None

    @model_validator(mode="after")
    def _can_be_resampled(self) -> Self:
        if self.uncertainty and not self.gives_intervals:
            raise InputError(
                f"gives intervals for the probability of ruin and the capital, which a {self.name} problem "
                'does not report. Remove it, or hold the contract in problem = "ruin".',
                "uncertainty",
            )
        # With no claims at all, the subclass says what is missing.
        given = self.claims is not None or getattr(self, "lines", None)
        if self.uncertainty and given and not any(law.from_data for law in self.laws.values()):
            raise InputError(
                "resamples observed losses, and these claims are a stated law. Give a `file` of losses, or "
                "remove it and sweep the law's parameters.",
                "uncertainty",
            )
        return self

    def build(self, **settings: Any) -> "Program":
        """The program for this problem, to extend and then solve."""
        return self._with(settings)._build()

    def solve(self, *, progress: Progress | None = None, **settings: Any) -> Result:
        """The checked answer. Keywords override the `[solve]` table."""
        problem = self._with(settings)
        return problem._supervise(problem._solve, progress)

    @property
    def laws(self) -> dict[str, ClaimLaw]:
        """The claims of each line of business by its name, which is empty if there is only one."""
        return {"": self.claims}

    def describe(self) -> dict[str, str]:
        """The inputs as understood, by heading. Subclasses add theirs."""
        return {"Claims": self.claims.describe()}

    @abstractmethod
    def _build(self) -> "Program": ...

    def _solve(self) -> Result:
        return self._build()._solve()

    def _with(self, settings: dict[str, Any]) -> Self:
        if not settings:
            return self
        try:
            changed = self.settings.replace(**settings)
        except InputError as error:
            raise error.under("solve") from None
        return self.replace(solve=changed)

    def _supervise(self, work: Callable[[], Result], progress: Progress | None) -> Result:
        """Do the work under the time limit, and add what every result says about its inputs."""
        limit = self.settings.time_limit
        try:
            with watched(limit, progress):
                result = work()
        except OutOfTime:
            result = Result(
                problem=self.name,
                status="limit",
                method=self.settings.method,
                message="The time ran out. Raise solve.time_limit, or loosen solve.tolerance.",
            )
        except SolverChoiceError as error:
            raise InputError(str(error), "solve.solver") from None
        except UnsupportedModel as error:
            raise InputError(str(error)) from None
        facts = {name: law.facts() for name, law in self.laws.items()}
        result.claims = facts.get("", {"lines": facts})
        result.inputs, result.report = self.describe(), self.report.given()
        if units := [f"{key}: {unit}" for key, unit in result.report.items() if key != "title"]:
            result.inputs["Units"] = "; ".join(units)
        if self.uncertainty:
            result.inputs["Uncertainty"] = self.uncertainty.describe()
        if result.charts and any(law.from_data for law in self.laws.values()):
            result.charts = partial(with_claim_charts, result.charts, self.laws)
        result.warnings = [
            *(
                f"{name}: {each}" if name else each
                for name, law in self.laws.items()
                for each in law.warnings()
            ),
            *result.warnings,
        ]
        return result


class Program(ABC):
    """A problem posed for a solver: a real Pyomo model or CVXPY problem with named parts."""

    problem: Problem

    def solve(self, *, progress: Progress | None = None, **settings: Any) -> Result:
        """Solve the program as it now stands, and check the answer."""
        if shaping := {"method", "cells"} & settings.keys():
            raise InputError("shapes the program. Give it to build().", f"solve.{shaping.pop()}")
        posed = self.problem
        self.problem = posed._with(settings)
        try:
            return self.problem._supervise(self._solve, progress)
        finally:
            self.problem = posed

    @abstractmethod
    def _solve(self) -> Result: ...
