"""Ruin up to a horizon beside its closed forms. The right values are recomputed, and none is quoted."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.closed_forms.finite_time import (
    ExponentialByHorizon,
    ExponentialWithInterest,
    ruin_from_zero,
)
from ruinopt.models.ruin.problem import RuinProblem

# Neither the mean nor the claim rate is 1, so that leaving one out of a formula shows.
MEAN, FREQUENCY, PREMIUM = 2.0, 4.0, 8.8
number = partial(Row.number, "Finite horizon", within=1e-6)


def _keys(horizon: float, surplus: float, claims: Any = None, **portfolio: float) -> dict[str, Any]:
    return {
        "claims": claims or {"law": "exponential", "mean": MEAN},
        "portfolio": {"frequency": FREQUENCY, "premium": PREMIUM, **portfolio},
        "horizon": horizon,
        "surplus": [surplus],
    }


def _ruin(keys: dict[str, Any]) -> float:
    return float(solved(RuinProblem, **keys).curve["ruin"][0])


def rows() -> Iterator[Row]:
    for horizon, surplus, premium in ((0.25, 10, PREMIUM), (25, 20, PREMIUM), (25, 20, 7.0)):
        yield number(
            f"Exponential claims, c = {premium:g}: ψ({surplus}, {horizon})",
            _ruin(_keys(horizon, surplus, premium=premium)),
            right=float(ExponentialByHorizon(MEAN, FREQUENCY, premium, horizon).ruin(surplus)),
        )
    yield number(
        "The same with interest, r = λ/20: ψ(4, 2.5)",
        _ruin(_keys(2.5, 4, interest=FREQUENCY / 20)),
        right=float(ExponentialWithInterest(MEAN, FREQUENCY, PREMIUM, 2.5, ratio=20).ruin(4)),
    )
    heavy = _keys(25, 0, {"law": "lomax", "shape": 1.5, "scale": MEAN / 2})
    yield number(
        "The ballot theorem, Lomax claims: ψ(0, 25)",
        _ruin(heavy),
        right=ruin_from_zero(RuinProblem(**heavy).book.at({}), 25),
    )
