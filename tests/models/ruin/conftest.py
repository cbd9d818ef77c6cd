import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def danish(data):
    return {
        "claims": pd.read_csv(data / "danish_fire.csv")["Total"],
        "portfolio": {"frequency": 197, "loading": 0.1},
    }


@pytest.fixture(scope="session")
def reevaluate():
    return _reevaluate


def _reevaluate(problem, result):
    """ψ of a returned reinsurance policy, from the limited moments of the law and none of our solver."""
    coarse, fine = (_on_split_cells(problem, result, parts) for parts in (2, 4))
    return fine + (fine - coarse) / 3


def _on_split_cells(problem, result, parts):
    law, book, wanted = problem.claims, problem.portfolio, result.curve["surplus"]
    given = np.array(result.policy_edges)
    edges = np.unique(np.r_[given, wanted].round(12))
    edges = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
    owner = np.searchsorted(given, (edges[1:] + edges[:-1]) / 2) - 1
    neutral = {"excess_of_loss": np.inf, "quota_share": 1.0}
    caps, shares = (
        np.array(result.policy.get(name, [level] * len(given)))[owner] for name, level in neutral.items()
    )
    price = {name: 1 + getattr(problem.levers.get(name), "loading", 0) for name in neutral}

    density = np.zeros(len(edges) - 1)
    for cell, (cap, share) in enumerate(zip(caps, shares, strict=True)):
        if share == 0 or cap == 0:
            return _ruin(edges, density, 0.0, wanted)

        def limited(t, cap=cap, share=share):
            return share * law.limited_mean(np.minimum(t / share, cap))

        def area(t, cap=cap, share=share):
            t = np.maximum(t, 0)
            return t * limited(t) - share**2 * law.limited_square(np.minimum(t / share, cap)) / 2

        kept = float(law.limited_mean(cap))
        ceded = price["excess_of_loss"] * (law.mean - kept) + price["quota_share"] * (1 - share) * kept
        left, right = edges[cell : cell + 2]
        income = (1 + book.loading) * law.mean - ceded + book.interest * (left + right) / 2 / book.frequency
        weights = -np.diff(area(right - edges[: cell + 2]) - area(left - edges[: cell + 2]))
        inflow = limited(right) - limited(left) + weights[:-1] @ density[:cell]
        density[cell] = inflow / (income * (right - left) - weights[-1])
    mean = share * kept
    crossing = (
        mean - limited(edges[-1]) + density @ (mean * np.diff(edges) + np.diff(area(edges[-1] - edges)))
    )
    return _ruin(edges, density, crossing / (income - mean), wanted)


def _ruin(edges, density, rest, wanted):
    survival = 1 + np.r_[0, np.cumsum(density * np.diff(edges))]
    return 1 - np.interp(wanted, edges, survival) / (survival[-1] + rest)
