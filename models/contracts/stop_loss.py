"""The `[stop_loss]` table: cover for what all other covers leave of a period's claims."""

import math
from typing import ClassVar

from ruinopt.models.contracts.lever import Stage, Wording
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.table import Level, Unlimited


class StopLoss(Reinsurance):
    """It pays min((A − retention)₊, limit), for the period's retained total A."""

    kind = "stop_loss"
    stage = Stage.WHOLE_ACCOUNT
    wordings: ClassVar = {"retention": Wording("retention", "no cover", math.inf)}

    retention: Level
    limit: Unlimited = math.inf
