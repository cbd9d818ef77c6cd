"""What a simulation found."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.page import Page, Section, probability, shown
from ruinopt.models.results.result import ANSWERED, FORMAT, Status, strict
from ruinopt.models.results.view import View


@dataclass
class Simulation(View):
    """`curve` has `surplus`, `ruin`, `standard_error`, and `solver_ruin`."""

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

    def verdict(self, solver_error: float | None) -> str:
        if not self.comparable:
            return f"This is ruin by time {shown(self.horizon)}. The solver's ψ has no end date."
        _, ruin, error, solved = (np.array(column) for column in self.curve.values())
        gaps = np.abs(ruin - solved)
        if (gaps > 4 * error + (self.bias_bound or 0) + 3 * (solver_error or 0) + 1e-12).any():
            return f"The simulation DISAGREES with the solver, by up to {gaps.max():.1e}."
        if (gaps > 4 * error + 1e-12).any():
            return "The simulation agrees with the solver once the bias and the solver's error are allowed."
        return "The simulation agrees with the solver within four standard errors."

    def _page(self) -> Page:
        rows = [
            [shown(x, 7), probability(ruin), probability(error), probability(solved)]
            + ([f"{(ruin - solved) / error:+.1f}" if error else "-"] if self.comparable else [])
            for x, ruin, error, solved in zip(*self.curve.values(), strict=True)
        ]
        headers = ["surplus", "simulated", "standard error", "solver's ψ", "gap in errors"]
        note = f"{self.paths:,} paths from each surplus, with seed {self.seed}."
        tables = [Section("Probability of ruin", rows, headers[: len(rows[0])], note)] if rows else []
        summary = self.summary or [self.message or self.status]
        return Page("Simulation", summary, tables, self.warnings, self.inputs)

    def _charts(self) -> list[Chart]:
        if not self.curve:
            return []
        table = np.array(list(self.curve.values()))
        surplus, ruin, error, solved = table[:, np.argsort(table[0])]
        bars = np.c_[np.maximum(ruin - 2 * error, ruin / 10), ruin + 2 * error, np.full(len(ruin), np.nan)]
        series = [
            Series("solver" if self.comparable else "solver, with no end date", surplus, solved),
            Series("simulated", surplus, ruin, "point"),
            Series("two standard errors either way", surplus.repeat(3), bars.ravel(), "baseline"),
        ]
        return [Chart("Simulation beside the solver", "surplus", "probability of ruin", series, log_y=True)]

    def _tables(self) -> dict[str, dict[str, list[Any]]]:
        return {"curve": self.curve}
