"""Ruin with a risky asset or a Brownian term, beside closed forms. Each right value is recomputed here."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.closed_forms.diffusion import (
    DufresneGerber,
    HippPlum,
    large_surplus_amount,
    power_of_ruin,
)
from ruinopt.models.laws import Exponential
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.problem import RuinProblem

# Neither the mean nor the claim rate is 1, so that leaving one out of a formula shows.
MEAN, FREQUENCY, EXCESS_RETURN, VOLATILITY = 2.0, 1.5, 0.1, 0.2
number, statement = partial(Row.number, "A risky asset"), partial(Row.statement, "A risky asset")


def _solve(surplus: list[float], portfolio: dict[str, float], **holding: Any) -> Result:
    asset = {"investment": {"excess_return": EXCESS_RETURN, "volatility": VOLATILITY, **holding}}
    return solved(
        RuinProblem,
        claims=Exponential(mean=MEAN),
        portfolio={"frequency": FREQUENCY, **portfolio},
        surplus=surplus,
        **(asset if holding else {}),
    )


def rows() -> Iterator[Row]:
    free, surplus = HippPlum(MEAN, FREQUENCY, EXCESS_RETURN, VOLATILITY), [0.0, 2.0, 10.0]
    best = _solve(surplus, {"premium": free.income}, amount=[0, math.inf])
    for at, ours, right in zip(surplus, best.curve["ruin"], free.ruin(surplus), strict=True):
        yield number(f"Hipp and Plum, recomputed: ψ({at:g})", ours, right=float(right), within=2e-5)
    amount = float(free.amount(np.array(surplus[1])))
    item = f"Hipp and Plum, recomputed: the amount at {surplus[1]:g}"
    yield number(item, best.curve["investment"][1], right=amount, within=0.01 * amount)
    limit = large_surplus_amount(MEAN, FREQUENCY, free.income, EXCESS_RETURN, VOLATILITY)
    item = "Gaier, Grandits and Schachermayer, recomputed: the amount at a large surplus"
    yield number(item, best.policy["investment"][-1], right=limit, within=2e-3 * limit)

    premium, noise, held = 3.3, 1.5, 4.0
    noisy = _solve([5], {"premium": premium, "volatility": noise}, amount=held)
    half = (noise**2 + (VOLATILITY * held) ** 2) / 2
    right = float(DufresneGerber(MEAN, FREQUENCY, premium + EXCESS_RETURN * held, half).ruin([5])[0])
    yield number("Dufresne and Gerber, recomputed: ψ(5)", noisy.curve["ruin"][0], right=right, within=1e-6)

    paper = "Frolova, Kabanov and Pergamenshchikov"
    near, far = _solve([1e5, 1e6], {"premium": premium}, fraction=3).curve["ruin"]
    power = power_of_ruin(0, 3, EXCESS_RETURN, VOLATILITY)
    item = f"{paper}, recomputed: γ in ψ ∝ x^(1 − γ)"
    yield number(item, 1 + math.log10(near / far), right=power, within=1e-3)
    reckless = _solve([1e6], {"premium": 10 * premium}, fraction=6)
    yield statement(
        f"{paper}: γ ≤ 1",
        says="ruin is certain at any loading",
        found=f"ψ(1,000,000) = {reckless.curve['ruin'][0]:g}",
        passed=reckless.status == "certain_ruin",
    )
