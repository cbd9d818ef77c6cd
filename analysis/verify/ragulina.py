"""Ragulina (2016), with her parameters: exponential claims of mean 10, and a loading of 0.1."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.laws import Exponential
from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.problem import RuinProblem

MEAN, LOADING = 10.0, 0.1
number, statement = partial(Row.number, "Ragulina"), partial(Row.statement, "Ragulina")


def rows() -> Iterator[Row]:
    yield from _controlled_franchise()
    yield from _fixed_terms()
    yield from _comparisons()


def _solve(surplus: ArrayLike, **terms: Any) -> Result:
    levers = {name: {"amount": amount} for name, amount in terms.items()}
    claims, portfolio = Exponential(mean=MEAN), {"loading": LOADING}
    return solved(RuinProblem, claims=claims, portfolio=portfolio, surplus=surplus, **levers)


def _over_plain(surplus: ArrayLike, **terms: Any) -> Array:
    """ψ with these terms over ψ₀ without any."""
    return np.divide(_solve(surplus, **terms).curve["ruin"], _solve(surplus).curve["ruin"])


def _controlled_franchise() -> Iterator[Row]:
    result = _solve([0, 20], franchise=[0, 10])
    at_zero, at_twenty = result.curve["ruin"]
    switch = result.policy_edges[int(np.argmax(np.array(result.policy["franchise"]) < 5))]
    yield number("Example 1: φ(0)", 1 - at_zero, printed=0.111048767, within=2e-5)
    yield number("Example 1: the franchise drops from 10 to 0 at", switch, printed=8.93258, within=5e-3)
    yield number(
        "Example 1: ψ·e^(x/110) above that", at_twenty * math.exp(20 / 110), printed=0.90382792, within=2e-5
    )
    plain = _solve([0]).curve["ruin"][0]
    yield statement(
        "Theorems 7–9: never using the franchise",
        says="is not optimal",
        found=f"ψ(0) falls from {plain:.4f} to {at_zero:.4f}",
        passed=at_zero < plain - 1e-4,
    )


def _fixed_terms() -> Iterator[Row]:
    cases = {1: {"franchise": 5}, 3: {"limit": 20}, 5: {"franchise": 5, "limit": 20}}
    for theorem, terms in cases.items():
        comparison = _solve(np.linspace(0, 200, 81), **terms).closed_form
        gap = comparison.difference if comparison else math.nan
        yield statement(
            f"Theorem {theorem}: {', '.join(f'{name} {amount}' for name, amount in terms.items())}",
            says="φ piece by piece",
            found=f"within {gap:.0e} up to 200",
            passed=gap < 1e-6,
        )


def _comparisons() -> Iterator[Row]:
    def compare(item: str, surplus: ArrayLike, *, safer: bool, **terms: Any) -> Row:
        ratios, where = _over_plain(surplus, **terms), np.asarray(surplus)
        return statement(
            item,
            says=f"φ {'>' if safer else '<'} φ₀",
            found=f"ψ/ψ₀ is {ratios.min():.4f} to {ratios.max():.4f} on [{where[0]:.3g}, {where[-1]:.3g}]",
            passed=bool((ratios < 1 if safer else ratios > 1).all()),
        )

    def near_zero(franchise: float, limit: float = math.inf) -> Array:
        delta = franchise - MEAN * math.exp((franchise - limit) / MEAN)
        decay = LOADING / (MEAN * (1 + LOADING))
        reach = min(franchise, math.log1p(decay * delta) / decay) if delta > 0 else franchise
        return reach * np.linspace(0.1, 0.99, 10)

    yield compare("Theorem 2(i): franchise 5, small surplus", near_zero(5), safer=False, franchise=5)
    for franchise, right in (1, 1.0387), (5, 1.925), (10, 5.65):
        ratio = _over_plain([1000], franchise=franchise)[0]
        yield statement(
            f"Theorem 2(ii): franchise {franchise}, ψ/ψ₀ at 1000",
            says="below 1 for a small franchise",
            found=f"{ratio:.4f}",
            right=f"{right}",
            passed=abs(ratio / right - 1) < 2e-3,
            erratum="A constant franchise lowers the adjustment coefficient, so it harms a large surplus.",
        )
    yield compare("Theorem 4: limit 20, small surplus", np.linspace(0.5, 20, 10), safer=True, limit=20)
    yield compare("Theorem 4: limit 20, large surplus", np.linspace(200, 800, 10), safer=True, limit=20)
    yield compare(
        "Theorem 6: franchise 5, limit 20 (δ > 0)", near_zero(5, 20), safer=False, franchise=5, limit=20
    )
    yield compare(
        "Theorem 6: franchise 2, limit 6 (δ < 0)", near_zero(2, 6), safer=True, franchise=2, limit=6
    )
