"""Ruin of a surplus with a Brownian term, by Monte Carlo. It shares no equation with the solver.

The surplus rises without jumps, so to survive from x it must pass every level above x. The chance of ruin
between one level and the next is simulated by itself, and the chances of passing multiply.
"""

import math
from typing import Any

import numpy as np

from ruinopt.analysis.simulation.diffusing_surplus import DiffusingSurplus
from ruinopt.analysis.simulation.result import Simulation
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Progress
from ruinopt.models.results.result import Result
from ruinopt.models.words import figure

_BATCH = 100_000  # paths in memory at once
_WIDENING = 1.5  # of the levels above the reported ones
_MOST_STEPS = 10_000  # of a path, on average, after which no further level is begun
_OVERHEAD = 1_000  # a step of fewer paths takes as long as one of so many
_CLAIMS_IN_HORIZON = 1_000_000
_SLIGHT = 0.1  # of the standard error at the largest surplus: a bias that is not worth another level
_SLOWEST_DECAY = 0.95  # from level to level, of the chances of ruin that were not simulated


def simulate(problem: Any, result: Result, found: Simulation, progress: Progress) -> None:
    """Fill in `found`, for the policy of `result`."""
    if missing := [name for name in problem.book.levels if name not in result.policy]:
        raise InputError(f"has no policy for {missing[0]}, so it does not answer this problem.", "result")
    # Holding the levels over a step costs the square of their change, which so falls as the standard error.
    process = DiffusingSurplus(problem, result, change=0.2 * min((1e4 / found.paths) ** 0.25, 1.0))
    surplus, rng = np.array(result.curve["surplus"], dtype=float), np.random.default_rng(found.seed)
    open_question = (surplus >= 0) & (surplus < process.safe_level)
    starts, place = np.unique(surplus[open_question], return_inverse=True)
    ruin, error, found.bias_bound = (surplus < 0).astype(float), np.zeros(len(surplus)), 0.0
    if found.horizon is None and process.doomed:
        ruin[:] = 1
        found.summary = ["A large surplus does not grow, so every path is ruined. A horizon shows how soon."]
    elif len(starts):
        estimate = _for_ever if found.horizon is None else _by_horizon
        chances, errors = estimate(process, starts, found, rng, progress)
        ruin[open_question], error[open_question] = chances[place], errors[place]
    found.curve = {
        "surplus": surplus.tolist(),
        "ruin": ruin.tolist(),
        "standard_error": error.tolist(),
        "solver_ruin": [float(value) for value in result.curve["ruin"]],
    }
    found.summary.insert(0, found.verdict(result.error))
    if found.bias_bound > error.max():
        found.warnings.append(
            f"The bias from stopping paths is about {found.bias_bound:.1e}, more than the standard errors."
        )


def _by_horizon(
    process: DiffusingSurplus, starts: Array, found: Simulation, rng: np.random.Generator, progress: Progress
) -> tuple[Array, Array]:
    if (found.horizon or 0) * process.most_frequent > _CLAIMS_IN_HORIZON:
        raise InputError(f"holds over {_CLAIMS_IN_HORIZON:,} claims. Shorten it, or leave it out.", "horizon")
    ruin = _shares(process, starts, np.full(len(starts), process.safe_level), found, rng, progress)[0]
    found.summary = ["Every path was followed to ruin or to the horizon."]
    return ruin, np.sqrt(np.maximum(ruin * (1 - ruin), 1 / found.paths) / found.paths)


def _for_ever(
    process: DiffusingSurplus, starts: Array, found: Simulation, rng: np.random.Generator, progress: Progress
) -> tuple[Array, Array]:
    """1 − ψ(xᵢ) = Π_{k≥i} (1 − qₖ), where qₖ is the chance of ruin from the level xₖ before xₖ₊₁."""

    def above(level: float) -> float:
        return min(max(_WIDENING * level, level + 4 * process.typical_claim), process.safe_level)

    paths, level = found.paths, above(float(starts[-1]))
    shares, steps = _shares(process, starts, np.r_[starts[1:], level], found, rng, progress)

    def left_out() -> float:
        """The sum of the geometric series that continues the last two shares."""
        decay = shares[-1] / shares[-2] if shares[-1] and len(shares) > len(starts) else 0.5
        return float(min(max(shares[-1], 1 / paths) / (1 / min(decay, _SLOWEST_DECAY) - 1), 1.0))

    while shares[-1] and level < process.safe_level and steps < _MOST_STEPS:
        last = 1 - np.prod(1 - shares[len(starts) - 1 :])
        if left_out() < _SLIGHT * math.sqrt(last * (1 - last) / paths):
            break
        further, more = _shares(process, np.array([level]), np.array([above(level)]), found, rng, progress)
        shares, level, steps = np.r_[shares, further], above(level), steps + more
    if level == process.safe_level:
        found.summary = [f"Paths stop at {figure(level)}, from where ruin is impossible."]
    else:
        found.bias_bound = left_out()
        found.summary = [
            f"Paths stop at a surplus of {figure(level)}. To judge by the last of them that were ruined, "
            f"that lowers each estimate by about {found.bias_bound:.1e}."
        ]
    survival = np.cumprod(1 - shares[::-1])[::-1]
    odds = np.cumsum((shares / np.maximum(1 - shares, 1 / paths))[::-1])[::-1]
    # No ruin among the paths does not make ruin impossible: the error is at least that of one path.
    errors = np.maximum(survival * np.sqrt(odds / paths), 1 / paths)
    return 1 - survival[: len(starts)], errors[: len(starts)]


def _shares(
    process: DiffusingSurplus,
    starts: Array,
    goals: Array,
    found: Simulation,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Array, float]:
    """The share of paths from each start that is ruined before its goal, and their mean number of steps."""
    ruined, steps, batch = np.zeros(len(starts)), 0, max(1, _BATCH // len(starts))
    for done in range(0, found.paths, batch):
        count = min(batch, found.paths - done)
        origin = np.arange(len(starts)).repeat(count)
        surplus, goal = starts[origin], goals[origin]
        left, turn = np.full(len(surplus), found.horizon or math.inf), 0
        while len(surplus):
            if (turn := turn + 1) % 64 == 1:
                progress(
                    f"Simulating from a surplus of {figure(starts[-1])}: {done:,} of {found.paths:,} paths"
                )
            steps += max(len(surplus), min(_OVERHEAD, count))
            surplus, time, fell, arrived = process.step(surplus, goal, left, rng)
            left = left - time
            if (ended := fell | arrived | (left <= 0)).any():
                ruined += np.bincount(origin[fell], minlength=len(starts))
                going = np.flatnonzero(~ended)
                surplus, goal, origin, left = surplus[going], goal[going], origin[going], left[going]
    return ruined / found.paths, steps / (found.paths * len(starts))
