"""Ruin with a risky asset or a Brownian term.

The reference values for exponential claims come from closed forms, and from the ordinary differential
equation to which such claims reduce the problem. Those for the Danish losses come from a pointwise scheme
on 80,000 steps.
"""

from functools import cache
from math import inf

import numpy as np
import pytest

import ruinopt
from ruinopt import InputError, RuinProblem

EXPONENTIAL, SURPLUS, FREE = {"law": "exponential", "mean": 1}, [0, 1, 2, 5, 10], [0, inf]
ROUGH = {"method": "march", "cells": 60}


def asset(excess_return, volatility=0.2, **holding):
    return {"investment": {"excess_return": excess_return, "volatility": volatility, **holding}}


def problem(portfolio, **keys):
    return RuinProblem(**{"claims": EXPONENTIAL, "surplus": SURPLUS, "portfolio": portfolio, **keys})


QUOTA_SHARE = {"retained": [0.05, 1], "loading": 0.3}
CASES = {  # the problem, ψ, and how well that is known
    "free": (
        problem({"premium": 1.125}, **asset(0.1, amount=FREE)),
        [0.6828869, 0.4817218, 0.3446712, 0.1267698, 0.0239437],
        1e-7,
    ),
    "noise": (
        problem({"premium": 1.2, "volatility": 1}),
        [1, 0.8104847, 0.7145658, 0.4954270, 0.2691549],
        1e-7,
    ),
    "no borrowing": (
        problem({"premium": 1.1}, **asset(0.06, fraction=[0, 1])),
        [0.813736, 0.657102, 0.526144, 0.264941, 0.084333],
        1e-6,
    ),
    "quota share": (
        problem({"loading": 0.2}, quota_share=QUOTA_SHARE, **asset(0.04, amount=FREE)),
        [0.694077, 0.479146, 0.323165, 0.098370, 0.013549],
        5e-6,
    ),
    "all invested": (
        problem({"premium": 1.1, "interest": 0.02}, surplus=[0, 1, 5, 20, 100], **asset(0.06, fraction=1)),
        [0.791366, 0.617804, 0.215452, 0.010789, 8.759e-5],
        1e-6,
    ),
}


@cache
def solved(name):
    return CASES[name][0].solve()


def ruin(result):
    return np.array(result.curve["ruin"])


@pytest.mark.parametrize("name", CASES)
def test_reference_values(name):
    result, (_, right, known) = solved(name), CASES[name]
    assert result.status in ("optimal", "evaluated") and result.error <= 2e-5
    assert np.abs(ruin(result) - right).max() <= min(2e-5, 3 * result.error + known)


def test_reference_policies():
    free, shared = solved("free"), solved("quota share").curve
    assert free.curve["investment"][:3] == pytest.approx([0, 6.97405, 7.43100], rel=0.01)
    assert free.policy["investment"][-1] == pytest.approx(7.5, rel=1e-3)
    assert free.values["adjustment_coefficient"] == pytest.approx(1 / 3, rel=1e-5)
    assert solved("no borrowing").curve["investment"] == pytest.approx([1, 1, 1, 1, 0.6556], rel=0.01)
    assert [shared["quota_share"][at] for at in (0, 1, 3)] == pytest.approx([1, 0.19, 0.31], abs=0.01)
    assert [shared["investment"][at] for at in (1, 3)] == pytest.approx([3.077, 2.522], rel=0.01)


def test_the_solver_runs_and_closed_forms_are_compared():
    free, noise = solved("free"), solved("noise")
    assert (free.method, free.solver.start) == ("nlp", "march")
    assert free.solver.iterations > 0 and free.solver.stationarity < 1e-4
    assert free.closed_form.name.startswith("Hipp") and 0 < free.closed_form.difference < 2e-5
    assert noise.closed_form.name.startswith("Dufresne") and noise.closed_form.difference < 1e-6
    assert "Investment" in [chart.title for chart in free.charts()]


