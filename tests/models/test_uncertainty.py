"""Intervals from resampling the losses."""

import numpy as np
import pytest

import ruinopt
from ruinopt import InputError, RuinProblem, as_law

LOSSES = np.random.default_rng(7).exponential(size=150)
FITTED = {"values": LOSSES, "fit": "exponential"}
FEW = {"resamples": 19, "seed": 4}  # so the ends of a 90% interval are the least and the largest


def resampled_means(law):
    means = [law.resampled(np.random.default_rng([4, number])).mean for number in range(19)]
    return np.array([min(means), max(means)])


def test_a_resample_is_as_variable_as_a_new_sample():
    rng, law = np.random.default_rng(0), as_law(LOSSES)
    means = [law.resampled(rng).mean for _ in range(1000)]
    assert np.mean(means) == pytest.approx(LOSSES.mean(), abs=0.01)
    assert np.std(means) == pytest.approx(LOSSES.std() / 150**0.5, rel=0.07)
    bands = as_law({"law": "banded", "edges": [0, 2, 4], "counts": [50, 50]})
    assert np.std([bands.resampled(rng).mean for _ in range(300)]) == pytest.approx(0.1, rel=0.12)


def test_the_premium_and_the_prices_are_held_while_the_law_is_fitted_again():
    told = []
    result = RuinProblem(
        claims=FITTED,
        portfolio={"loading": 0.5},
        quota_share={"retained": 0.8, "loading": 0.6},
        surplus=[3],
        target_ruin=0.01,
        uncertainty=FEW,
    ).solve(progress=told.append)
    # For exponential claims of mean m and an income c for each, ψ(x) = (m/c)·exp(−(1/m − 1/c)x).
    kept, income = 0.8 * resampled_means(as_law(FITTED)), (1.5 - 0.2 * 1.6) * LOSSES.mean()
    decay = 1 / kept - 1 / income
    ruin = kept / income * np.exp(-3 * decay)
    assert [*result.curve["ruin_low"], *result.curve["ruin_high"]] == pytest.approx(ruin, rel=1e-3)
    ends = [result.values["capital_low"], result.values["capital_high"]]
    assert ends == pytest.approx(np.log(100 * kept / income) / decay, rel=1e-3)
    assert "90% interval" in result.summary[-1] and "The capital" in result.summary[-2]
    assert "19 of 19" in told[-1]
    assert any("very few resamples" in each for each in result.warnings)


def test_the_danish_interval(data):
    """4,000 resamples by another program gave 156 to 680, and 0.032 to 0.45 for ψ(100)."""
    result = RuinProblem(
        claims={"file": data / "danish_fire.csv", "column": "Total", "date": "Date"},
        portfolio={"loading": 0.1},
        excess_of_loss={"retention": 12.8, "loading": 0.3},
        surplus=[100],
        target_ruin=0.005,
        uncertainty={},
    ).solve()
    assert result.values["capital_low"] == pytest.approx(156, rel=0.1)
    assert 1 / result.values["capital_high"] == pytest.approx(1 / 680, abs=6e-4)  # 1/capital is near normal
    assert result.curve["ruin_low"] == pytest.approx([0.032], abs=0.012)
    assert result.curve["ruin_high"] == pytest.approx([0.45], abs=0.12)


def test_a_resample_without_profit_or_without_a_mean_leaves_no_upper_end():
    losses = as_law(np.random.default_rng(2).pareto(1.3, 80)).with_tail(1)
    keys = {"portfolio": {"loading": 2}, "surplus": [5], "target_ruin": 0.3, "uncertainty": FEW}
    assert np.isinf(resampled_means(losses)[1])
    result = RuinProblem(claims=losses, **keys).solve()
    assert (result.values["capital_high"], result.curve["ruin_high"]) == (None, [1])
    assert any("no finite end" in each for each in result.summary)
    # Cover takes the tail away, and then the same resamples do no great harm.
    covered = RuinProblem(claims=losses, excess_of_loss={"retention": 3, "loading": 0.5}, **keys).solve()
    assert covered.curve["ruin"][0] < covered.curve["ruin_high"][0] < 0.05


