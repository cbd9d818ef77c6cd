"""What a simulation found, beside what the solver says."""

from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ruinopt.analysis.simulation.estimate import Estimate
from ruinopt.models.laws.base import Array
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.page import Page, Section, probability, shown
from ruinopt.models.results.result import ANSWERED, FORMAT, Result, Status, strict
from ruinopt.models.results.view import View

_STANDARD_ERRORS = 4  # chance alone gives a wider gap once in 16,000 points
_SOLVER_ERRORS = 3  # the solver's true error may be so many times its estimate
_ROUNDING = 1e-12
_FLOOR = 0.1  # of an estimate: where its error bar ends on a log scale, if it would go lower


@dataclass
class Simulation(View):
    """Simulated ruin. `curve` has `surplus`, `ruin`, `standard_error` and `solver_ruin`."""

    _column: ClassVar[str] = "ruin"
    _quantity: ClassVar[str] = "probability of ruin"
    _solver_heading: ClassVar[str] = "solver's ψ"
    _log_scale: ClassVar[bool] = True

    problem: str
    status: Status  # of the solve that gave the policy
    paths: int
    seed: int
    horizon: float | None
    curve: dict[str, list[float]] = field(default_factory=dict)
    bias_bound: float | None = None  # the most that stopping paths early moves any estimate
    warnings: list[str] = field(default_factory=list)
    message: str | None = None
    summary: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    comparable: bool = True  # whether the solver's ψ has the same horizon

    @property
    def answered(self) -> bool:
        return self.status in ANSWERED

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **strict(asdict(self))}

    def compare(self, estimate: Estimate, result: Result) -> None:
        """Put the estimate beside the solver's curve, and say whether they agree."""
        columns = {
            "surplus": result.curve["surplus"],
            self._column: estimate.mean,
            "standard_error": estimate.standard_error,
            f"solver_{self._column}": self._solved(result),
        }
        self.curve = {name: np.asarray(column, dtype=float).tolist() for name, column in columns.items()}
        self.bias_bound = estimate.bias_bound
        # The error of a prevention result is that of its objective, and not of its curve.
        solver_error = 0.0 if result.problem == "prevention" else result.error
        self.summary = [self.verdict(solver_error), *estimate.sentences]
        self.warnings += estimate.warnings

    def verdict(self, solver_error: float | None) -> str:
        """Whether the simulation agrees with the solver, in a sentence."""
        if not self.comparable:
            return f"This is ruin by time {shown(self.horizon)}. The solver's ψ has no end date."
        _, mean, error, solved = (np.array(column) for column in self.curve.values())
        gaps, by_chance = np.abs(mean - solved), _STANDARD_ERRORS * error + _ROUNDING
        if (gaps > by_chance + (self.bias_bound or 0) + _SOLVER_ERRORS * (solver_error or 0)).any():
            return f"The simulation DISAGREES with the solver, by up to {gaps.max():.1e}."
        if (gaps > by_chance).any():
            allowed = "the bias and the solver's error are" if self.bias_bound else "the solver's error is"
            return f"The simulation agrees with the solver once {allowed} allowed."
        return "The simulation agrees with the solver within four standard errors."

    def _solved(self, result: Result) -> list[float]:
        return result.curve[self._column]

    def _entries(self, mean: float, error: float, solved: float) -> list[str]:
        return [probability(mean), probability(error), probability(solved)]

    def _page(self) -> Page:
        rows = [
            [shown(x, 7), *self._entries(mean, error, solved)]
            + ([f"{(mean - solved) / error:+.1f}" if error else "-"] if self.comparable else [])
            for x, mean, error, solved in zip(*self.curve.values(), strict=True)
        ]
        headers = ["surplus", "simulated", "standard error", self._solver_heading, "gap in errors"]
        note = f"{self.paths:,} paths from each surplus, with seed {self.seed}."
        tables = [Section(self._quantity.capitalize(), rows, headers[: len(rows[0])], note)] if rows else []
        summary = self.summary or [self.message or self.status]
        return Page("Simulation", summary, tables, self.warnings, self.inputs)

    def _charts(self) -> list[Chart]:
        if not self.curve:
            return []
        table: Array = np.array(list(self.curve.values()))
        surplus, mean, error, solved = table[:, np.argsort(table[0])]
        low = np.maximum(mean - 2 * error, _FLOOR * mean if self._log_scale else -np.inf)
        bars = np.c_[low, mean + 2 * error, np.full(len(mean), np.nan)]  # the NaN parts one bar from the next
        series = [
            Series("solver" if self.comparable else "solver, with no end date", surplus, solved),
            Series("simulated", surplus, mean, "point"),
            Series("two standard errors either way", surplus.repeat(3), bars.ravel(), "baseline"),
        ]
        return [Chart("Simulation beside the solver", "surplus", self._quantity, series, self._log_scale)]

    def _tables(self) -> dict[str, dict[str, list[Any]]]:
        return {"curve": self.curve}


class DividendsSimulation(Simulation):
    """Simulated dividends. `curve` has `surplus`, `dividends`, `standard_error` and `solver_dividends`."""

    _column = _quantity = "dividends"
    _solver_heading = "solver"
    _log_scale = False

    def _solved(self, result: Result) -> list[float]:
        """Where the best policy is a lottery, paths follow the reported bands, which are one side of it."""
        alone = result.values.get("dividends_without_lottery")
        return super()._solved(result) if alone is None else [alone]

    def _entries(self, mean: float, error: float, solved: float) -> list[str]:
        return [shown(mean, 5), shown(error, 2), shown(solved, 5)]
