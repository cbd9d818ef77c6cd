"""A ruin problem with a Brownian term, posed for a solver."""

from typing import Any

from ruinopt.models.errors import InputError
from ruinopt.models.ruin.investment.specification import specify
from ruinopt.models.ruin.program import RuinProgram


class DiffusionProgram(RuinProgram):
    """The model of any ruin problem. `model.investment` is the amount or the fraction in each cell."""

    specify = staticmethod(specify)

    def algebraic(self) -> tuple[Any, str]:
        reason = "makes the cell equations a grey box, which no file format holds. Use build() in Python."
        raise InputError(reason, "investment" if self.problem.investment else "portfolio.volatility")
