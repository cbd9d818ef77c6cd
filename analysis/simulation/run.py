"""A second opinion on the probability of ruin, by Monte Carlo."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ruinopt.analysis.simulation.result import Simulation
from ruinopt.analysis.simulation.stopping import Stop, choose_stop
from ruinopt.analysis.simulation.surplus_process import Mask, SurplusProcess
from ruinopt.models import limits
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.line import Line
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Problem, Progress
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.table import Count, Positive, Table
from ruinopt.models.words import figure

_BATCH = 100_000  # paths in memory at once
_CLAIMS_IN_HORIZON = 10_000_000  # for a path that nothing else ends
_NOT_SIMULATED = {
    "risk-bearing": "its objective is a moment of one contract, and it has no surplus to be ruined",
    "premium": "its reserve is a Brownian motion, whose probability of ruin is known exactly",
}


class _Asked(Table):
    """The arguments of `simulate`, checked as a table's keys are."""

    paths: Annotated[Count, Field(ge=1, le=limits.SIMULATED_PATHS)]
    seed: Annotated[int, Field(ge=0)]
    horizon: Positive | None


def simulate(
    problem: Problem,
    result: Result | None = None,
    *,
    paths: int = 10_000,
    seed: int = 0,
    horizon: float | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Follow `paths` paths from each reported surplus, under the policy of `result`, or of a new solve."""
    asked = _Asked(paths=paths, seed=seed, horizon=None if horizon == math.inf else horizon)
    if not isinstance(problem, Problem):
        raise InputError("must be a problem, such as ruinopt.load(...) gives.", "problem")
    if isinstance(problem, RuinKeys) and problem.horizon is not None:
        if horizon not in (None, problem.horizon):
            reason = f"is {problem.horizon:g} in the problem. Change it there, or leave it out here."
            raise InputError(reason, "horizon")
        asked = asked.model_copy(update={"horizon": problem.horizon})
    if problem.name in _NOT_SIMULATED:
        reason = _NOT_SIMULATED[problem.name]
        remedy = "Simulate ruin, dividends or prevention."
        raise InputError(f"Simulation does not apply to a {problem.name} problem: {reason}. {remedy}")
    result = result or problem.solve(progress=progress)
    if result.problem != problem.name:
        raise InputError(f"answers a {result.problem} problem, not this {problem.name} problem.", "result")
    found = Simulation(problem.name, result.status, asked.paths, asked.seed, asked.horizon)
    found.message, found.inputs, found.warnings = result.message, result.inputs, list(result.warnings)
    found.comparable = asked.horizon == (problem.horizon if isinstance(problem, RuinKeys) else None)
    if not result.answered:
        return found

    if module := _own_simulator(problem):
        simulator = import_module(f"{__package__}.{module}")
        return simulator.simulate(problem, result, found, progress or (lambda _: None)) or found
    process = _process(problem, result)
    surplus = np.array(result.curve["surplus"], dtype=float)
    if asked.horizon is None and process.doomed:
        found.summary = [
            "Income does not exceed the claims, so every path is ruined. A horizon shows how soon."
        ]
        ruin, error, stop = np.ones(len(surplus)), np.zeros(len(surplus)), Stop(math.inf, 0.0)
    else:
        stop = choose_stop(process, 0.5 / asked.paths, asked.horizon)
        ruin, error = _estimate(process, surplus, stop, asked, progress or (lambda _: None))
        found.summary = [_how_stopped(process, stop)]
    found.bias_bound = stop.bias
    found.curve = {
        "surplus": surplus.tolist(),
        "ruin": ruin.tolist(),
        "standard_error": error.tolist(),
        "solver_ruin": [float(value) for value in result.curve["ruin"]],
    }
    found.summary.insert(0, found.verdict(result.error if problem.name == "ruin" else 0.0))
    if stop.bias > error.max():
        found.warnings.append(
            f"The bias from stopping paths may reach {stop.bias:.1e}, which is more than the standard errors."
        )
    return found


def _own_simulator(problem: Any) -> str | None:
    """The module for a surplus that does more than rise between claims.

    Its `simulate` fills in the answer that it is given, or returns one of its own kind.
    """
    if problem.name == "ruin":
        return "renewal" if problem.period else "diffusion" if problem.diffuses else None
    return "dividends" if problem.name == "dividends" else None


def _process(problem: Any, result: Result) -> SurplusProcess:
    if problem.name == "prevention":
        book = Book((Line(problem.claims, problem.portfolio, {"prevention": problem.prevention}),))
        return SurplusProcess.under(book, [0], {"prevention": result.values["spend"]})
    names = problem.book.levels
    if missing := [name for name in names if name not in result.policy]:
        raise InputError(f"has no policy for {missing[0]}, so it does not answer this problem.", "result")
    low = result.policy_edges[:-1] if names else [0]
    return SurplusProcess.under(problem.book, low, {name: result.policy[name] for name in names})


def _estimate(
    process: SurplusProcess, surplus: Array, stop: Stop, asked: _Asked, progress: Progress
) -> tuple[Array, Array]:
    """The share of paths ruined from each surplus, and its standard error."""
    rng, paths = np.random.default_rng(asked.seed), asked.paths
    open_question = (surplus >= 0) & (surplus < process.safe_level)
    starts, place = np.unique(surplus[open_question], return_inverse=True)
    goals = np.full(len(starts), np.inf if stop.finished else stop.level)
    # The surplus rises without jumps. So without a clock, a path that reaches the next start can go on as
    # the path of that start, and many starts cost no more than one.
    joined = np.flatnonzero((starts[1:] <= stop.level) & (asked.horizon is None))
    goals[joined] = starts[joined + 1]
    if stop.level == math.inf and (asked.horizon or 0) * process.frequency.max() > _CLAIMS_IN_HORIZON:
        raise InputError(f"holds over {_CLAIMS_IN_HORIZON:,} claims. Shorten it, or leave it out.", "horizon")
    ruined = np.zeros(len(starts))
    batch = max(1, _BATCH // max(1, len(starts)))
    for done in range(0, paths if len(starts) else 0, batch):
        count = min(batch, paths - done)

        def tell(share: float, done: int = done, count: int = count) -> None:
            progress(f"Simulating: {done + int(share * count):,} of {paths:,} paths")

        fell = _follow(process, starts.repeat(count), goals.repeat(count), stop, asked.horizon, rng, tell)
        fell = fell.reshape(len(starts), count)
        for start in joined[::-1]:
            fell[start] |= fell[start + 1]
        ruined += fell.sum(axis=1)
    ruin, error = (surplus < 0).astype(float), np.zeros(len(surplus))
    ruin[open_question] = ruined[place] / paths
    # No ruin among the paths does not make ruin impossible: the error is at least that of one path.
    error[open_question] = np.sqrt(np.maximum(ruin * (1 - ruin), 1 / paths) / paths)[open_question]
    return ruin, error


def _follow(
    process: SurplusProcess,
    surplus: Array,
    goal: Array,
    stop: Stop,
    horizon: float | None,
    rng: np.random.Generator,
    tell: Callable[[float], None],
) -> Mask:
    """Whether each path is ruined before it reaches its goal or the horizon."""
    ruined = np.zeros(len(surplus), bool)
    path = np.flatnonzero(surplus < goal)
    surplus, goal, age = surplus[path], goal[path], np.zeros(len(path))
    steps = 0
    while len(path):
        if (steps := steps + 1) % 64 == 1:
            tell(1 - len(path) / len(ruined))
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
