"""Levers as functions of the surplus. Expected values are the project's references, computed apart."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import ruinopt as ro

UNIT = {"claims": ro.Exponential(mean=1), "portfolio": {"loading": 0.5}}
RAGULINA = [0.88895119, 0.86061462, 0.75356911, 0.36414349]
WITH_INTEREST = [0.707260, 0.460010, 0.252066, 0.088477, 0.031063]


def any_retention(loading):
    return {"retention": [0, math.inf], "loading": loading}


def agrees(result, expected, tolerance, rounding):
    assert result.status == "optimal"
    missed = np.abs(np.subtract(result.curve["ruin"], expected)).max()
    assert missed <= 3 * result.error + rounding
    assert max(missed, result.error) <= tolerance


def first_change(result, lever):
    levels = np.array(result.policy[lever])
    return result.policy_edges[np.argmax(levels != levels[0])]


def test_ragulinas_example():
    # Ragulina (2016), Example 1.
    result = ro.load("ragulina").solve()
    agrees(result, RAGULINA, 2e-5, 1e-8)
    assert (result.method, result.solver.name) == ("nlp", "ipopt")
    assert result.solver.iterations > 0
    assert first_change(result, "franchise") == pytest.approx(8.9325705, abs=0.003)
    assert set(result.policy["franchise"]) == {0, 10}
    assert result.closed_form.difference <= 3 * result.error
    assert "a franchise of 10 up to a surplus of 8.93, then no franchise" in result.summary[0]


def test_quota_share(reevaluate):
    problem = ro.load("quota-share")
    result = problem.solve()
    agrees(result, [0.628013, 0.417119, 0.266596, 0.066750, 0.006639], 2e-5, 1e-6)
    assert first_change(result, "quota_share") == pytest.approx(1.735, abs=0.005)
    assert result.policy["quota_share"][-1] == pytest.approx(0.504847, abs=5e-4)
    assert result.values["adjustment_coefficient"] == pytest.approx(0.461595, abs=2e-6)
    assert reevaluate(problem, result) == pytest.approx(result.curve["ruin"], abs=3 * result.error)


def test_quota_share_with_interest():
    result = ro.load("quota-share-interest", {"surplus": [0, 1, 2, 3, 3.5, 3.95, 4, 9]}).solve()
    assert result.curve["ruin"][:5] == pytest.approx(WITH_INTEREST, abs=min(2e-5, 3 * result.error + 1e-6))
    assert result.curve["ruin"][6:] == [0, 0]
    assert result.values["safe_level"] == pytest.approx(4)
    assert first_change(result, "quota_share") == pytest.approx(2.278, abs=0.005)
    assert result.curve["quota_share"][5] == pytest.approx(0.351999 * 0.05, rel=0.05)
    assert "Ma, Bai and Liu" in result.closed_form.name
    assert result.closed_form.difference < 1e-5


def test_excess_of_loss():
    result = ro.RuinProblem(**UNIT, excess_of_loss=any_retention(0.7), surplus=[0, 1, 2, 5]).solve()
    agrees(result, [0.478165, 0.213181, 0.094337, 0.008171], 5e-4, 1e-6)
    assert first_change(result, "excess_of_loss") == pytest.approx(0.376, abs=0.005)
    end = re.search(r"equal to the surplus up to ([\d.]+\d)", result.summary[0])[1]
    assert float(end) == pytest.approx(0.797, abs=0.02)
    assert result.policy["excess_of_loss"][-1] == pytest.approx(0.6507, abs=0.001)


def test_danish_excess_of_loss(danish):
    result = ro.RuinProblem(
        **danish, excess_of_loss=any_retention(0.3), surplus=[0, 10, 50, 100, 200], target_ruin=0.005
    ).solve()
    agrees(result, [0.86180, 0.61193, 0.26112, 0.09383, 0.01211], 5e-4, 1e-5)
    assert result.summary[0].endswith(
        "no cover up to a surplus of 39.7, then a retention that tends to 12.8."
    )
    assert "243, against 861 without cover" in result.summary[-1]
    assert result.to_dict()["curve"]["excess_of_loss"][:2] == [None, None]


def test_danish_quota_share(danish):
    quota_share = {"retained": [0, 1], "loading": 0.15}
    result = ro.RuinProblem(**danish, quota_share=quota_share, surplus=[0, 100, 200]).solve()
    agrees(result, [0.8992, 0.3257, 0.1619], 5e-4, 1e-4)


def test_french_excess_of_loss(data, reevaluate):
    claims = pd.read_csv(data / "fremtpl2sev.csv")["ClaimAmount"]
    problem = ro.RuinProblem(
        claims=claims, portfolio={"loading": 0.1}, excess_of_loss=any_retention(0.3), surplus=[0, 5e4, 2e5]
    )
    result = problem.solve()
    assert result.error < 5e-4
    assert reevaluate(problem, result) == pytest.approx(result.curve["ruin"], abs=3 * result.error)


def test_prevention_with_quota_share():
    result = ro.load("two-levers").solve()
    agrees(result, [0.59195, 0.38536, 0.15312, 0.03717], 2e-5, 2e-5)
    assert first_change(result, "quota_share") == pytest.approx(21.2, abs=0.15)
    assert result.policy["quota_share"][-1] == pytest.approx(0.62, abs=0.005)


def test_prevention_alone_is_the_static_optimum_at_every_surplus():
    # Gauchon et al. (2020), Proposition 1, for the case of their Figure 1.
    result = ro.RuinProblem(
        claims=ro.Exponential(mean=10),
        portfolio={"frequency": 0.5, "premium": 10},
        prevention={"floor": 0.25, "decay": 1},
        surplus=[0, 10, 40],
    ).solve()
    assert result.curve["prevention"] == pytest.approx([1.952651453] * 3, rel=1e-5)
    assert result.curve["ruin"][1] == pytest.approx(0.186072783, abs=1e-6)


@pytest.mark.parametrize("method", ["nlp-full", "lp", "march"])
@pytest.mark.parametrize(
    ("name", "expected"), [("ragulina", RAGULINA), ("quota-share-interest", WITH_INTEREST)]
)
def test_every_method_agrees(name, expected, method):
    result = ro.load(name).solve(method=method)
    assert result.method == method
    agrees(result, expected, 2e-5, 1e-6)


@pytest.mark.parametrize("solver", ["slsqp", "trust-constr"])
def test_scipy_solves_it_too(solver):
    result = ro.load("ragulina").solve(solver=solver, cells=60)
    assert result.solver.name == solver
    assert result.curve["ruin"] == pytest.approx(RAGULINA, abs=2e-5)


def test_a_cold_start_is_judged_against_the_march():
    result = ro.load("quota-share").solve(start="cold", cells=60)
    assert result.answered
    assert result.curve["ruin"][2] == pytest.approx(0.266596, abs=3 * result.error + 1e-6)


def test_a_very_heavy_tail_keeps_its_far_mass():
    # The best spend is the same at every surplus, so the fixed contract is a second route to ψ.
    problem = ro.RuinProblem(
        claims=ro.Lomax(shape=1.2, scale=4),
        portfolio={"loading": 0.6},
        prevention={"floor": 0.5, "decay": 0.25},
        surplus=[0, 1e3, 1e9],
    )
    result = problem.solve()
    held = problem.replace(prevention={"floor": 0.5, "decay": 0.25, "spend": result.curve["prevention"][0]})
    assert result.curve["ruin"] == pytest.approx(held.solve().curve["ruin"], abs=5e-6)


LAWS = {
    "gamma": lambda unit: ro.Gamma(shape=0.4, scale=2.5 * unit),
    "lognormal": lambda unit: ro.Lognormal(mean=unit, sd=3 * unit),
    "lomax": lambda unit: ro.Lomax(shape=1.8, scale=0.8 * unit),
    "atoms": lambda unit: ro.Discrete(values=[0.3 * unit, unit, 6 * unit], weights=[5, 4, 0.7]),
}


def lever(name, level, unit=1.0):
    if name == "quota_share":
        return {name: {"retained": level, "loading": 0.45}}
    level = (unit * np.asarray(level)).tolist()
    return {name: {"retention": level, "loading": 0.5} if name == "excess_of_loss" else {"amount": level}}


@pytest.mark.parametrize("seed", range(10))
def test_an_optimal_policy_beats_every_fixed_level_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    name = ["franchise", "deductible", "limit", "excess_of_loss", "quota_share"][seed % 5]
    span = {"limit": [1.5, 9.0], "excess_of_loss": [0.0, 20.0]}.get(name, [0.0, 1.0])
    law = list(LAWS.values())[rng.integers(4)]

    def solve(level, unit=1.0, **settings):
        portfolio = {"loading": 0.3, "interest": 0.02 * (seed >= 5)}
        surplus = unit * np.array([0, 1, 4, 15])
        problem = ro.RuinProblem(
            claims=law(unit), portfolio=portfolio, surplus=surplus, **lever(name, level, unit)
        )
        return problem.solve(**settings)

    best = solve(span, cells=80)
    ruin = np.array(best.curve["ruin"])
    assert best.answered
    assert ruin[0] < 1 and (np.diff(ruin) <= 0).all() and ruin[-1] >= 0
    for level in (*span, *rng.uniform(*span, 3)):
        assert (ruin <= np.array(solve(level).curve["ruin"]) + 3 * best.error + 1e-6).all()
    scaled = solve(span, unit=[1e-6, 1e10][seed % 2], cells=80)
    assert scaled.curve["ruin"] == pytest.approx(ruin, abs=max(best.error, 1e-6))


def test_a_franchise_above_the_limit_rests_near_the_end_of_its_range():
    # Above the limit a franchise only thins the claims, which without interest changes nothing.
    result = ro.load("ragulina", {"limit.amount": [5, 30], "surplus": [5.5, 6]}).solve(cells=100)
    assert result.curve["limit"] == pytest.approx([5.5, 6], abs=0.15)
    assert result.curve["franchise"] == pytest.approx([10, 10], abs=0.2)


@pytest.mark.parametrize("law", ["gamma", "atoms"])
def test_a_further_lever_never_hurts(law):
    book = {
        "claims": LAWS[law](1.0),
        "portfolio": {"loading": 0.3},
        "surplus": [0, 2, 8],
        "solve": {"cells": 60},
    }
    levers = lever("quota_share", [0, 1]), lever("excess_of_loss", [0, math.inf])
    both = ro.RuinProblem(**book, **levers[0], **levers[1]).solve()
    for alone in levers:
        one = ro.RuinProblem(**book, **alone).solve()
        assert np.less_equal(both.curve["ruin"], np.add(one.curve["ruin"], both.error)).all()
