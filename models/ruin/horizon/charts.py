"""ψ against time."""

import numpy as np

from ruinopt.discretize.dynamics import Array, Generator
from ruinopt.discretize.horizon.curve import horizon_curve
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.units import Report
from ruinopt.models.watch import checkpoint

_TIMES = 17
_MOST_LINES = 4
_VISIBLE = 2e-3  # an error of ψ that is less than the width of a line


def against_time(business: Generator, horizon: float, surplus: Array, units: Report) -> list[Chart]:
    """Under the answer's levels, from a few of the reported surpluses."""
    solvent = np.unique(surplus[surplus >= 0])
    if not len(solvent):
        return []
    shown = solvent[np.unique(np.linspace(0, len(solvent) - 1, _MOST_LINES).round().astype(int))]
    times = horizon * np.linspace(0, 1, _TIMES) ** 2  # closer together at first, where ψ rises fastest
    ruin = np.array([horizon_curve(business, time, _VISIBLE, checkpoint).ruin(shown)[0] for time in times])
    series = [
        Series(f"from a surplus of {units.amount(start)}", times, column)
        for start, column in zip(shown, np.maximum.accumulate(ruin).T, strict=True)
    ]
    label = f"time ({units.time})" if units.time else "time"
    return [Chart("Probability of ruin against time", label, "ψ", series)]
