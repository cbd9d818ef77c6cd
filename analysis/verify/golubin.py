"""Golubin and Gridin (2010): exponential claims with mean 10, and a loading of 50%."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ruinopt.analysis.verify.row import Row
from ruinopt.models.closed_forms.golubin import best_limit
from ruinopt.models.laws import Exponential
from ruinopt.models.risk_bearing.problem import RiskBearingProblem

PAPER = "Golubin and Gridin"
_MEAN, _LOADING = 10.0, 0.5
_PRINTED = 1e-3  # the tables have three decimals, some of them truncated

# The limit, and the k and J that the paper prints for it.
_TABLE_1 = [(2, 16.094, 23.905), (4, 9.163, 15.565), (6, 5.108, 9.350), (8, 2.231, 4.297), (9, 1.054, 2.071)]
_TABLE_2 = [
    (4, 8.606, 34.423),
    (8, 7.363, 29.452),
    (12, 6.265, 25.061),
    (16, 5.304, 21.217),
    (20, 4.470, 17.881),
]


def rows() -> Iterator[Row]:
    yield from _table_1()
    yield from _table_2()
    yield from _theorems()


def _solve(kind: str, limit: float, loss: float, **keys: Any) -> dict[str, float]:
    """The program's values, and under "paid" its indemnity at this loss. A failure misses every row."""
    keys |= {"claims": Exponential(mean=_MEAN), "portfolio": {"loading": _LOADING}, "losses": [loss]}
    keys["constraints"] = [{"kind": kind, "at_most": limit}]
    result = RiskBearingProblem(**keys).solve()
    if not result.answered:
        return dict.fromkeys(("objective", "deviation_probability", "paid"), math.nan)
    return {**result.values, "paid": result.curve["indemnity"][0]}


def _table_1() -> Iterator[Row]:
    found = _solve("mean_retained", 0, 100)
    yield Row.statement(
        PAPER,
        "Table 1, C = 0: k",
        says="infinite",
        found=f"pays {found['paid']:.6g} of a loss of 100",
        passed=abs(found["paid"] - 100) < _PRINTED,
    )
    yield Row.number(PAPER, "Table 1, C = 0: J", found["objective"], printed=40, within=_PRINTED)
    for limit, k, variation in _TABLE_1:
        found, item = _solve("mean_retained", limit, 100), f"Table 1, C = {limit}"
        yield Row.number(PAPER, f"{item}: k", found["paid"], printed=k, within=_PRINTED)
        if limit != 9:
            yield Row.number(PAPER, f"{item}: J", found["objective"], printed=variation, within=_PRINTED)
            continue
        right = 2 * _MEAN / _LOADING * (1 - limit / (_MEAN - limit) * math.log(_MEAN / limit))
        erratum = "The printed J is that of the rounded k."
        yield Row.number(
            PAPER,
            f"{item}: J",
            found["objective"],
            printed=variation,
            right=right,
            within=1e-5,
            erratum=erratum,
        )


def _table_2() -> Iterator[Row]:
    root = best_limit(Exponential(mean=_MEAN), "variation", loading=_LOADING, max_retained=0)
    erratum = "Equation 10 has the root 10 there. Every k gives full cover."
    yield Row.number(
        PAPER, "Table 2, q = 0: k", root, printed=math.inf, right=10, within=1e-6, erratum=erratum
    )
    found = _solve("max_retained", 0, _MEAN)
    yield Row.number(PAPER, "Table 2, q = 0: J", found["objective"], printed=40, within=_PRINTED)
    limits = []
    for limit, k, variation in _TABLE_2:
        found = _solve("max_retained", limit, _MEAN)  # this loss lies between k and k + q in every row
        limits.append(found["paid"])
        yield Row.number(PAPER, f"Table 2, q = {limit}: k", found["paid"], printed=k, within=_PRINTED)
        yield Row.number(
            PAPER, f"Table 2, q = {limit}: J", found["objective"], printed=variation, within=_PRINTED
        )
    yield Row.statement(
        PAPER,
        "Comment on Table 2",
        says="k falls as q falls",
        found=f"k goes from {limits[0]:.4g} at q = 4 to {limits[-1]:.4g} at q = 20",
        passed=all(later < earlier for earlier, later in pairwise(limits)),
        right="k falls as q rises",
        erratum="The paper's own table shows the opposite.",
    )


def _theorems() -> Iterator[Row]:
    utility: dict[str, Any] = {"objective": "utility", "variance_weight": 0.02}
    k_c, k_0 = _MEAN * math.log(_MEAN / 2), _LOADING / (2 * 0.02)
    least = _solve("mean_retained", 2, 100, objective="variance", deviation=20)
    for item, found, right in (
        ("Theorem 3(1), θ = 0.02, C = 2: k", _solve("mean_retained", 2, 100, **utility), k_c),
        ("Theorem 3(1), θ = 0.02, C = 4: k", _solve("mean_retained", 4, 100, **utility), k_0),
        ("Theorem 3(2), θ = 0.02, q = 8: k", _solve("max_retained", 8, 16, **utility), k_0),
        ("Theorem 4(1), C = 2: k", least, k_c),
        (
            "Theorem 4(2), q = 8: paid of a loss of 20",
            _solve("max_retained", 8, 20, objective="variance"),
            12,
        ),
    ):
        yield Row.number(PAPER, item, found["paid"], right=right, within=_PRINTED)

    second = 2 * _MEAN**2 * (1 - (1 + k_c / _MEAN) * math.exp(-k_c / _MEAN))
    yield Row.number(
        PAPER,
        "Theorem 4, C = 2, ε = 20: deviation probability",
        least["deviation_probability"],
        printed=round(math.erfc(20 / second / math.sqrt(2)), 3),
        right=math.erfc(20 / math.sqrt(2 * second)),
        within=1e-6,
        erratum="Its formula divides ε by the variance, where the standard deviation belongs.",
    )
    fixed, feedback = second / (_LOADING * (_MEAN - 2)), _variation_with_feedback(k_c)
    yield Row.statement(
        PAPER,
        "Theorems 1 to 4: scope",
        says="a fixed contract is best among all strategies",
        found=f"feedback gives J = {feedback:.2g} by simulation, against {fixed:.3g}",
        passed=feedback < fixed / 2,
        right="best among fixed contracts",
        erratum="More cover when the surplus is behind its trend makes it revert to that trend.",
    )


def _variation_with_feedback(k: float, horizon: float = 1000, paths: int = 2000) -> float:
    """Var X / E X at the horizon: full cover while the surplus is behind its trend, and else a limit k."""
    rng = np.random.default_rng(2010)
    limited = _MEAN * -math.expm1(-k / _MEAN)
    trend = _LOADING * (_MEAN + limited) / 2
    time, surplus = np.zeros(paths), np.zeros(paths)
    while (time < horizon).any():
        behind = surplus < trend * time
        arrival = np.minimum(time + rng.exponential(1, paths), horizon)
        paid = np.minimum(rng.exponential(_MEAN, paths), np.where(behind, math.inf, k))
        premium = (1 + _LOADING) * np.where(behind, _MEAN, limited)
        surplus += premium * (arrival - time) - paid * (arrival < horizon)
        time = arrival
    return float(surplus.var() / surplus.mean())
