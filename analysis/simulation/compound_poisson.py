"""Ruin of a compound Poisson surplus that is watched at every instant, simulated claim by claim."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ruinopt.analysis.simulation.estimate import Estimate, Sampling, levels_of
from ruinopt.analysis.simulation.stopping import Stop, choose_stop
from ruinopt.analysis.simulation.surplus_process import Mask, SurplusProcess
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.line import Line
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Progress
from ruinopt.models.results.result import Result
from ruinopt.models.words import figure

_BATCH = 100_000  # paths in memory at once
_CLAIMS_IN_HORIZON = 10_000_000  # the most that a path may expect, if nothing else ends it
_NEGLIGIBLE = 0.5  # ruined paths that stopping early may lose, on average
_STEPS_BETWEEN_REPORTS = 64  # of progress, which would otherwise cost as much as a step


def estimate(problem: Any, result: Result, sampling: Sampling, progress: Progress) -> Estimate:
    """ψ under the policy of a ruin problem, or the spend of a prevention problem."""
    process, surplus = _process(problem, result), np.array(result.curve["surplus"], dtype=float)
    if sampling.horizon is None and process.doomed:
        why = "Income does not exceed the claims, so every path is ruined. A horizon shows how soon."
        return Estimate(np.ones(len(surplus)), np.zeros(len(surplus)), sentences=[why])
    stop = choose_stop(process, _NEGLIGIBLE / sampling.paths, sampling.horizon)
    ruin, error = _share_ruined(process, surplus, stop, sampling, progress)
    found = Estimate(ruin, error, stop.bias, [_how_stopped(process, stop)])
    if stop.bias > error.max():
        found.warnings.append(
            f"The bias from stopping paths may reach {stop.bias:.1e}, which is more than the standard errors."
        )
    return found


def _process(problem: Any, result: Result) -> SurplusProcess:
    if problem.name == "prevention":
        book = Book((Line(problem.claims, problem.portfolio, {"prevention": problem.prevention}),))
        return SurplusProcess.under(book, [0], {"prevention": result.values["spend"]})
    levels = levels_of(result.policy, problem.book.levels)
    return SurplusProcess.under(problem.book, result.policy_edges[:-1] if levels else [0], levels)


def _share_ruined(
    process: SurplusProcess, surplus: Array, stop: Stop, sampling: Sampling, progress: Progress
) -> tuple[Array, Array]:
    """The share of paths ruined from each surplus, and its standard error."""
    rng, paths = np.random.default_rng(sampling.seed), sampling.paths
    in_doubt = (surplus >= 0) & (surplus < process.safe_level)
    starts, place = np.unique(surplus[in_doubt], return_inverse=True)
    goals = np.full(len(starts), np.inf if stop.finished else stop.level)
    # The surplus rises without jumps. So without a clock, a path that reaches the next start can go on as
    # the path of that start, and many starts cost no more than one.
    joined = np.flatnonzero((starts[1:] <= stop.level) & (sampling.horizon is None))
    goals[joined] = starts[joined + 1]
    if stop.level == math.inf:
        sampling.refuse_too_many_claims(process.frequency.max(), _CLAIMS_IN_HORIZON)

    ruined = np.zeros(len(starts))
    batch = max(1, _BATCH // max(1, len(starts)))
    for done in range(0, paths if len(starts) else 0, batch):
        count = min(batch, paths - done)

        def report(share: float, done: int = done, count: int = count) -> None:
            progress(f"Simulating: {done + int(share * count):,} of {paths:,} paths")

        fell = _follow(
            process, starts.repeat(count), goals.repeat(count), stop, sampling.horizon, rng, report
        )
        fell = fell.reshape(len(starts), count)
        for start in joined[::-1]:
            fell[start] |= fell[start + 1]
        ruined += fell.sum(axis=1)
    ruin, error = (surplus < 0).astype(float), np.zeros(len(surplus))
    ruin[in_doubt] = ruined[place] / paths
    error[in_doubt] = sampling.binomial_error(ruin[in_doubt])
    return ruin, error


def _follow(
    process: SurplusProcess,
    surplus: Array,
    goal: Array,
    stop: Stop,
    horizon: float | None,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> Mask:
    """Whether each path is ruined before it reaches its goal or the horizon."""
    ruined = np.zeros(len(surplus), bool)
    path = np.flatnonzero(surplus < goal)
    surplus, goal, age = surplus[path], goal[path], np.zeros(len(path))
    steps = 0
    while len(path):
        if (steps := steps + 1) % _STEPS_BETWEEN_REPORTS == 1:
            report(1 - len(path) / len(ruined))
        peak, time, cell, claimed = process.flow(surplus, rng)
        after = peak - process.claims.sample(cell, rng) * claimed
        over = peak >= goal
        if stop.finished and len(far := np.flatnonzero((np.maximum(surplus, peak) >= stop.level) & ~over)):
            after[far] = process.new_lows(np.maximum(surplus[far], stop.level), rng)
            over[far] = np.isinf(after[far])
        if horizon is not None:
            age = age + time
            over |= age > horizon
        surplus = after
        if (ended := over | (after < 0)).any():
            ruined[path[ended & ~over]] = True
            going = np.flatnonzero(~ended)
            path, surplus, goal, age = path[going], after[going], goal[going], age[going]
    return ruined


def _how_stopped(process: SurplusProcess, stop: Stop) -> str:
    level = figure(stop.level)
    if stop.level == math.inf:
        return "Every path was followed to ruin or to the horizon, so there is no bias."
    if stop.level >= process.safe_level:
        return f"Paths stop at {level}, from where ruin is impossible, so there is no bias."
    if not stop.finished:
        return f"Paths stop at a surplus of {level}, which lowers each estimate by at most {stop.bias:.1e}."
    how = f"Paths go claim by claim up to a surplus of {level}, and above it from one new low to the next"
    if stop.bias:
        return f"{how}. The policy still changes there, which moves each estimate by at most {stop.bias:.1e}."
    return f"{how}, so there is no bias."
