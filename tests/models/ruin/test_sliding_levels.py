"""Levels that slide along the surplus, where one step a cell is only of first order."""

import numpy as np
import pandas as pd
import pytest

import ruinopt as ro

UNIFORM = {
    "claims": ro.Uniform(low=0, high=2),
    "portfolio": {"loading": 0.2},
    "quota_share": {"retained": [0, 1], "loading": 0.3},
}
# ψ(0), ψ(1) and ψ(2): one step a cell on 800 and 1,600 cells, extrapolated at first order.
LIMIT = [0.781060, 0.584428, 0.431063]


def test_a_quota_share_on_a_uniform_law_meets_the_tolerance():
    result = ro.RuinProblem(**UNIFORM, surplus=[0, 1, 2]).solve()
    assert (result.status, result.warnings) == ("optimal", [])
    assert result.error <= 2e-5
    assert result.curve["ruin"] == pytest.approx(LIMIT, abs=3 * result.error)
    # The largest claim, 2, takes exactly the whole surplus.
    edges, shares = np.array(result.policy_edges[:-1]), np.array(result.policy["quota_share"])
    sliding = (edges > 0.7) & (edges < 1.5)
    assert shares[sliding] == pytest.approx(edges[sliding] / 2, rel=1e-6)


def test_a_deductible_only_rescales_a_uniform_law():
    result = ro.RuinProblem(**UNIFORM, deductible={"amount": 1}, surplus=[0, 0.5, 1]).solve(method="march")
    assert result.error <= 2e-5
    assert result.curve["ruin"] == pytest.approx(LIMIT, abs=3 * result.error)


def test_a_free_deductible_finds_the_basin_of_both_levers_together():
    both = ro.RuinProblem(**UNIFORM, deductible={"amount": [0, 1]}, surplus=0).solve(
        method="march", cells=100
    )
    # 100,000 simulated paths of the policy on 800 cells give 0.6296 ± 0.0015. A lever alone stays above 0.71.
    assert both.curve["ruin"][0] == pytest.approx(0.6297, abs=0.003)


def test_the_listed_steps_have_the_reported_ruin_probability(reevaluate):
    problem = ro.RuinProblem(**UNIFORM, surplus=[0, 1, 2], solve={"tolerance": 2e-4, "method": "march"})
    result = problem.solve()
    assert len(result.policy_edges) > 300
    assert reevaluate(problem, result) == pytest.approx(result.curve["ruin"], abs=result.error / 2)


def test_a_deductible_on_the_hurricane_sample_meets_the_tolerance(data):
    losses = pd.read_csv(data / "us_hurricane.csv")["Normalized PL 2018"] / 1e9
    result = ro.RuinProblem(
        claims=losses, portfolio={"loading": 0.1}, deductible={"amount": [0, 100]}
    ).solve()
    assert result.status == "optimal"
    assert result.error <= 5e-4
