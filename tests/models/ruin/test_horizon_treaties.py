"""The best constant levels for a horizon, and what is then done with the answer."""

import pickle

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from typer.testing import CliRunner

import ruinopt
from ruinopt.cli.main import app
from ruinopt.models.closed_forms.finite_time import ExponentialByHorizon

BOOK = {"claims": {"law": "exponential", "mean": 1}, "portfolio": {"loading": 0.2}, "horizon": 100}
FREE = {**BOOK, "quota_share": {"retained": [0, 1], "loading": 0.4}, "surplus": [5]}


def profit(share):
    return 0.4 * share - 0.2


def ruin(share, surplus=5):
    return float(ExponentialByHorizon(share, 1, share + profit(share), 100).ruin(surplus))


def capital(share):
    return brentq(lambda surplus: ruin(share, surplus) - 0.01, 15, 15 + 20 * share)


@pytest.mark.parametrize(
    ("keys", "loss", "sign"),
    [
        ({}, ruin, 1),
        ({"objective": "capital"}, capital, 1),
        (
            {"objective": "economic_profit", "cost_of_capital": 0.1},
            lambda a: 0.1 * capital(a) - profit(a),
            -1,
        ),
    ],
)
def test_the_best_share_is_that_of_the_closed_form(keys, loss, sign):
    best = minimize_scalar(loss, bounds=(0.25, 1), method="bounded", options={"xatol": 1e-4})
    result = ruinopt.RuinProblem(**FREE, **keys, target_ruin=0.01).solve()
    assert result.curve["quota_share"][0] == pytest.approx(best.x, abs=5e-3)
    assert sign * result.values["objective"] == pytest.approx(best.fun, rel=1e-4)
    assert result.closed_form.difference <= 3 * result.error


def test_the_most_profit_under_a_cap():
    cap = {"kind": "ruin", "surplus": 10, "at_most": 0.13}
    result = ruinopt.RuinProblem(**FREE, objective="profit", constraints=[cap]).solve()
    share = brentq(lambda share: ruin(share, 10) - 0.13, 0.75, 1)
    assert result.values["profit"] == pytest.approx(profit(share), abs=2e-5)


def test_a_row_on_the_built_model_binds():
    program = ruinopt.RuinProblem(**FREE).build()
    program.model.quota_share[0].setlb(0.9)
    assert program.solve().curve["ruin"] == pytest.approx([ruin(0.9)], abs=2e-5)


def test_tiers_are_said_to_have_no_effect():
    tiers = {"kind": "tiers", "lever": "quota_share", "breaks": [3]}
    cover = {"retained": {"choices": [0.5, 1]}, "loading": 0.4}
    result = ruinopt.RuinProblem(**FREE | {"quota_share": cover}, constraints=[tiers]).solve()
    assert result.curve["ruin"] == pytest.approx([min(ruin(0.5), ruin(1))], abs=2e-5)
    assert any("'tiers' has no effect" in each and "`period`" in each for each in result.warnings)


def test_one_year_buys_the_layers_that_all_time_does_not(danish):
    quotes = [(5, 5, 85), (10, 20, 101), (30, 70, 45), (100, 200, 42)]
    layers = [
        {
            "name": f"xs{start}",
            "retention": start,
            "limit": limit,
            "premium": quote,
            "share": {"choices": [0, 1]},
        }
        for start, limit, quote in quotes
    ]
    year = ruinopt.RuinProblem(**danish, layers=layers, horizon=1, objective="capital", target_ruin=0.005)
    result = year.solve()
    assert [result.curve[f"{layer['name']}.share"][0] for layer in layers] == [1, 1, 1, 1]
    # A separate program gives 96.73 if ruin counts only at the year's end, and 1,203 for all time.
    assert 96.73 < result.values["capital"] < 120


@pytest.mark.parametrize("portfolio", [{}, {"interest": 0.07}, {"fixed_costs": 1.3, "interest": 0.07}])
def test_simulation_agrees(portfolio):
    problem = ruinopt.RuinProblem(
        claims={"law": "lognormal", "mean": 1, "sd": 2},
        portfolio={"loading": 0.2, **portfolio},
        layers=[{"name": "working", "retention": 2, "limit": 5, "loading": 0.3}],
        horizon=6,
        surplus=[0, 3, 6, 10],
    )
    result = problem.solve(tolerance=1e-4)
    simulated = ruinopt.simulate(problem, result, paths=40_000, seed=1).curve
    gaps = np.abs(np.subtract(simulated["ruin"], result.curve["ruin"]))
    assert (gaps <= 4 * np.array(simulated["standard_error"]) + 1e-12).all()


def test_the_chart_against_time_follows_the_closed_form():
    result = pickle.loads(pickle.dumps(ruinopt.RuinProblem(**BOOK, surplus=[0, 5]).solve()))
    [chart] = [each for each in result.charts() if "against time" in each.title]
    line = chart.series[1]
    expected = [float(ExponentialByHorizon(1, 1, 1.2, time).ruin(5)) for time in line.x[1:]]
    assert (line.x[-1], line.y[0]) == (100, 0)
    assert line.y[1:] == pytest.approx(expected, abs=1e-3)


def test_a_sweep_varies_the_horizon_and_the_report_draws_it(tmp_path):
    scenario, page = tmp_path / "book.toml", tmp_path / "book.html"
    scenario.write_text(
        'problem = "ruin"\nhorizon = 10\nsurplus = [5]\nportfolio = { loading = 0.1 }\n'
        'claims = { law = "exponential", mean = 1 }\nreport = { time = "year" }\n'
    )
    swept = CliRunner().invoke(app, ["sweep", str(scenario), "--vary", "horizon=1,10", "--jobs", "1"])
    assert "0.01384" in swept.output
    assert "0.19057" in swept.output
    assert CliRunner().invoke(app, ["run", str(scenario), "--out", str(page)]).exit_code == 0
    assert "Probability of ruin against time" in page.read_text(encoding="utf-8")
    assert "10 years" in page.read_text(encoding="utf-8")
