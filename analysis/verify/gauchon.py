"""Gauchon et al. (2020) print no numbers, so their theorems are checked on the case of their Figure 1.

There the claim rate is 0.25 + 0.25·exp(−p), the premium 10, and the claims exponential with mean 10.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.laws import ClaimLaw, Exponential, Gamma
from ruinopt.models.prevention.problem import PreventionProblem
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.problem import RuinProblem

number, statement = partial(Row.number, "Gauchon et al."), partial(Row.statement, "Gauchon et al.")
EXPONENTIAL = Exponential(mean=10)


def _solve(
    objective: str = "ruin",
    *,
    claims: ClaimLaw = EXPONENTIAL,
    base: float = 0.5,
    premium: float = 10,
    **lever: Any,
) -> Result:
    return solved(
        PreventionProblem,
        objective=objective,
        claims=claims,
        portfolio={"frequency": base, "premium": premium},
        prevention={"floor": 0.25, "decay": 1} | lever,
        surplus=[0, 10, 15],
        barrier=20,
        horizon=5,
    )


def rows() -> Iterator[Row]:
    best = _solve()
    yield from _theorems(best)
    yield from _errata(best)


def _theorems(best: Result) -> Iterator[Row]:
    spend, rate = best.values["spend"], best.values["frequency"]
    yield number("Proposition 1: p* = c + λ(p*)/λ′(p*)", spend, right=10 - rate / (rate - 0.25), within=1e-6)
    yield number(
        "Equation 10 fails for decay 0.1: p*", _solve(decay=0.1).values["spend"], printed=0, within=0
    )

    # The program minimises the loss ratio alone, so each objective is evaluated on either side of p*.
    erlang = [_solve(claims=Gamma(shape=2, scale=5), spend=spend * step) for step in (0.98, 1, 1.02)]
    measures: dict[str, Callable[[Result], Any]] = {
        "Proposition 1: φ at 0, 10 and 15": lambda result: 1 - np.array(result.curve["ruin"]),
        "Corollary 2: the adjustment coefficient": lambda result: result.values["adjustment_coefficient"],
        "Corollary 3: the dividends": lambda result: np.array(result.curve["dividends"]),
    }
    for item, measure in measures.items():
        below, at, above = map(measure, erlang)
        loss = float(np.min(1 - np.maximum(below, above) / at))
        found = f"{loss:.0e} lower at p* ± 2%"
        yield statement(f"{item}, Erlang claims", says="largest at p*", found=found, passed=loss > 0)

    most_profitable = _solve("expected_surplus").values["spend"]
    yield number("Equation 42: −λ′(p̃) = 1/μ", most_profitable, right=math.log(2.5), within=1e-6)
    moved = (_solve(premium=10.01).values["spend"] - _solve(premium=9.99).values["spend"]) / 0.02
    yield number("Proposition 4: dp*/dc = λ′²/(λ·λ″)", moved, right=(rate - 0.25) / rate, within=1e-6)
    large = _solve(premium=1e4).values["spend"]
    yield statement(
        "Proposition 5: as the premium grows",
        says="p* grows, and p*/c falls to 0",
        found=f"p* = {large:.3f} at c = 10,000",
        passed=large > spend and large / 1e4 < 1e-3,
    )
    right = 2.821134654  # the root of p = c + λ(p)/λ′(p) = 9 − exp(p − 1)
    yield number("Proposition 8: threshold 1", _solve(threshold=1).values["spend"], right=right, within=1e-6)
    yield number("Proposition 8: threshold 3", _solve(threshold=3).values["spend"], right=0, within=0)


def _errata(best: Result) -> Iterator[Row]:
    ratio = best.values["loss_ratio"]
    decay = (1 - ratio) / 10

    def survival(surplus: float) -> float:
        return 1 - ratio * math.exp(-decay * surplus)

    # ∫ ψ(K − x) dF(x) over [0, K], and the chance of a claim above K, for the barrier K = 20.
    landing, above = math.exp(-20 * decay) - math.exp(-2), math.exp(-2)
    printed = {
        26: (
            survival(10) / (survival(20) * (1 - above) - (1 - above - landing)),
            "omits claims above the barrier",
        ),
        27: (survival(10) / landing, "should integrate to φ(K) − ∫φ(K − x)dF"),
    }
    for equation, (value, fault) in printed.items():
        yield number(
            f"Equation {equation}: dividends from 10, barrier 20",
            best.curve["dividends"][1],
            printed=round(value * 10 / ratio, 4),
            right=129.2413931,  # φ(10)/φ′(20)
            within=1e-4,
            erratum=f"Equation {equation} {fault}.",
        )

    def gain(mean: float) -> float:
        curve = _solve(claims=Exponential(mean=mean)).curve
        return (1 - curve["ruin"][1]) / (1 - curve["ruin_without"][1]) - 1

    yield number(
        "Remark 7: slope of the relative gain in μ",
        (gain(10.02) - gain(9.98)) / 0.04,
        printed=-0.0766616,
        right=0.0482831,  # from the closed form of φ(10)
        within=1e-5,
        erratum="Equation 40 writes the gain φ(p*)/φ(0) − 1 as (φ(p*) − 1)/φ(0).",
    )
    slow = _solve(decay=0.1).values
    yield number(
        "Note on Proposition 1: p* without a stationary point",
        slow["spend"],
        printed=round(slow["profitable_to"], 4),
        right=0,
        within=0,
        erratum="The optimum is then 0, not just below p_lim.",
    )
    yield number(
        "The least spend with a net profit, base rate 1.2",
        _solve(base=1.2).values["profitable_from"],
        printed=0,
        right=0.273542912,  # the lower root of λ(p)·μ = c − p
        within=1e-6,
        erratum="The loss ratio may cross 1 twice, or never.",
    )
    ceding = solved(
        RuinProblem,
        claims=EXPONENTIAL,
        portfolio={"frequency": 0.5, "premium": 10},
        quota_share={"retained": 0.7, "loading": 0.2},
        surplus=[10],
    )
    yield number(
        "Equation 43: E U(1) from 10, ceding 30%",
        10 + ceding.values["profit"],
        printed=13.2,
        right=14.7,
        within=1e-9,
        erratum="Equation 43 lacks the factor 1 − α on the claims.",
    )
