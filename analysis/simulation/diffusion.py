"""Ruin of a surplus with a Brownian term, by Monte Carlo. It shares no equation with the solver.

The surplus rises without jumps, so to survive from x it must pass every level above x. The chance of ruin
between one level and the next is simulated by itself, and the chances of passing multiply.
"""

import math
from dataclasses import replace

import numpy as np

from ruinopt.analysis.simulation.diffusing_surplus import DiffusingSurplus
from ruinopt.analysis.simulation.estimate import Estimate, Sampling
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Progress
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.words import figure

_BATCH = 100_000  # paths in memory at once
_CHANGE = 0.2  # the share by which the policy may change within a step
_USUAL_PATHS = 10_000  # with more, that share is smaller
_WIDENING = 1.5  # each level above the reported ones is this multiple of the last
_LEAST_GAP = 4  # or at least so many typical claims higher
_STEPS_BETWEEN_REPORTS = 64  # of progress
_MOST_STEPS = 10_000  # of a path, on average, after which no further level is begun
_OVERHEAD = 1_000  # a step of fewer paths takes as long as one of so many
_CLAIMS_IN_HORIZON = 1_000_000  # the most that a path may expect
_SLIGHT = 0.1  # of the standard error at the largest surplus: a bias that is not worth another level
_SLOWEST_DECAY = 0.95  # from level to level, of the chances of ruin that were not simulated


def estimate(problem: RuinKeys, result: Result, sampling: Sampling, progress: Progress) -> Estimate:
    """ψ under the policy of `result`, with its holding of the risky asset."""
    # The bias of holding the levels over a step goes as change², so it falls like the standard error.
    change = _CHANGE * min((_USUAL_PATHS / sampling.paths) ** 0.25, 1.0)
    process = DiffusingSurplus(problem, result, change)
    surplus = np.array(result.curve["surplus"], dtype=float)
    if sampling.horizon is None and process.doomed:
        why = "A large surplus does not grow, so every path is ruined. A horizon shows how soon."
        return Estimate(np.ones(len(surplus)), np.zeros(len(surplus)), sentences=[why])
    in_doubt = (surplus >= 0) & (surplus < process.safe_level)
    starts, place = np.unique(surplus[in_doubt], return_inverse=True)
    ruin, error = (surplus < 0).astype(float), np.zeros(len(surplus))
    if not len(starts):
        return Estimate(ruin, error)
    from_starts = _for_ever if sampling.horizon is None else _by_horizon
    found = from_starts(process, starts, sampling, np.random.default_rng(sampling.seed), progress)
    ruin[in_doubt], error[in_doubt] = found.mean[place], found.standard_error[place]
    if found.bias_bound > error.max():
        found.warnings.append(
            f"The bias from stopping paths is about {found.bias_bound:.1e}, more than the standard errors."
        )
    return replace(found, mean=ruin, standard_error=error)


def _by_horizon(
    process: DiffusingSurplus, starts: Array, sampling: Sampling, rng: np.random.Generator, progress: Progress
) -> Estimate:
    sampling.refuse_too_many_claims(process.most_frequent, _CLAIMS_IN_HORIZON)
    ruin = _shares(process, starts, np.full(len(starts), process.safe_level), sampling, rng, progress)[0]
    how = "Every path was followed to ruin or to the horizon."
    return Estimate(ruin, sampling.binomial_error(ruin), sentences=[how])


def _for_ever(
    process: DiffusingSurplus, starts: Array, sampling: Sampling, rng: np.random.Generator, progress: Progress
) -> Estimate:
    """1 − ψ(xᵢ) = Π_{k≥i} (1 − qₖ), where qₖ is the chance of ruin from the level xₖ before xₖ₊₁."""

    def above(level: float) -> float:
        return min(max(_WIDENING * level, level + _LEAST_GAP * process.typical_claim), process.safe_level)

    paths, level = sampling.paths, above(float(starts[-1]))
    shares, steps = _shares(process, starts, np.r_[starts[1:], level], sampling, rng, progress)

    def left_out() -> float:
        """The sum of the geometric series that continues the last two shares."""
        decay = shares[-1] / shares[-2] if shares[-1] and len(shares) > len(starts) else 0.5
        return float(min(max(shares[-1], 1 / paths) / (1 / min(decay, _SLOWEST_DECAY) - 1), 1.0))

    while shares[-1] and level < process.safe_level and steps < _MOST_STEPS:
        last = 1 - np.prod(1 - shares[len(starts) - 1 :])
        if left_out() < _SLIGHT * math.sqrt(last * (1 - last) / paths):
            break
        further, more = _shares(process, np.array([level]), np.array([above(level)]), sampling, rng, progress)
        shares, level, steps = np.r_[shares, further], above(level), steps + more
    if level == process.safe_level:
        bias, how = 0.0, f"Paths stop at {figure(level)}, from where ruin is impossible."
    else:
        bias = left_out()
        how = (
            f"Paths stop at a surplus of {figure(level)}. To judge by the last of them that were ruined, "
            f"that lowers each estimate by about {bias:.1e}."
        )
    survival = np.cumprod(1 - shares[::-1])[::-1]
    odds = np.cumsum((shares / np.maximum(1 - shares, 1 / paths))[::-1])[::-1]
    # No ruin among the paths does not make ruin impossible: the error is at least that of one path.
    errors = np.maximum(survival * np.sqrt(odds / paths), 1 / paths)
    return Estimate(1 - survival[: len(starts)], errors[: len(starts)], bias, [how])


def _shares(
    process: DiffusingSurplus,
    starts: Array,
    goals: Array,
    sampling: Sampling,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Array, float]:
    """The share of paths from each start that is ruined before its goal, and their mean number of steps."""
    ruined, steps, batch = np.zeros(len(starts)), 0, max(1, _BATCH // len(starts))
    for done in range(0, sampling.paths, batch):
        count = min(batch, sampling.paths - done)
        origin = np.arange(len(starts)).repeat(count)
        surplus, goal = starts[origin], goals[origin]
        left, turn = np.full(len(surplus), sampling.horizon or math.inf), 0
        while len(surplus):
            if (turn := turn + 1) % _STEPS_BETWEEN_REPORTS == 1:
                progress(
                    f"Simulating from a surplus of {figure(starts[-1])}: {done:,} of {sampling.paths:,} paths"
                )
            steps += max(len(surplus), min(_OVERHEAD, count))
            surplus, time, fell, arrived = process.step(surplus, goal, left, rng)
            left = left - time
            if (ended := fell | arrived | (left <= 0)).any():
                ruined += np.bincount(origin[fell], minlength=len(starts))
                going = np.flatnonzero(~ended)
                surplus, goal, origin, left = surplus[going], goal[going], origin[going], left[going]
    return ruined / sampling.paths, steps / (sampling.paths * len(starts))
