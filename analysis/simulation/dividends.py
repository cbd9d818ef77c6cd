"""Dividends under a band policy, claim by claim."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinopt.analysis.simulation.result import Simulation
from ruinopt.analysis.simulation.surplus_process import SurplusProcess
from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Progress
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.page import Page, Section, shown
from ruinopt.models.results.result import Result
from ruinopt.models.words import figure

_BATCH = 50_000  # paths in memory at once
# Up to the time 2/δ payments are discounted. After it a path ends at the rate δ instead, which has the same
# mean, and adds little variance because what is left weighs only exp(−2).
_DISCOUNTED = 2.0
_LONGEST = 100  # times 1/δ: no path lasts so long
_MOST_CLAIMS = 10_000_000  # expected on one path
_ROUNDING = 1e-9  # a claim that exceeds the surplus by only this share of it takes exactly all


@dataclass
class DividendsSimulation(Simulation):
    """`curve` has `surplus`, `dividends`, `standard_error` and `solver_dividends`."""

    def _page(self) -> Page:
        rows = [
            [
                shown(x, 7),
                shown(mean, 5),
                shown(error, 2),
                shown(solved, 5),
                f"{(mean - solved) / error:+.1f}" if error else "-",
            ]
            for x, mean, error, solved in zip(*self.curve.values(), strict=True)
        ]
        headers = ["surplus", "simulated", "standard error", "solver", "gap in errors"]
        note = f"{self.paths:,} paths from each surplus, with seed {self.seed}."
        return Page(
            "Simulation",
            self.summary,
            [Section("Dividends", rows, headers, note)],
            self.warnings,
            self.inputs,
        )

    def _charts(self) -> list[Chart]:
        table = np.array(list(self.curve.values()))
        surplus, mean, error, solved = table[:, np.argsort(table[0])]
        bars = np.c_[mean - 2 * error, mean + 2 * error, np.full(len(mean), np.nan)]
        series = [
            Series("solver", surplus, solved),
            Series("simulated", surplus, mean, "point"),
            Series("two standard errors either way", surplus.repeat(3), bars.ravel(), "baseline"),
        ]
        return [Chart("Simulation beside the solver", "surplus", "dividends", series)]


def simulate(problem: DividendsKeys, result: Result, found: Simulation, progress: Progress) -> Simulation:
    """The mean of the discounted dividends, net of the cost of injections, from each reported surplus."""
    if found.horizon is not None:
        raise InputError(
            "does not apply to dividends, which are counted for all time. Leave it out.", "horizon"
        )
    surplus, solved = (np.array(result.curve[name], dtype=float) for name in ("surplus", "dividends"))
    if (alone := result.values.get("dividends_without_lottery")) is not None:  # the bands are one side of it
        solved = np.array([alone])
    paths, rng = BandPaths(problem, result), np.random.default_rng(found.seed)
    sums, batch = np.zeros((2, 2, len(surplus))), max(1, _BATCH // len(surplus))
    centre = np.array([np.maximum(surplus, 0), 0 * surplus])[
        ..., None
    ]  # so that the squares keep their digits
    for done in range(0, found.paths, batch):
        count, doing = min(batch, found.paths - done), f"Simulating: {done:,} of {found.paths:,} paths"
        outcomes = paths.follow(surplus.repeat(count), rng, progress, doing).reshape(2, -1, count) - centre
        sums += outcomes.sum(axis=-1), (outcomes**2).sum(axis=-1)
    means, squares = sums / found.paths
    errors = np.sqrt(np.maximum(squares - means**2, 0) / max(found.paths - 1, 1))
    dividends, ruin = means + centre[..., 0]

    columns = {
        "surplus": surplus,
        "dividends": dividends,
        "standard_error": errors[0],
        "solver_dividends": solved,
    }
    found.curve, found.bias_bound = {name: column.tolist() for name, column in columns.items()}, 0.0
    found.summary = [_verdict(np.abs(dividends - solved), errors[0], result.error or 0.0)]
    if cap := problem.cap:
        found.summary.append(
            f"Discounted ruin is {figure(ruin[0], 4)}, with a standard error of {figure(errors[1, 0], 2)}, "
            f"against the cap of {cap.at_most:g}."
        )
    return DividendsSimulation(**vars(found))


def _verdict(gaps: Array, errors: Array, solver_error: float) -> str:
    if (gaps > 4 * errors + 3 * solver_error).any():
        return f"The simulation DISAGREES with the solver, by up to {gaps.max():.1e}."
    if (gaps > 4 * errors).any():
        return "The simulation agrees with the solver once the solver's error is allowed."
    return "The simulation agrees with the solver within four standard errors."


class BandPaths:
    """Between claims the surplus rises, so time and the expected number of claims are tables of it."""

    def __init__(self, problem: DividendsKeys, result: Result) -> None:
        names = problem.book.levels
        if missing := [name for name in names if name not in result.policy]:
            raise InputError(f"has no policy for {missing[0]}, so it does not answer this problem.", "result")
        policy: dict[str, Any] = {name: result.policy[name] for name in names}
        self.process = process = SurplusProcess.under(problem.book, result.policy_edges[:-1], policy)
        self.discount, self.max_rate, self.bands = problem.discount, problem.max_rate, np.array(result.bands)
        if process.frequency.max() * (_DISCOUNTED + 1) / self.discount > _MOST_CLAIMS:
            raise InputError(
                f"is so low that a path holds over {_MOST_CLAIMS:,} claims. Simulate with a higher one.",
                "discount",
            )
        injections = problem.injections
        self.cost = injections.cost if injections else 0.0
        self.made_good = (
            math.inf if injections and injections.forced else result.values.get("largest_injection", 0.0)
        )

        far = (
            max(*result.curve["surplus"], result.policy_edges[-1])
            + _LONGEST * process.income.max() / self.discount
        )
        self.knots = np.unique(np.r_[process.low, self.bands, far])
        cell, pays = self._cell(self.knots[:-1]), self.bands.searchsorted(self.knots[:-1], "right") % 2
        times = np.diff(self.knots) / (process.income[cell] - pays * (self.max_rate or 0.0))
        # A trace of claims keeps the table invertible where prevention stops them all.
        self.frequency = np.maximum(process.frequency, _ROUNDING * self.discount)
        self.clock, self.hazard = np.r_[0, times.cumsum()], np.r_[0, (times * self.frequency[cell]).cumsum()]

    def follow(self, surplus: Array, rng: np.random.Generator, progress: Progress, doing: str) -> Array:
        """The net dividends and the discounted ruin of each path, of shape (2, paths)."""
        outcomes, path, age = np.zeros((2, len(surplus))), np.arange(len(surplus)), np.zeros(len(surplus))
        end, steps = (_DISCOUNTED + rng.exponential(size=len(path))) / self.discount, 0
        while len(path):
            if (steps := steps + 1) % 256 == 1:
                progress(doing)
            ruined = -surplus > self.made_good
            outcomes[1, path[ruined]] = self._weight(age[ruined])
            path, surplus, age, end = path[~ruined], *(each[~ruined] for each in (surplus, age, end))
            injected = self.cost * np.maximum(-surplus, 0) * self._weight(age)
            rise = self._to_a_barrier if self.max_rate is None else self._at_a_rate
            paid, peak, age = rise(np.maximum(surplus, 0), age, end, rng.exponential(size=len(path)))
            outcomes[0, path] += paid - injected
            path, peak, age, end = path[age < end], *(each[age < end] for each in (peak, age, end))
            surplus = peak - self.process.claims.sample(self._cell(peak), rng)
            surplus[np.abs(surplus) < _ROUNDING * peak] = 0
        return outcomes

    def _to_a_barrier(
        self, surplus: Array, age: Array, end: Array, wait: Array
    ) -> tuple[Array, Array, Array]:
        """The dividends up to the next claim, and the surplus and time at which it comes."""
        barrier = self.bands[::2][self.bands[1::2].searchsorted(surplus, "right")]
        lump = np.maximum(surplus - barrier, 0) * self._weight(age)
        surplus = np.minimum(surplus, barrier)
        hazard, at_barrier = (
            np.interp(surplus, self.knots, self.hazard) + wait,
            np.interp(barrier, self.knots, self.hazard),
        )
        peak = np.where(hazard < at_barrier, np.interp(hazard, self.hazard, self.knots), barrier)
        arrival, cell = age + self._time(surplus, peak), self._cell(barrier)
        claim = arrival + np.maximum(hazard - at_barrier, 0) / self.frequency[cell]
        return lump + self.process.income[cell] * self._annuity(arrival, claim, end), peak, claim

    def _at_a_rate(self, surplus: Array, age: Array, end: Array, wait: Array) -> tuple[Array, Array, Array]:
        peak = np.interp(np.interp(surplus, self.knots, self.hazard) + wait, self.hazard, self.knots)
        stretches = np.r_[self.bands, np.inf].reshape(-1, 2, 1)
        enters, leaves = (age + self._time(surplus, np.clip(stretches, surplus, peak))).swapaxes(0, 1)
        paid = (self.max_rate or 0.0) * self._annuity(enters, leaves, end).sum(axis=0)
        return paid, peak, age + self._time(surplus, peak)

    def _cell(self, surplus: Array) -> Any:
        return self.process.low.searchsorted(surplus, "right") - 1

    def _time(self, start: Array, stop: Array) -> Array:
        return np.interp(stop, self.knots, self.clock) - np.interp(start, self.knots, self.clock)

    def _weight(self, age: Array) -> Array:
        return np.exp(-np.minimum(self.discount * age, _DISCOUNTED))

    def _annuity(self, start: Array, stop: Array, end: Array) -> Array:
        """The integral of the weight between two times, on a path that lasts until `end`."""
        times = np.minimum([start, stop], end)
        late = np.maximum(times - _DISCOUNTED / self.discount, 0)
        first, last = late * math.exp(-_DISCOUNTED) - self._weight(times) / self.discount
        return last - first
