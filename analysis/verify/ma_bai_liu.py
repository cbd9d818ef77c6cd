"""Ma, Bai and Liu (2008) print no numbers, so their theorems are checked on a case of our own."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.closed_forms.safe_level import near_safe_level
from ruinopt.models.laws import Exponential
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.problem import RuinProblem

# The claim rate is not 1, so that leaving it out of a formula shows.
CLAIMS, FREQUENCY, LOADING, REINSURER, INTEREST = Exponential(mean=1), 2.0, 0.1, 0.3, 0.1
SAFE = FREQUENCY * CLAIMS.mean * (REINSURER - LOADING) / INTEREST
SURPLUS = [0, 1, 2, 3, 3.8, 3.9, SAFE]
number, statement = partial(Row.number, "Ma, Bai and Liu"), partial(Row.statement, "Ma, Bai and Liu")


def _solve(retained: Any) -> Result:
    return solved(
        RuinProblem,
        claims=CLAIMS,
        portfolio={"frequency": FREQUENCY, "loading": LOADING, "interest": INTEREST},
        quota_share={"retained": retained, "loading": REINSURER},
        surplus=SURPLUS,
    )


def rows() -> Iterator[Row]:
    best = _solve([0, 1])
    ruin, share = np.array(best.curve["ruin"]), best.curve["quota_share"]
    yield number(
        "The safe level u*, with λ = 2",
        best.values["safe_level"],
        printed=SAFE / FREQUENCY,
        right=SAFE,
        within=1e-9,
        erratum="One line drops λ from u* = λμ(θ − η)/r.",
    )
    yield number("The share kept near zero", min(share[:2]), printed=1, within=1e-4)
    yield number("The share kept from u* on", share[-1], printed=0, within=1e-9)
    yield number("ψ from u* on", ruin[-1], printed=0, within=1e-12)

    constant = {kept: _solve(kept) for kept in (0.25, 0.5, 0.75, 1.0)}
    gain = (np.min([result.curve["ruin"] for result in constant.values()], axis=0) - ruin).min()
    yield statement(
        "Verification: the solution of the HJB equation",
        says="beats every other policy",
        found=f"ψ is {gain:.4f} or more below that of four fixed shares",
        passed=gain > 0,
    )
    comparison = constant[1.0].closed_form
    gap = comparison.difference if comparison else math.nan
    yield statement(
        "No reinsurance", says="", right="Segerdahl's ψ", found=f"within {gap:.0e}", passed=gap < 1e-6
    )

    power_law = near_safe_level(CLAIMS, frequency=FREQUENCY, reinsurer_loading=REINSURER, interest=INTEREST)
    kappa, gamma = power_law or (math.nan, math.nan)
    yield number(
        "Below u*, the share is κ·(u* − x): κ", share[-2] / (SAFE - SURPLUS[-2]), right=kappa, within=0.01
    )
    yield number("Below u*, ψ ∝ (u* − x)^γ: γ", math.log2(ruin[-3] / ruin[-2]), right=gamma, within=0.01)