def test_danish_fire(danish):
    result = RuinProblem(**danish, surplus=[0, 10, 50, 100, 200, 500], **asset(0.06, amount=FREE)).solve()
    right = [0.89791, 0.72870, 0.48585, 0.35266, 0.19961, 0.03105]
    assert np.abs(ruin(result) - right).max() <= min(5e-4, 3 * result.error)
    assert result.curve["investment"][3:] == pytest.approx([196.8, 293.7, 248.2], rel=0.04)
    assert result.policy["investment"][-1] == pytest.approx(242.29, rel=2e-3)


@pytest.mark.parametrize(
    ("portfolio", "holding", "why"),
    [
        ({"loading": 5}, asset(0.02, fraction=1), "γ"),
        ({"loading": 5}, asset(0.01, fraction=[1, 2]), "γ"),
        ({"premium": 0.9}, asset(0.05, amount=2), "is 0 per"),
        ({"premium": 0.9}, asset(0.05, amount=[0, 1]), "at best -0.05"),
        ({"premium": 1, "volatility": 1}, {}, "is 0 per"),
    ],
)
def test_certain_ruin(portfolio, holding, why):
    result = problem(portfolio, **holding).solve()
    assert result.status == "certain_ruin" and (ruin(result) == 1).all() and why in result.summary[0]


def test_certain_ruin_and_the_portfolio_are_told_in_the_units_of_the_report():
    result = problem({"premium": 0.9, "volatility": 1}, report={"money": "EUR m", "time": "year"}).solve()
    assert "0.1 EUR m per year" in result.summary[0] and "1 claim per year" in result.inputs["Portfolio"]


def test_a_bound_on_the_model_can_make_ruin_certain():
    program = problem({"loading": 0.1}, **asset(0.02, fraction=[0, 3])).build(cells=20)
    program.model.investment.setlb(1.5)
    result = program.solve()
    assert result.status == "certain_ruin" and "a fraction of 1.5 " in result.summary[0]


def test_an_asset_makes_up_for_a_loss():
    held = problem({"premium": 0.9}, **asset(0.05, amount=4)).solve()
    assert ruin(held)[0] == 1 > ruin(held)[1] and held.closed_form.difference < 1e-6
    assert (ruin(problem({"premium": 0.9}, **asset(0.05, amount=FREE)).solve(**ROUGH)) < ruin(held)).all()


@pytest.mark.parametrize(("loading", "volatility"), [(0.01, 0.01), (0.001, 1), (2, 30)])
def test_the_error_holds_for_thin_and_wide_layers(loading, volatility):
    result = problem({"loading": loading, "volatility": volatility}, surplus=[1e-4, 1, 100, 3000]).solve()
    assert result.closed_form.difference <= 3 * result.error <= 3e-6


