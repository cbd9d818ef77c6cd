"""Thøgersen (2016), on the fire insurance of her Example 2."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.laws import Lognormal
from ruinopt.models.premium.problem import PremiumProblem

number, statement = partial(Row.number, "Thøgersen"), partial(Row.statement, "Thøgersen")
FIRE = Lognormal(meanlog=1.6, sdlog=1.99)
MARKET = {
    "customers": 10_000,
    "liability": 5000,
    "interest": 0.02,
    "frequency": {"rate": 3},
    "risk_aversion": 3,
}
AVERSE: dict[str, Any] = {"frequency": 0.1, "risk_aversion": {"rate": 0.5}}  # the market of Example 3
RATIO = 0.024212260234  # μ/σ² of the reserve, at the safest premium of Example 2
COPY = " This may be a fault of the copy consulted."


def _keys(deductible: Any = 1000, cap: float | None = None, **market: Any) -> dict[str, Any]:
    return {
        "claims": FIRE,
        "deductible": {"amount": deductible},
        "market": MARKET | market,
        "constraints": [] if cap is None else [{"kind": "premium", "at_most": cap}],
        "surplus": [100],
    }


def _values(deductible: Any = 1000, **changes: Any) -> dict[str, Any]:
    result = solved(PremiumProblem, **_keys(deductible, **changes))
    return result.values | {"ruin": result.curve["ruin"][0]}


def rows() -> Iterator[Row]:
    base = _values()
    yield from _examples(base)
    yield from _errata(base)


def _examples(base: dict[str, Any]) -> Iterator[Row]:
    yield number("Example 2: p̃, for the largest drift", base["premium_max_drift"], printed=474.2, within=0.05)
    yield number("Example 2: p*, for the least ruin", base["premium"], printed=2458.1, within=0.05)
    price = PremiumProblem(**_keys(0)).reservation_price
    yield number(
        "Figure 1: one customer's price over the other's",
        price(0.5, 3) / price(0.1, 2),
        printed=7.4,
        within=0.05,
    )
    least = min(_values(deductible)["max_drift"] for deductible in (0, 2500, 5000))
    found = f"at least {least:,.0f}"
    yield statement(
        "Figure 2: the largest drift, K up to 5000", says="positive", found=found, passed=least > 0
    )
    best = _values([0, 5000])["deductible"]
    yield statement(
        "Figure 3: the safest deductible", says="0 to 220", found=f"{best:.4f}", passed=0 <= best <= 220
    )
    ruined = _values(liability=2e6)
    yield number("Theorem 2: certain ruin is put off by p̃", ruined["premium"], printed=474.2, within=0.05)
    averse = _values(**AVERSE)
    yield number("Example 3: p̃", averse["premium_max_drift"], right=94.672491323, within=1e-4)
    yield number(
        "Example 3: p*",
        averse["premium"],
        printed=498.61,
        right=493.74189876,
        within=1e-3,
        erratum="The logarithm should be of N·r·m2·α/(2νL)." + COPY,
    )


def _errata(base: dict[str, Any]) -> Iterator[Row]:
    yield number(
        "Section 1: ψ(100)",
        base["ruin"],
        printed=round(math.exp(-100 * RATIO), 6),
        right=math.exp(-200 * RATIO),
        within=1e-8,
        erratum="Section 1 omits the 2 in exp(−2xμ/σ²).",
    )
    yield number(
        "Section 4: the premium by its criterion",
        base["premium"],
        printed=669.26,
        right=2458.0626808,
        within=1e-3,
        erratum="The criterion is μ/σ², not μ/σ.",
    )
    yield number(
        "Example 2: p̃ by its drift formula",
        base["premium_max_drift"],
        printed=470.80,
        right=474.22090414,
        within=1e-3,
        erratum="The drift has −m1/b, not +m1/b." + COPY,
    )
    bend = float(np.diff([_values(cap=cap)["drift"] for cap in (1100, 1200, 1300)], 2)[0])
    yield statement(
        "Figure 2: the drift in the premium",
        says="concave",
        found=f"second difference {bend:+,.0f} at 1200",
        right="convex above 946.73",
        passed=bend > 0,
        erratum="The drift flattens out towards −L, so it cannot be concave.",
    )
    corners = [_values(risk_aversion=beta, frequency={"rate": b}) for beta in (0.5, 6.5) for b in (0.5, 6.5)]
    least = min(each["premium"] / each["premium_max_drift"] for each in corners)
    yield statement(
        "Figure 5b: p*/p̃ at its corners",
        says="nears 1",
        found=f"at least {least:.2f}",
        right="above 3",
        passed=least > 3,
        erratum="The safest premium stays far above p̃ on that grid.",
    )
    yield number(
        "Section 3.2: buyers at a premium of 0.2",
        _values(cap=0.2, **AVERSE)["portfolio_size"],
        printed=10_033,
        right=10_000,
        within=1e-6,
        erratum="Below α·m1 the number of buyers must be capped at N.",
    )
