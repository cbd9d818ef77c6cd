"""The public names. Whatever is listed here keeps working in later releases."""

from ruinopt.analysis.bench import bench
from ruinopt.analysis.export import export
from ruinopt.analysis.report import load_result, save
from ruinopt.analysis.simulation import simulate
from ruinopt.analysis.sweep import plot_sweep, sweep
from ruinopt.analysis.verify import verify
from ruinopt.inputs.claims import read_claims
from ruinopt.inputs.scenario import load
from ruinopt.models.constraint import Constraint
from ruinopt.models.contracts.layers import ExcessOfLoss
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.contracts.prices import Price
from ruinopt.models.contracts.reinsurance import QuotaShare, Reinsurance
from ruinopt.models.contracts.terms import Deductible, Franchise, Limit
from ruinopt.models.dividends.problem import DividendsProblem
from ruinopt.models.errors import InputError
from ruinopt.models.laws import (
    Banded,
    Burr,
    ClaimLaw,
    Discrete,
    Exponential,
    Gamma,
    GeneralisedPareto,
    Lognormal,
    Lomax,
    Mixture,
    Pareto,
    PhaseType,
    Uniform,
    Weibull,
    as_law,
)
from ruinopt.models.premium.problem import PremiumProblem
from ruinopt.models.prevention.problem import PreventionProblem
from ruinopt.models.results.result import Result
from ruinopt.models.risk_bearing.problem import RiskBearingProblem
from ruinopt.models.ruin.problem import RuinProblem
from ruinopt.models.solving import ConvexSolver, NonlinearSolver, Point, Run, register_solver
from ruinopt.models.table import Level

__all__ = [
    "Banded",
    "Burr",
    "ClaimLaw",
    "Constraint",
    "ConvexSolver",
    "Deductible",
    "Discrete",
    "DividendsProblem",
    "ExcessOfLoss",
    "Exponential",
    "Franchise",
    "Gamma",
    "GeneralisedPareto",
    "InputError",
    "Level",
    "Limit",
    "Lognormal",
    "Lomax",
    "Mixture",
    "NonlinearSolver",
    "Pareto",
    "PhaseType",
    "Point",
    "Portfolio",
    "PremiumProblem",
    "Prevention",
    "PreventionProblem",
    "Price",
    "QuotaShare",
    "Reinsurance",
    "Result",
    "RiskBearingProblem",
    "RuinProblem",
    "Run",
    "Uniform",
    "Weibull",
    "as_law",
    "bench",
    "export",
    "load",
    "load_result",
    "plot_sweep",
    "read_claims",
    "register_solver",
    "save",
    "simulate",
    "sweep",
    "verify",
]
