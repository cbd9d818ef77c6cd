"""Claim laws."""

from ruinopt.models.laws.banded import Banded
from ruinopt.models.laws.base import ClaimLaw
from ruinopt.models.laws.burr import Burr
from ruinopt.models.laws.convert import Mixture, as_law
from ruinopt.models.laws.discrete import Discrete
from ruinopt.models.laws.gamma import Exponential, Gamma, Weibull
from ruinopt.models.laws.lognormal import Lognormal
from ruinopt.models.laws.pareto import GeneralisedPareto, Lomax, Pareto
from ruinopt.models.laws.phase_type import PhaseType
from ruinopt.models.laws.sample import Sample
from ruinopt.models.laws.shifted import Uniform

__all__ = [
    "Banded",
    "Burr",
    "ClaimLaw",
    "Discrete",
    "Exponential",
    "Gamma",
    "GeneralisedPareto",
    "Lognormal",
    "Lomax",
    "Mixture",
    "Pareto",
    "PhaseType",
    "Sample",
    "Uniform",
    "Weibull",
    "as_law",
]
