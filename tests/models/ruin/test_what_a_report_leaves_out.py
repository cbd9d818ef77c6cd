"""What is not known is said to be so, and never shown as 0 or under another name."""

import math

import pytest

import ruinopt

BOOK = {
    "problem": "ruin",
    "surplus": [0, 2],
    "objective_surplus": 2,
    "claims": {"law": "exponential", "mean": 1},
    "portfolio": {"loading": 0.3},
}


def test_a_cap_that_forbids_all_cover_is_not_priced_at_nothing():
    cover = {"excess_of_loss": {"retention": [0, math.inf], "loading": 0.4}}
    rules = {"constraints": [{"kind": "ceded_premium", "at_most": 0}, {"kind": "constant"}]}
    result = ruinopt.load(BOOK | cover | rules).solve()
    assert result.curve["ruin"][0] == pytest.approx(1 / 1.3)  # ψ(0) = 1/(1 + θ), with no cover
    assert result.constraints[0].binding
    assert result.to_dict()["constraints"][0]["price"] is None


def test_an_evaluation_over_a_horizon_names_no_method():
    assert ruinopt.load(BOOK | {"horizon": 1}).solve().method is None


def test_a_layer_with_aggregate_terms_shows_its_cost_in_all():
    layer = {"name": "top", "retention": 1, "limit": 2, "aggregate_deductible": 1, "loading": 0.3}
    result = ruinopt.load(BOOK | {"period": 1, "horizon": 1, "layers": [layer]}).solve()
    [total] = [line.split() for line in str(result).splitlines() if line.strip().startswith("in all")]
    assert float(total[2]) == pytest.approx(result.values["ceded_premium"], rel=1e-3)
