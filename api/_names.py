"""The public names. Whatever is listed here keeps working in later releases."""

from ruinopt.analysis.scenario import load
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.laws import (
    ClaimLaw,
    Discrete,
    Exponential,
    Gamma,
    Lognormal,
    Lomax,
    Mixture,
    Pareto,
    Uniform,
    Weibull,
)
from ruinopt.models.levers import Deductible, ExcessOfLoss, Franchise, Limit, QuotaShare
from ruinopt.models.portfolio import Portfolio
from ruinopt.models.prevention.lever import Prevention
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.problem import RuinProblem

__all__ = [n for n in dir() if not n.startswith("_")]
