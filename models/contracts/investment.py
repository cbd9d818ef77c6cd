"""The `[investment]` table: a holding in a risky asset."""

from typing import ClassVar, Self

from pydantic import model_validator

from ruinopt.models.contracts.lever import Lever, Stage, Wording
from ruinopt.models.errors import InputError
from ruinopt.models.table import Level, NonNegative


class Investment(Lever):
    """An `amount`, or a `fraction` of the surplus, in a geometric Brownian motion.

    Its drift is `excess_return` above the force of interest.
    """

    kind = "investment"
    stage = Stage.WHOLE_ACCOUNT
    wordings: ClassVar = {
        "amount": Wording("amount invested", "nothing invested", 0.0),
        "fraction": Wording("fraction invested", "nothing invested", 0.0),
    }

    excess_return: NonNegative
    volatility: NonNegative
    amount: Level | None = None
    fraction: Level | None = None

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if len(self.levels()) != 1:
            raise InputError("needs either `amount` or `fraction`, and not both.")
        return self
