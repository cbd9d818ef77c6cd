"""Levels that are chosen at each renewal."""

import math
import pickle
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, special, stats

from ruinopt import InputError, RuinProblem
from ruinopt.analysis.verify import renewal as verified
from ruinopt.models.ruin.model import values
from ruinopt.models.ruin.renewal.equations import Equations

FREE = {"retention": [0, math.inf], "loading": 0.3}
SMALL = {
    "claims": {"law": "exponential", "mean": 1},
    "portfolio": {"frequency": 20, "loading": 0.15},
    "excess_of_loss": {"retention": [0.5, 6], "loading": 0.3},
    "period": 1,
    "horizon": 2,
    "surplus": [6],
    "solve": {"cells": 12, "tolerance": 2e-3},
}
CHOICES = {"excess_of_loss": {"retention": {"choices": [1, 2, math.inf]}, "loading": 0.3}}
CONSTANT = {"kind": "constant"}


def small(**keys):
    return RuinProblem(**SMALL | keys)


def levels(result, name="excess_of_loss"):
    return np.array([each[name] for each in result.policies])


def test_the_danish_retention_renewed_for_five_years(danish):
    """From a separate backward induction, confirmed by simulation of its policy."""
    result = RuinProblem(**danish, excess_of_loss=FREE, period=1, horizon=5, surplus=[50, 100]).solve()
    assert result.status == "optimal"
    assert (
        np.abs(np.array(result.curve["ruin"]) - [0.14064, 0.04423]).max() < min(5e-4, 3 * result.error) + 1e-5
    )
    assert result.curve["excess_of_loss"] == pytest.approx([18, 11], abs=1)
    assert result.values["safe_level"] == pytest.approx(5 * 133.37, abs=0.03)
    assert (result.solver.start, result.solver.source) == ("backward induction", "ipopt")
    assert result.solver.gain > 0 and result.solver.stationarity < 1e-4
    assert len(result.policies) == 5 and result.policies[0] == result.policy
    charts = {chart.title: chart for chart in pickle.loads(pickle.dumps(result.charts))()}
    assert len(charts["Excess of loss, by period"].series) == 5
    by_time = np.array([each.y for each in charts["Probability of ruin by each renewal"].series])
    assert (np.diff(by_time) > 0).all() and by_time[:, -1] == pytest.approx(result.curve["ruin"], abs=2e-5)


def test_the_most_profitable_constant_danish_retention_under_a_cap(danish):
    """From a separate root search, confirmed by simulation."""
    rows = [{"kind": "ruin", "surplus": 200, "at_most": 0.005}, CONSTANT]
    keys = {"excess_of_loss": FREE, "period": 1, "horizon": 5, "surplus": 200, "objective": "profit"}
    result = RuinProblem(**danish, **keys, constraints=rows).solve()
    assert levels(result) == pytest.approx(17.0, abs=0.01)
    assert result.values["objective"] == pytest.approx(194.31, abs=0.03)
    assert 0.00499 < result.curve["ruin"][0] <= 0.005
    assert result.values["profit"] == pytest.approx(38.92, abs=0.01)


@pytest.mark.parametrize("rows", [[], [CONSTANT]], ids=["renewed", "constant"])
def test_the_least_capital_for_a_danish_year_buys_all_four_quotes(danish, rows):
    """From a separate FFT for each tower."""
    quotes = [(5, 5, 85), (10, 20, 101), (30, 70, 45), (100, 200, 42)]
    layers = [
        {"retention": at, "limit": width, "premium": quote, "share": {"choices": [0, 1]}}
        for at, width, quote in quotes
    ]
    keys = {"period": 1, "horizon": 1, "target_ruin": 0.005, "objective": "capital", "surplus": 100}
    result = RuinProblem(**danish, **keys, layers=layers, constraints=rows).solve()
    assert result.values["capital"] == pytest.approx(96.73, abs=0.02)
    [advice] = [each for each in result.summary if "buy" in each.lower()]
    assert "not buy" not in advice and all(f"{width} xs {at}" in advice for at, width, _ in quotes)
    if rows:
        bought = {
            "".join(f"{each['levels'][f'layer_{n}.share']:g}" for n in range(1, 5)): each["capital"]
            for each in result.alternatives
        }
        expected = {"0000": 397.49, "0100": 362.73, "0010": 279.43, "0011": 163.09, "0111": 114.21}
        assert {tower: bought[tower] for tower in expected} == pytest.approx(expected, abs=0.02)


