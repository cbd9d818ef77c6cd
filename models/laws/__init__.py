"""Claim laws."""

from ruinopt.models.laws.base import ClaimLaw
from ruinopt.models.laws.convert import Mixture, as_law
from ruinopt.models.laws.discrete import Discrete, Sample
from ruinopt.models.laws.gamma import Exponential, Gamma, Weibull
from ruinopt.models.laws.lognormal import Lognormal
from ruinopt.models.laws.pareto import Lomax, Pareto
from ruinopt.models.laws.shifted import Uniform

__all__ = [
    "ClaimLaw",
    "Discrete",
    "Exponential",
    "Gamma",
    "Lognormal",
    "Lomax",
    "Mixture",
    "Pareto",
    "Sample",
    "Uniform",
    "Weibull",
    "as_law",
]
