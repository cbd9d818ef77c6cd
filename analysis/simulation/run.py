"""A second opinion on an answer, by Monte Carlo: check the request, choose a simulator, and compare."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ruinopt.analysis.simulation.estimate import Estimate, Sampling
from ruinopt.analysis.simulation.result import DividendsSimulation, Simulation
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Problem, Progress
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.keys import RuinKeys

Simulator = Callable[[Any, Result, Sampling, Progress], Estimate]

_NOT_SIMULATED = {
    "risk-bearing": "its objective is a moment of one contract, and it has no surplus to be ruined",
    "premium": "its reserve is a Brownian motion, whose probability of ruin is known exactly",
}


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
    sampling = Sampling(paths=paths, seed=seed, horizon=None if horizon == math.inf else horizon)
    if not isinstance(problem, Problem):
        raise InputError("must be a problem, such as ruinopt.load(...) gives.", "problem")
    own_horizon = problem.horizon if isinstance(problem, RuinKeys) else None
    if own_horizon is not None:
        if horizon not in (None, own_horizon):
            reason = f"is {own_horizon:g} in the problem. Change it there, or leave it out here."
            raise InputError(reason, "horizon")
        # A copy is not validated, which lets a problem's own horizon be 0.
        sampling = sampling.model_copy(update={"horizon": own_horizon})
    if problem.name in _NOT_SIMULATED:
        reason = _NOT_SIMULATED[problem.name]
        remedy = "Simulate ruin, dividends or prevention."
        raise InputError(f"Simulation does not apply to a {problem.name} problem: {reason}. {remedy}")
    result = result or problem.solve(progress=progress)
    if result.problem != problem.name:
        raise InputError(f"answers a {result.problem} problem, not this {problem.name} problem.", "result")
    found = (DividendsSimulation if problem.name == "dividends" else Simulation)(
        problem.name,
        result.status,
        sampling.paths,
        sampling.seed,
        sampling.horizon,
        warnings=list(result.warnings),
        message=result.message,
        inputs=result.inputs,
        comparable=sampling.horizon == own_horizon,
    )
    if result.answered:
        found.compare(_simulator(problem)(problem, result, sampling, progress or (lambda _: None)), result)
    return found


def _simulator(problem: Problem) -> Simulator:
    """The `estimate` of the module that simulates this kind of surplus, imported only when needed."""
    module: ModuleType
    if problem.name == "dividends":
        from ruinopt.analysis.simulation import dividends as module
    elif isinstance(problem, RuinKeys) and problem.period:
        from ruinopt.analysis.simulation import renewal as module
    elif isinstance(problem, RuinKeys) and problem.diffuses:
        from ruinopt.analysis.simulation import diffusion as module
    else:
        from ruinopt.analysis.simulation import compound_poisson as module
    return module.estimate