def test_one_period_beside_a_search_over_the_exact_law():
    counts = np.arange(1, 120)

    def ruin(kept):
        return stats.poisson(20).pmf(counts) @ special.gammaincc(counts, (2 + 23 - 26 * (1 - kept)) / kept)

    best = optimize.minimize_scalar(ruin, bounds=(0.1, 1))
    result = small(
        excess_of_loss=None, quota_share={"retained": [0, 1], "loading": 0.3}, horizon=1, surplus=[2, 3]
    ).solve()
    assert result.curve["ruin"] == pytest.approx([min(best.fun, ruin(1)), 0], abs=2e-5)
    assert result.values["safe_level"] == pytest.approx(3)


LOSSES = np.array([1, 2, 5])


def by_enumeration(retentions, loading, horizon, surplus, interest=0.0):
    """ψ for one of the `LOSSES` a period on average and a premium of 4, from every count of each loss.

    `retentions` gives those that may be chosen at a time and a surplus, and the best is taken.
    """
    counts = np.indices([10] * 3).reshape(3, -1).T
    chances = stats.poisson(1 / 3).pmf(counts).prod(axis=1)

    @cache
    def gains(retention):
        income = 4 - (1 + loading) * np.maximum(LOSSES - retention, 0).mean()
        totals, which = np.unique(counts @ np.minimum(LOSSES, retention), return_inverse=True)
        return list(zip((income - totals).tolist(), np.bincount(which, chances).tolist(), strict=True))

    @cache
    def ruin(time, funds):
        if funds < 0 or time == horizon:
            return float(funds < 0)
        return min(
            sum(p * ruin(time + 1, round(math.exp(interest) * funds + gain, 10)) for gain, p in gains(each))
            for each in retentions(time, funds)
        )

    return np.array([ruin(0, each) for each in surplus])


def whole_claims(retention, loading, horizon, interest=0.0):
    return RuinProblem(
        claims=LOSSES.astype(float),
        portfolio={"frequency": 1, "premium": 4, "interest": interest},
        excess_of_loss={"retention": retention, "loading": loading},
        period=1,
        horizon=horizon,
        surplus=[0, 0.5, 1, 2, 5],
    ).solve()


@pytest.mark.parametrize(
    ("choices", "loading", "horizon", "interest", "from_zero"),
    [
        ([2, math.inf], 1, 2, 0, 0.327597),
        ([2, math.inf], 1, 6, 0, 0.402811),
        ([1, 2, math.inf], 0.537, 3, 0, 0.323314),
        ([2, math.inf], 1, 2, 1e-4, 0.327597),
    ],
)
def test_whole_claims_land_on_the_jumps_of_ruin(choices, loading, horizon, interest, from_zero):
    result = whole_claims({"choices": choices}, loading, horizon, interest)
    exact = by_enumeration(lambda *_: choices, loading, horizon, result.curve["surplus"], interest)
    assert exact[0] == pytest.approx(from_zero, abs=1e-6)
    assert result.status == "optimal" and result.error < 1e-6
    assert result.curve["ruin"] == pytest.approx(exact, abs=1e-6)
    assert result.curve["ruin_bound"] == pytest.approx(exact, abs=1e-6)


def test_whole_claims_for_ever():
    """By value iteration on the whole surpluses below 400, with the totals from Panjer's recursion."""
    result = whole_claims({"choices": [2, math.inf]}, 1, None)
    exact = [0.48506, 0.48506, 0.38527, 0.32239, 0.18346]
    assert result.status == "optimal" and result.curve["ruin"] == pytest.approx(exact, abs=1e-4)


def test_whole_claims_under_a_range_of_retentions():
    result = whole_claims([2, 5], 1, 2)

    def chosen(time, funds):
        return [levels(result)[time, np.searchsorted(result.policy_edges[:-1], funds, "right") - 1]]

    exact = by_enumeration(chosen, 1, 2, result.curve["surplus"])
    assert np.abs(result.curve["ruin"] - exact).max() <= result.error < 1e-3


