"""The best contract against the loss, beside full cover and any closed form."""

import numpy as np

from ruinopt.models.closed_forms import golubin
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.risk_bearing.contract import Contract

_DRAWN_LOSS, _DRAWN_CORNER = 0.01, 1e-4  # the chart reaches losses this likely, and rarer corners
_DRAWN_POINTS = 201


def charts(law: ClaimLaw, contract: Contract, known: golubin.Layers | None, losses: Array) -> list[Chart]:
    likely = contract.corners[law.survival(contract.corners) > _DRAWN_CORNER]
    top = min(max(float(law.exceeded(_DRAWN_LOSS)), 1.4 * likely.max(initial=0)), law.largest)
    top = max(top, float(losses[losses <= 2 * top].max(initial=0)))
    loss = np.union1d(np.linspace(0, top, _DRAWN_POINTS), contract.corners[contract.corners < top])
    series = [Series("Best contract", loss, contract(loss)), Series("Full cover", loss, loss, "baseline")]
    if known is not None:
        series.append(Series("Closed form", loss, known(loss), "closed_form"))
    return [Chart("The indemnity against the loss", "Loss", "Indemnity", series)]
