"""The shipped suite. It stands apart from the examples, so that editing one does not move the benchmark."""

from typing import Any


def _exponential(mean: float) -> dict[str, Any]:
    return {"law": "exponential", "mean": mean}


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
        "excess_of_loss": {"retention": [0, float("inf")], "loading": 0.7},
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
}
QUICK = ("erlang", "franchise", "variation", "prevention", "premium", "dividends")