def test_a_free_stop_loss_is_safe_from_the_tail_value_at_risk_and_may_allow_a_sure_profit(danish):
    result = RuinProblem(**danish, stop_loss=FREE, period=1, horizon=1, surplus=0).solve()
    assert result.curve["ruin"] == [0] and "sure profit of 25.11" in result.warnings[0]
    gross = small(excess_of_loss=None, solve={}, target_ruin=0.5).solve().values["tail_value_at_risk"]
    dear = small(excess_of_loss=None, stop_loss=FREE | {"loading": 1}).solve()
    assert dear.values["safe_level"] == pytest.approx(2 * (gross - 23), abs=1e-3)


def test_for_ever_lies_between_a_horizon_and_the_best_constant():
    renewed, short = (small(horizon=each).solve() for each in (None, 2))
    held = small(
        horizon=None,
        excess_of_loss={"retention": renewed.curve["excess_of_loss"][0], "loading": 0.3},
        solve={"tolerance": 1e-4},
    )
    assert short.curve["ruin"][0] < renewed.curve["ruin"][0] < held.solve().curve["ruin"][0]
    assert renewed.solver.start == "policy iteration" and len(renewed.policies) == 1


def test_for_ever_a_heavy_tail_must_be_ceded_and_a_loss_is_certain_ruin():
    lomax = {"claims": {"law": "lomax", "shape": 2.5, "scale": 1.5}, "horizon": None}
    with pytest.raises(InputError, match="heavy tail"):
        small(**lomax, excess_of_loss=None, quota_share={"retained": [0, 1], "loading": 0.3}).solve()
    assert small(horizon=None, portfolio={"frequency": 20, "loading": -0.1}).solve().status == "certain_ruin"


def test_profit_under_a_cap_is_near_its_bound_and_priced_by_its_slope():
    def solve(cap):
        return small(objective="profit", constraints=[{"kind": "ruin", "surplus": 6, "at_most": cap}]).solve(
            cells=24
        )

    tight, loose = solve(0.1), solve(0.102)
    assert tight.curve["ruin"][0] <= 0.1
    assert 0 < tight.values["profit_gap"] < 0.01 * tight.values["profit_bound"]
    slope = (loose.values["objective"] - tight.values["objective"]) / 0.002
    assert (tight.constraints[0].price + loose.constraints[0].price) / 2 == pytest.approx(slope, rel=0.05)


def test_the_most_profitable_choice_counts_only_the_periods_begun_alive():
    rows = [{"kind": "ruin", "surplus": 6, "at_most": 0.1}]
    held, renewed = (
        small(**CHOICES, objective="profit", constraints=each).solve(cells=40)
        for each in ([*rows, CONSTANT], rows)
    )
    first = small(excess_of_loss={"retention": 2, "loading": 0.3}, horizon=1, solve={}).solve()
    assert (levels(held) == 2).all()
    assert held.values["objective"] == pytest.approx(
        (3 - 6 * math.exp(-2)) * (2 - first.curve["ruin"][0]), abs=1e-4
    )
    assert held.values["objective"] < renewed.values["objective"] < renewed.values["profit_bound"]


def test_tiers_tie_the_periods_and_a_slope_holds_within_each():
    tiers = small(constraints=[{"kind": "tiers", "lever": "excess_of_loss", "breaks": [8]}]).solve()
    below = np.array(tiers.policy["surplus"]) < 8
    assert len(np.unique(levels(tiers)[:, below])) == len(np.unique(levels(tiers)[:, ~below])) == 1
    assert tiers.curve["ruin"][0] > tiers.curve["ruin_bound"][0]
    sloped = small(constraints=[{"kind": "slope", "lever": "excess_of_loss", "at_most": 0.05}]).solve()
    assert np.abs(np.diff(levels(sloped)) / np.diff(sloped.policy["surplus"])).max() == pytest.approx(
        0.05, rel=1e-3
    )
    assert np.ptp(levels(sloped), axis=0).max() > 0.05


def test_the_least_capital_under_tiers_lies_between_that_of_free_and_of_constant_levels():
    keys = {"objective": "capital", "target_ruin": 0.2}
    tiers = small(**keys, constraints=[{"kind": "tiers", "lever": "excess_of_loss", "breaks": [5]}]).solve()
    held = small(**keys, constraints=[CONSTANT], solve={"tolerance": 1e-4}).solve()
    assert small(**keys).solve().values["capital"] < tiers.values["capital"] < held.values["capital"]


