"""An interval for ψ, from resamples of the losses under the same premium and spend."""

import numpy as np

from ruinopt.discretize.fixed import fixed_curve
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.prevention.evaluation import LEAST_LOSS_RATIO, generator_of
from ruinopt.models.prevention.keys import PreventionKeys
from ruinopt.models.results.result import Result
from ruinopt.models.uncertainty import with_ruin_interval
from ruinopt.models.watch import checkpoint

_TOLERANCE = 1e-3  # of ψ in one resample: far below the spread between resamples


def with_interval(result: Result, problem: PreventionKeys) -> Result:
    ratio, surplus = result.values["loss_ratio"], np.array(result.curve["surplus"])
    income = problem.claims.mean / max(ratio, LEAST_LOSS_RATIO)  # for each claim

    def ruin(laws: list[ClaimLaw]) -> Array:
        if not laws[0].mean < income:
            return np.ones(len(surplus))
        return fixed_curve(generator_of(laws[0], income), _TOLERANCE, checkpoint).ruin(surplus)[0]

    return with_ruin_interval(result, problem.uncertainty, [problem.claims], ruin)
