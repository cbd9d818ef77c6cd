"""The public names. Whatever is listed here keeps working in later releases."""

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.portfolio import Portfolio
from ruinopt.models.results.result import Result

__all__ = [
    "Constraint",
    "InputError",
    "Portfolio",
    "Result",
]