def test_a_budget_holds_in_every_period():
    result = small(constraints=[{"kind": "ceded_premium", "at_most": 3}]).solve()
    assert (26 * np.exp(-levels(result))).max() == pytest.approx(3, rel=1e-4)
    assert (26 * np.exp(-levels(result))).max() <= 3 + 1e-7
    assert result.constraints[0].binding and result.constraints[0].price > 0


def test_a_cap_out_of_reach_is_named():
    rows = [
        {"kind": "ceded_premium", "at_most": 30},
        {"kind": "ruin", "surplus": 6, "at_most": 0.001, "name": "appetite"},
    ]
    result = small(constraints=rows).solve()
    assert result.status == "infeasible" and result.message.startswith("'appetite' cannot hold")


def test_rows_variables_and_duals_of_a_users_own():
    program = small().build()
    model = program.model
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.floor = pyo.Var(initialize=1.0)
    later = [cell for cell in model.cells if model.period[cell] == 1]
    program.add([model.excess_of_loss[cell] >= model.floor for cell in later], "second year")
    model.least = pyo.Constraint(expr=model.floor >= 3)
    model.excess_of_loss[0].fix(2.0)
    result = program.solve()
    assert (
        result.answered
        and levels(result)[1].min() == pytest.approx(3, abs=1e-4)
        and levels(result)[0, 0] == 2
    )
    assert model.dual[model.least] > 0
    assert pyo.value(program.ruin_at(6)) == pytest.approx(result.curve["ruin"][0], abs=1e-9)
    assert 0 < model.ruin[later[3]].value < model.ruin[3].value
    model.excess_of_loss[1].setub(50)
    with pytest.raises(InputError, match="outside its range"):
        program.solve()


@pytest.mark.parametrize("horizon", [3, None])
def test_the_derivatives_of_the_recursion(horizon):
    shares = {"retained": [0.6, 1], "loading": 0.25}
    program = small(
        horizon=horizon,
        quota_share=shares,
        excess_of_loss={"retention": [1, 3], "loading": 0.3},
        solve={"cells": 8},
    ).build()
    model, rng = program.model, np.random.default_rng(0)
    program.add(
        [
            model.ruin[5] + model.ceded_premium[2] + model.profit[4] + (model.total_profit if horizon else 0)
            <= 1
        ],
        "all",
    )
    equations = Equations(program._parts)
    equations.hold(program._parts.table())
    equations.proximal, equations.on_nodes = 0.01, rng.random(equations.on_nodes.shape)
    weights = rng.random(len(equations.outputs))
    equations.set_output_constraint_multipliers(weights)
    point = np.repeat([2.0, 0.8], len(model.cells)) * rng.uniform(0.98, 1.02, len(values(equations.inputs)))
    step = 1e-6 * rng.normal(size=len(point))

    def at(levels):
        equations.set_input_values(levels)
        return equations.evaluate_outputs(), equations.evaluate_jacobian_outputs().toarray()

    (above, slope_above), (below, slope_below), (_, slope) = at(point + step), at(point - step), at(point)
    lower = equations.evaluate_hessian_outputs().toarray()
    assert (above - below) / 2 == pytest.approx(slope @ step, rel=1e-5, abs=1e-13)
    assert weights @ (slope_above - slope_below) / 2 == pytest.approx(
        (lower + np.tril(lower, -1).T) @ step, rel=1e-4, abs=1e-12
    )


def test_the_rows_of_verify_pass():
    assert [row.passed for row in verified.rows()] == [True] * 3


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"horizon": 51}, "horizon"),
        ({"solve": {"cells": 500}}, "solve.cells"),
        ({"solve": {"method": "lp"}}, "solve.method"),
        ({"solve": {"method": "march", "cells": 8}, "objective": "profit"}, "solve.method"),
        ({"constraints": [CONSTANT]}, "solve.cells"),
        (
            CHOICES | {"constraints": [{"kind": "tiers", "lever": "excess_of_loss", "breaks": [4]}]},
            "excess_of_loss",
        ),
    ],
)
def test_what_is_refused(keys, key):
    with pytest.raises(InputError) as caught:
        small(**keys).solve()
    assert caught.value.key == key