@pytest.mark.parametrize(
    "keys",
    [
        {
            "claims": LOSSES,
            "portfolio": {"loading": 0.4},
            "quota_share": {"retained": [0.3, 1], "loading": 0.5},
            "solve": {"method": "march", "cells": 40},
        },
        {
            "lines": [
                {"claims": LOSSES, "loading": 0.4},
                {"claims": {"law": "exponential", "mean": 1}, "loading": 0.4},
            ]
        },
        {"claims": LOSSES, "portfolio": {"loading": 0.4}, "horizon": 3},
    ],
    ids=["optimised", "lines", "horizon"],
)
def test_the_interval_holds_the_answer(keys):
    result = RuinProblem(surplus=[2, 5], uncertainty={"resamples": 9, "level": 0.8}, **keys).solve()
    low, ruin, high = (np.array(result.curve[name]) for name in ("ruin_low", "ruin", "ruin_high"))
    assert (low > 0).all() and (low < ruin).all() and (ruin < high).all()


def test_a_heavy_tail_that_is_kept_makes_the_interval_doubtful():
    keys = {
        "claims": [*LOSSES, 15],
        "portfolio": {"loading": 1},
        "surplus": [5],
        "uncertainty": {"resamples": 2},
    }
    for cover, doubtful in (({}, True), ({"excess_of_loss": {"retention": 2, "loading": 1}}, False)):
        warnings = RuinProblem(**keys, **cover).solve().warnings
        assert any("far too low" in each for each in warnings) == doubtful


def test_prevention_holds_the_spend():
    result = ruinopt.PreventionProblem(
        claims=LOSSES,
        portfolio={"premium": 2},
        prevention={"response": "exponential", "floor": 0.3, "decay": 2},
        surplus=[0],
        uncertainty=FEW,
    ).solve()
    ratios = result.values["frequency"] * resampled_means(as_law(LOSSES)) / (2 - result.values["spend"])
    assert [*result.curve["ruin_low"], *result.curve["ruin_high"]] == pytest.approx(ratios, rel=1e-6)


def test_the_premium_problem_holds_its_buyers():
    market = {"customers": 1000, "liability": 20, "interest": 0.2, "frequency": 0.5, "risk_aversion": 3}
    result = ruinopt.PremiumProblem(claims=FITTED, market=market, surplus=[5], uncertainty=FEW).solve()
    means, size = resampled_means(as_law(FITTED)), result.values["portfolio_size"]
    drift, variance = size * (result.values["premium"] - 0.5 * means) - 20, size * means**2
    ruin = np.exp(-2 * drift / variance * 5)
    assert [*result.curve["ruin_low"], *result.curve["ruin_high"]] == pytest.approx(ruin)


def test_what_has_no_interval_is_refused():
    with pytest.raises(InputError, match=r"uncertainty: .*stated law"):
        RuinProblem(claims={"law": "exponential", "mean": 1}, portfolio={"loading": 0.2}, uncertainty={})
    with pytest.raises(InputError, match=r"uncertainty: .*risk-bearing"):
        ruinopt.RiskBearingProblem(claims=LOSSES, portfolio={"loading": 0.2}, uncertainty={})


def test_the_report_shows_the_losses_against_the_fit():
    lines = [{"name": "fire", "claims": FITTED, "loading": 0.3}]
    result = RuinProblem(lines=lines, surplus=[5]).solve()
    tail, excess = result.charts()[-2:]
    assert (tail.title, tail.log_x, tail.log_y) == ("fire: Tail of the claims", True, True)
    assert (tail.series[0].x[-1], tail.series[0].y[-1]) == pytest.approx((LOSSES.max(), 0.5 / 150))
    points, fitted = excess.series
    assert points.y == pytest.approx([(LOSSES[x < LOSSES] - x).mean() for x in points.x])
    assert fitted.y == pytest.approx(LOSSES.mean())
    assert result.claims["lines"]["fire"]["fit"] == pytest.approx({"mean": LOSSES.mean()})
