"""Edge cases and refusals."""

import json
import math
import sys

import pytest

import ruinopt as ro

BOOK = {"claims": ro.Exponential(mean=1), "portfolio": {"loading": 0.2}, "surplus": [0, 5]}
SHARE = {"quota_share": {"retained": [0, 1], "loading": 0.3}}


def solve(**keys):
    return ro.RuinProblem(**BOOK | keys).solve()


@pytest.mark.parametrize("levers", [{}, SHARE, {"franchise": {"amount": [0, 2]}}])
@pytest.mark.parametrize("loading", [0, -0.1])
def test_without_a_profit_ruin_is_certain(levers, loading):
    result = solve(portfolio={"loading": loading}, target_ruin=0.01, **levers)
    assert (result.status, result.curve["ruin"], result.values["capital"]) == ("certain_ruin", [1, 1], None)


def test_with_interest_a_losing_book_can_still_be_optimised():
    result = solve(portfolio={"loading": -0.2, "interest": 0.05}, surplus=[0, 5, 10.01], **SHARE)
    assert result.values["safe_level"] == pytest.approx(10)
    assert result.curve["ruin"][2] == 0 < result.curve["ruin"][1] < result.curve["ruin_without"][1] < 1


@pytest.mark.parametrize("loading", [0.1, 0.2])
@pytest.mark.parametrize(("lever", "level"), [("quota_share", "retained"), ("excess_of_loss", "retention")])
def test_cheap_reinsurance_removes_all_risk(lever, level, loading):
    result = solve(**{lever: {level: [0, 1], "loading": loading}})
    assert result.curve["ruin"] == result.curve[lever] == [0, 0]
    assert "reinsurer charges no more" in result.warnings[0]


def test_a_limit_makes_an_infinite_mean_finite():
    claims = ro.Lomax(shape=0.8, scale=1)
    assert solve(claims=claims, limit={"amount": 100}).curve["ruin"][0] == pytest.approx(1 / 1.2)
    assert solve(claims=claims, limit={"amount": [20, 100]}, solve={"cells": 40}).curve["ruin"][0] < 1 / 1.2


def test_points_come_back_in_their_order_and_debt_is_ruin():
    result = solve(surplus=[5, -1, 0, 5], **SHARE)
    ruin = result.curve["ruin"]
    assert ruin[0] == ruin[3] < ruin[2] < ruin[1] == 1
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["curve"]["surplus"] == [5, -1, 0, 5]


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"claims": {"law": "lomax", "shape": 0.9, "scale": 1}}, "claims.shape"),
        ({"claims": [1, 2, 3], "franchise": {"amount": [0, 3]}}, "franchise.amount"),
        ({"deductible": {"amount": [0, math.inf]}}, "deductible.amount"),
        ({"limit": {"amount": [0, 5]}}, "limit.amount"),
        ({"limit": {"amount": 1e-12}, "deductible": {"amount": 1}}, "limit.amount"),
        ({"portfolio": {"premium": 2}, "limit": {"amount": [1, 5]}}, "portfolio.premium"),
        ({"quota_share": {"retained": [0, 80], "loading": 0.3}}, "quota_share.retained"),
        ({"quota_share": {"retained": [1, 0], "loading": 0.3}}, "quota_share.retained"),
        ({"excess_of_loss": {"retention": 3}}, "excess_of_loss.loading"),
        ({"constraints": [{"kind": "constant", "lever": "limit"}]}, "constraints.0.lever"),
        ({"target_ruin": 5}, "target_ruin"),
        ({"solve": {"method": "simplex"}}, "solve.method"),
        ({"solve": {"cells": 10**6}, **SHARE}, "solve.cells"),
        ({"solve": {"solver": "clarabel", "cells": 8}, **SHARE}, "solve.solver"),
        ({"solve": {"solver": "ipopt", "method": "march", "cells": 8}, **SHARE}, "solve.solver"),
    ],
)
def test_bad_input_names_its_key(keys, key):
    with pytest.raises(ro.InputError) as refusal:
        solve(**keys)
    assert refusal.value.key == key


def test_the_time_limit_is_honoured():
    result = solve(**SHARE, solve={"time_limit": 1e-3})
    assert (result.status, result.curve) == ("limit", {})


def test_a_solver_that_is_cut_short_is_reported():
    assert solve(**SHARE, solve={"cells": 30, "options": {"max_iter": 1}}).status == "limit"


def test_progress_is_reported():
    said = []
    ro.RuinProblem(**BOOK, **SHARE).solve(progress=said.append, cells=30)
    assert any("ipopt" in line for line in said)


def test_without_ipopt_scipy_solves_and_the_result_says_so(monkeypatch):
    monkeypatch.delenv("RUINOPT_IPOPT", raising=False)
    for package in ("cyipopt", "casadi"):
        monkeypatch.setitem(sys.modules, package, None)
    result = ro.load("quota-share").solve()
    assert result.solver.name == "slsqp"
    assert "ipopt is not installed" in result.warnings[0]
    assert result.curve["ruin"][2] == pytest.approx(0.266596, abs=2e-5)
    with pytest.raises(ro.InputError, match="cyipopt"):
        ro.load("quota-share").solve(solver="ipopt", cells=8)
