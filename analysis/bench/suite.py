"""The shipped suite. It stands apart from the examples, so that editing one does not move the benchmark."""

from math import inf
from typing import Any


def _exponential(mean: float) -> dict[str, Any]:
    return {"law": "exponential", "mean": mean}


_QUOTA_SHARE = {
    "problem": "ruin",
    "surplus": [0, 1, 2, 5],
    "objective_surplus": 2,
    "claims": _exponential(1),
    "portfolio": {"loading": 0.5},
    "quota_share": {"retained": [0, 1], "loading": 0.7},
}
_FIRE = {
    "problem": "ruin",
    "surplus": [0, 100, 200, 400],
    "claims": {"law": "pareto", "shape": 1.6, "minimum": 1.2},
    "portfolio": {"frequency": 200, "loading": 0.1},
}
_QUOTES = ((10, 20, 68), (30, 70, 40), (100, 200, 22))  # the retention, limit and premium of each layer


def _tower(share: Any) -> dict[str, Any]:
    """The shares of the quoted layers that need the least capital."""
    return {
        **_FIRE,
        "objective": "capital",
        "target_ruin": 0.005,
        "limit": {"amount": 300},
        "layers": [
            {"retention": retention, "limit": limit, "premium": premium, "share": share}
            for retention, limit, premium in _QUOTES
        ],
        "constraints": [{"kind": "constant"}],
    }


SUITE: dict[str, dict[str, Any]] = {
    "erlang": {
        "problem": "ruin",
        "surplus": [0, 2, 4, 6, 8, 10],
        "claims": {"law": "gamma", "shape": 2, "scale": 1},
        "portfolio": {"premium": 5},
    },
    "interest": {
        "problem": "ruin",
        "surplus": [0, 1, 2, 5, 10],
        "claims": _exponential(1),
        "portfolio": {"premium": 1.1, "interest": 0.05},
    },
    "franchise": {  # Ragulina's example
        "problem": "ruin",
        "surplus": [0, 5, 20, 100],
        "claims": _exponential(10),
        "portfolio": {"loading": 0.1},
        "franchise": {"amount": [0, 10]},
    },
    "quota-share-interest": {
        "problem": "ruin",
        "surplus": [0, 1, 2, 3, 3.5],
        "claims": _exponential(1),
        "portfolio": {"loading": 0.1, "interest": 0.05},
        "quota_share": {"retained": [0, 1], "loading": 0.3},
    },
    "excess-of-loss": {
        "problem": "ruin",
        "surplus": [0, 1, 2, 5],
        "claims": _exponential(1),
        "portfolio": {"loading": 0.5},
        "excess_of_loss": {"retention": [0, inf], "loading": 0.7},
    },
    "slope": {
        **_QUOTA_SHARE,
        "constraints": [{"kind": "slope", "lever": "quota_share", "at_most": 0.1}],
    },
    "tiers": {
        **_QUOTA_SHARE,
        "constraints": [
            {"kind": "tiers", "lever": "quota_share", "breaks": [1.5, 3]},
            {"kind": "ceded_premium", "at_most": 0.6},
        ],
    },
    "profit-under-cap": {
        **_FIRE,
        "objective": "profit",
        "excess_of_loss": {"retention": [0, inf], "loading": 0.3},
        "constraints": [{"kind": "ruin", "surplus": 200, "at_most": 0.05}],
    },
    "tower": _tower({"choices": [0, 1]}),
    "tower-shares": _tower([0, 1]),
    "horizon": {
        "problem": "ruin",
        "horizon": 5,
        "surplus": [0, 20, 40, 80],
        "objective_surplus": 40,
        "claims": {"law": "lognormal", "mean": 2, "sd": 4},
        "portfolio": {"frequency": 100, "loading": 0.15},
        "excess_of_loss": {"retention": [0, inf], "loading": 0.35},
    },
    "renewal": {
        "problem": "ruin",
        "period": 1,
        "horizon": 3,
        "surplus": [2, 5, 10],
        "claims": _exponential(1),
        "portfolio": {"frequency": 10, "loading": 0.2},
        "quota_share": {"retained": [0.2, 1], "loading": 0.3},
    },
    "investment": {
        "problem": "ruin",
        "surplus": [0, 1, 2, 5, 10, 20],
        "claims": _exponential(1),
        "portfolio": {"loading": 0.1},
        "investment": {"excess_return": 0.06, "volatility": 0.2, "fraction": [0, 1]},
    },
    "variation": {
        "problem": "risk-bearing",
        "objective": "variation",
        "claims": _exponential(10),
        "portfolio": {"loading": 0.5},
        "constraints": [{"kind": "mean_retained", "at_most": 2}, {"kind": "max_retained", "at_most": 8}],
    },
    "variance-lognormal": {
        "problem": "risk-bearing",
        "objective": "variance",
        "claims": {"law": "lognormal", "meanlog": 1.8, "sdlog": 1},
        "portfolio": {"loading": 0.5},
        "constraints": [{"kind": "mean_retained", "at_most": 2}],
    },
    "prevention": {
        "problem": "prevention",
        "surplus": [0, 10, 15],
        "claims": _exponential(10),
        "portfolio": {"frequency": 0.5, "premium": 10},
        "prevention": {"response": "exponential", "floor": 0.25, "decay": 1},
    },
    "premium": {
        "problem": "premium",
        "surplus": [10, 100],
        "claims": {"law": "lognormal", "meanlog": 1.6, "sdlog": 1.99},
        "deductible": {"amount": 1000},
        "market": {
            "customers": 10_000,
            "liability": 5000,
            "interest": 0.02,
            "frequency": {"rate": 3},
            "risk_aversion": 3,
        },
    },
    "dividends": {  # Azcue and Muler's two bands
        "problem": "dividends",
        "discount": 0.1,
        "surplus": [0, 2, 5, 10, 15],
        "claims": {"law": "gamma", "shape": 2, "scale": 1},
        "portfolio": {"frequency": 10, "premium": 21.4},
    },
    "dividends-quota-share": {
        "problem": "dividends",
        "discount": 0.01,
        "surplus": [0, 2, 5, 10],
        "claims": _exponential(1),
        "portfolio": {"premium": 1.5},
        "quota_share": {"retained": [0.1, 1], "loading": 0.6},
    },
}
QUICK = ("erlang", "franchise", "variation", "prevention", "premium", "dividends")
