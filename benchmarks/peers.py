"""ruinopt beside other routes to the same answers, in one run: python benchmarks/peers.py

Needs the extra `peers`. Times are the best of several, after import. The exit code is 1 on a miss.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import linprog

import ruinopt

MEAN, LOADING = 10.0, 0.1
SURPLUS = np.array([0, 10, 50, 100, 200, 500.0])
RAGULINA = {0: 0.88895119, 5: 0.86061462, 20: 0.75356911, 100: 0.36414349}


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), answer


def by_aggregate() -> np.ndarray:
    from aggregate import build

    with warnings.catch_warnings(action="ignore"):
        book = build(f"agg Book 1 claim sev {MEAN} * expon poisson", log2=18, bs=1 / 128)
        return book.pollaczeck_khinchine(LOADING)[0].loc[SURPLUS].to_numpy()


def by_ruinopt(tolerance: float) -> np.ndarray:
    scenario = {
        "problem": "ruin",
        "surplus": SURPLUS.tolist(),
        "claims": {"law": "exponential", "mean": MEAN},
        "portfolio": {"loading": LOADING},
    }
    return np.array(ruinopt.load(scenario).solve(tolerance=tolerance).curve["ruin"])


def by_plain_lp(cells: int = 400, franchises: int = 20, reach: float = 100.0) -> np.ndarray:
    """Ragulina's example as one would first write it: even cells, and a dense row for each franchise."""
    edges, lags = np.linspace(0, reach, cells + 1), np.subtract.outer(np.arange(cells), np.arange(cells))
    width, blocks, sources = reach / cells, [], []
    for franchise in np.linspace(0, MEAN, franchises):
        paid, short = np.exp(-franchise / MEAN), np.maximum(franchise - edges, 0)
        tail = MEAN * np.exp(-np.maximum(edges, franchise) / MEAN)
        stop_loss, half_square = tail + paid * short, tail * (MEAN + short) + paid * short**2 / 2
        weights = np.diff(np.diff(half_square) / width, prepend=-stop_loss[0])
        blocks.append((1 + LOADING) * stop_loss[0] * np.eye(cells) - np.where(lags >= 0, weights[lags], 0))
        sources.append(-np.diff(stop_loss))
    masses = linprog(-np.ones(cells), A_ub=np.vstack(blocks), b_ub=np.concatenate(sources)).x
    crossing = -np.diff(np.exp(-edges / MEAN))[::-1] * MEAN / width
    rest = (np.exp(-reach / MEAN) + masses @ crossing) / LOADING
    survival = 1 + np.r_[0, np.cumsum(masses)]
    return 1 - np.interp(list(RAGULINA), edges, survival) / (survival[-1] + rest)


def compare(
    name: str, ours: tuple[float, Any], theirs: tuple[float, Any], exact: Any, target: int, within: float
) -> bool:
    our_error, their_error = (np.abs(np.subtract(each[1], exact)).max() for each in (ours, theirs))
    ratio = theirs[0] / ours[0]
    met = ratio >= target and our_error <= within
    print(
        f"{name}: {ours[0]:.4f} s, error {our_error:.0e}, against {theirs[0]:.3f} s, error {their_error:.0e}."
        f" {ratio:.1f} times faster (target {target}){'' if met else '   MISSED'}"
    )
    return met


def main() -> int:
    exact = np.exp(-SURPLUS * LOADING / (MEAN * (1 + LOADING))) / (1 + LOADING)
    peer = best_of(4, by_aggregate)
    met = [
        compare(
            f"Fixed contract at {tol:g}, and aggregate",
            best_of(20, lambda tol=tol: by_ruinopt(tol)),
            peer,
            exact,
            20,
            tol,
        )
        for tol in (1e-7, 1e-9)
    ]
    ours = best_of(4, lambda: ruinopt.load("ragulina").solve().curve["ruin"])
    met.append(
        compare(
            "Ragulina's example, and a plain LP",
            ours,
            best_of(2, by_plain_lp),
            list(RAGULINA.values()),
            3,
            2e-5,
        )
    )
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