def test_a_fair_gamble():
    useless = problem({"loading": 0.1}, **asset(0, amount=FREE)).solve(**ROUGH)
    assert max(useless.policy["investment"]) == 0
    assert ruin(useless) == pytest.approx(np.exp(-np.array(SURPLUS) / 11) / 1.1, abs=1e-6)
    with pytest.raises(InputError, match=r"investment\.amount.*upper end"):
        problem({"loading": 0.1}, claims=[1.0, 1.0], **asset(0, amount=FREE)).solve(**ROUGH)
    capped = problem({"loading": 0.1}, claims=[1.0, 1.0], **asset(0, amount=[0, 50])).solve(**ROUGH)
    assert 0.845 < ruin(capped)[0] < 0.85


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (asset(0.05, volatility=0, amount=FREE), "riskless gain"),
        (asset(0.05, amount=inf), "infinity"),
        (asset(0.05, amount=-1), "amount"),
        (asset(0.05, amount=1, fraction=1), "not both"),
        ({**asset(0.05, amount=1), "horizon": 5}, "horizon"),
        ({**asset(0.05, amount=1), "period": 1}, "period"),
        ({**asset(0.05, amount=1), "solve": {"cells": 100}}, "tolerance"),
        ({**asset(0.05, amount=FREE), "solve": {"method": "lp"}}, "lp is not offered"),
        ({**asset(0.05, amount=FREE), "solve": {"method": "nlp-full"}}, "nlp-full is not offered"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        problem({"loading": 0.1}, **keys).solve()


@pytest.mark.parametrize("seed", range(3))
def test_leave_to_invest_never_raises_ruin_in_any_unit_of_money(seed):
    rng = np.random.default_rng(seed)
    losses, excess_return, cap = rng.lognormal(size=40), rng.uniform(0, 0.1), rng.uniform(0.5, 5)
    portfolio = {"loading": rng.uniform(0.05, 0.4), "interest": 0.03 * (seed == 1)}

    def solve(unit, invest=True):
        holding = {"fraction": [0, cap]} if seed == 2 else {"amount": [0, cap * unit]}
        keys = {**asset(excess_return, **holding), "solve": ROUGH} if invest else {}
        noise = {"volatility": unit * (seed == 0)}
        return problem(
            portfolio | noise, claims=losses * unit, surplus=np.array(SURPLUS) * unit, **keys
        ).solve()

    ours = solve(1.0)
    assert (ruin(ours) <= ruin(solve(1.0, invest=False)) + 1e-6).all()
    assert ruin(solve(1e6)) == pytest.approx(ruin(ours), abs=2e-5)


def test_interest_pays_for_full_cover_and_nothing_is_invested_from_there():
    keys = {
        "quota_share": {"retained": [0, 1], "loading": 0.3},
        "surplus": [2, 4],
        **asset(0.06, amount=FREE),
    }
    result = problem({"loading": 0.1, "interest": 0.05}, **keys).solve(method="march", cells=40)
    assert result.values["safe_level"] == pytest.approx(4)  # λμ(θ − η)/r
    assert result.curve["ruin"][1] == 0 == result.curve["investment"][1] < result.curve["investment"][0]


def test_two_like_lines_are_one_book():
    lines = [{"name": name, "claims": EXPONENTIAL, "frequency": 0.5, "premium": 0.5625} for name in "ab"]
    result = RuinProblem(lines=lines, surplus=SURPLUS, **asset(0.1, amount=FREE)).solve(cells=60)
    assert ruin(result) == pytest.approx(CASES["free"][1], abs=3 * result.error)


def test_the_best_constant_amount_is_that_of_the_closed_form():
    from ruinopt.models.closed_forms.diffusion import DufresneGerber

    keys = {"objective_surplus": 2, "constraints": [{"kind": "constant"}], **asset(0.06, amount=FREE)}
    result = problem({"loading": 0.1}, **keys).solve(cells=40)
    amounts = np.linspace(3, 8, 501)
    right = [DufresneGerber(1, 1, 1.1 + 0.06 * each, 0.02 * each**2).ruin([2])[0] for each in amounts]
    assert result.curve["investment"][0] == pytest.approx(amounts[np.argmin(right)], abs=0.05)
    assert ruin(result)[2] == pytest.approx(min(right), abs=3e-6)


def test_a_slope_limit_is_obeyed_and_priced():
    limit = {"kind": "slope", "lever": "investment", "at_most": 1}
    keys = {"objective_surplus": 2, "constraints": [limit], **asset(0.06, amount=FREE)}
    result = problem({"loading": 0.1}, **keys).solve(cells=50)
    slopes = np.diff(result.policy["investment"]) / np.diff(result.policy["surplus"])
    assert result.status == "locally_optimal" and np.abs(slopes).max() == pytest.approx(1, abs=1e-5)
    assert ruin(result)[2] > result.curve["ruin_bound"][2] + 0.01 and result.constraints[0].price > 0


def test_a_users_rows_forbid_borrowing():
    program = problem({"premium": 1.1}, **asset(0.06, amount=FREE)).build(cells=100)
    program.add(
        [program.model.investment[cell] <= at for cell, at in enumerate(program.surplus)], "no borrowing"
    )
    result = program.solve()
    assert ruin(result) == pytest.approx(CASES["no borrowing"][1], abs=2e-4)
    assert result.constraints[0].binding and result.closed_form is None


def test_the_price_of_a_cap_is_the_gain_from_relaxing_it():
    def solve(cap):
        limit = {"kind": "ceded_premium", "at_most": cap}
        keys = {"quota_share": QUOTA_SHARE, "constraints": [limit], **asset(0.06, amount=5)}
        return problem({"loading": 0.2}, objective_surplus=2, **keys).solve(cells=50)

    tight, loose = solve(0.3), solve(0.32)
    assert tight.status == loose.status == "optimal"
    gain = (ruin(tight)[2] - ruin(loose)[2]) / 0.02
    assert (tight.constraints[0].price + loose.constraints[0].price) / 2 == pytest.approx(gain, rel=0.1)


@pytest.mark.parametrize("holding", [{"amount": FREE}, {"fraction": [0, 2]}])
def test_the_grey_box_has_the_derivatives_of_its_outputs(holding):
    keys = {"quota_share": QUOTA_SHARE, **asset(0.06, **holding)}
    model = problem({"loading": 0.2}, **keys).build(cells=12).model
    box, rng = model.equations.get_external_model(), np.random.default_rng(0)
    point = np.r_[rng.uniform(0.6, 0.9, box.count), rng.uniform(0.5, 1.5, box.count)]
    step, weights = 1e-4 * rng.normal(size=len(point)), rng.normal(size=box.n_outputs())
    step[box.count] = 0  # of the amount in the first cell, which counts as a point

    def at(inputs):
        box.set_input_values(inputs)
        return weights @ box.evaluate_outputs(), weights @ box.evaluate_jacobian_outputs().toarray()

    (up, slope_up), (down, slope_down), (_, slope) = at(point + step), at(point - step), at(point)
    box.set_output_constraint_multipliers(weights)
    lower = box.evaluate_hessian_outputs().toarray()
    curvature = (lower + np.tril(lower, -1).T) @ step
    assert (up - down) / 2 == pytest.approx(slope @ step, rel=1e-4)
    assert (slope_up - slope_down) / 2 == pytest.approx(curvature, abs=2e-3 * np.abs(curvature).max())


@pytest.mark.parametrize("name", ["noise", "no borrowing", "all invested"])
def test_simulation_agrees(name):
    curve = ruinopt.simulate(CASES[name][0], solved(name), paths=2000).curve
    assert (np.abs(np.array(curve["ruin"]) - CASES[name][1]) <= 4 * np.array(curve["standard_error"])).all()
    assert max(curve["standard_error"]) < 0.012


def test_simulation_to_a_horizon_has_the_first_passage_of_brownian_motion():
    from scipy.stats import norm

    quiet = problem({"frequency": 1e-9, "premium": 0.5, "volatility": 2}, surplus=[1])
    curve = ruinopt.simulate(quiet, paths=20_000, horizon=4).curve
    right = norm.cdf(-3 / 4) + np.exp(-1 / 4) * norm.cdf(1 / 4)
    assert curve["ruin"][0] == pytest.approx(right, abs=4 * curve["standard_error"][0])


def test_a_simulated_gamble_pays_for_the_time_that_it_spends_at_zero():
    gamble = problem({"loading": 0.5}, claims=[1.0, 1.0], surplus=[0, 1], **asset(0, amount=[0, 5]))
    curve = ruinopt.simulate(gamble, gamble.solve(**ROUGH), paths=1000).curve
    assert curve["ruin"] == pytest.approx(curve["solver_ruin"], abs=4 * max(curve["standard_error"]))
