"""ψ against time, and the policy of each period."""

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.renewal.curve import RenewedCurve
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.words import figure, level_title

_MOST_SERIES = 6
_PERIODS_FOR_EVER = 30  # that are drawn


def _some(count: int) -> list[int]:
    """Evenly spread places, with the first and the last."""
    return sorted({round(place) for place in np.linspace(0, count - 1, min(count, _MOST_SERIES))})


def ruin_against_time(curve: RenewedCurve, surplus: Array, length: float) -> list[Chart]:
    periods, solvent = curve.schedule.periods or _PERIODS_FOR_EVER, np.unique(surplus[surplus >= 0])
    if periods == 1 or not len(solvent):
        return []
    shown, times = solvent[_some(len(solvent))], length * np.arange(1, periods + 1)
    ruin = curve.by_time(shown, periods).T
    series = [
        Series(f"from a surplus of {figure(start)}", times, np.where(each > 1e-10, each, np.nan))
        for start, each in zip(shown, ruin, strict=True)
    ]
    return [Chart("Probability of ruin by each renewal", "time", "ψ", series, log_y=True)]


def policy_by_period(policies: list[Policy], nouns: dict[str, str], far: float) -> list[Chart]:
    edges = policies[0].edges
    far = far if far > 0 else float(edges[-1])
    shown = edges[:-1] < far
    steps = np.minimum(np.c_[edges[:-1], np.r_[edges[1:-1], np.inf]][shown].ravel(), far)
    return [
        Chart(
            f"{level_title(name)}, by period",
            "surplus",
            noun,
            [
                Series(f"period {time + 1}", steps, np.repeat(policies[time].levels[name][shown], 2))
                for time in _some(len(policies))
            ],
        )
        for name, noun in nouns.items()
    ]
