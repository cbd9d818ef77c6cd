"""The best constant treaty: its objectives, choices, constraints and small program."""

import json
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, minimize_scalar
from typer.testing import CliRunner

import ruinopt as ro
from ruinopt.cli.main import app
from ruinopt.models.ruin.constant.methods import build_constant, solve_constant
from ruinopt.models.ruin.constant.quadratic import interpolate
from ruinopt.models.ruin.measure import Measure

CONSTANT = {"kind": "constant"}
QUOTES = {"first": (5, 5, 85), "second": (10, 20, 101), "third": (30, 70, 45), "fourth": (100, 200, 42)}
SHARES = [f"{name}.share" for name in QUOTES]
# Profit, ψ(100) and capital on the Danish losses, from an independent march on refined grids.
TOWERS = {
    (0, 0, 0, 0): (66.686, 0.383824, 861.42),
    (0, 1, 0, 0): (46.719, 0.386681, 857.10),
    (0, 0, 1, 0): (56.525, 0.284296, 571.33),
    (0, 0, 1, 1): (38.191, 0.234628, 382.08),
    (0, 1, 1, 1): (18.224, 0.222303, 358.17),
    (1, 1, 1, 1): (3.094, 0.640503, 1203.00),
}


def layers(share):
    return [
        {"name": name, "retention": retention, "limit": limit, "premium": premium, "share": share}
        for name, (retention, limit, premium) in QUOTES.items()
    ]


def quota_share(*constraints, retained=(0, 1), **keys):
    """Exponential claims of mean 1, at loadings of 0.5 and 0.7, for which the formulas below hold."""
    return ro.RuinProblem(
        claims=ro.Exponential(mean=1),
        portfolio={"loading": 0.5},
        quota_share={"retained": retained, "loading": 0.7},
        constraints=[CONSTANT, *constraints],
        **{"surplus": [0, 2], "objective_surplus": 2, "target_ruin": 0.01, "objective": "capital"} | keys,
    )


def profit(kept):
    return 0.7 * kept - 0.2


def ruin(kept, surplus):
    """Cramér's formula, for exponential claims of mean `kept`."""
    income = kept + profit(kept)
    return kept / income * math.exp(-(1 / kept - 1 / income) * surplus)


def capital(kept):
    return brentq(lambda surplus: ruin(kept, surplus) - 0.01, 0, 1e5)


def least(function):
    return minimize_scalar(function, bounds=(0.3, 1), options={"xatol": 1e-9})


def kept_by(result):
    return result.curve["quota_share"][0]


def test_the_command_buys_the_last_three_danish_quotes(data, tmp_path):
    scenario = tmp_path / "danish.toml"
    tower = "".join(
        f'[[layers]]\nname = "{name}"\nretention = {retention}\nlimit = {limit}\npremium = {premium}\n'
        "share = { choices = [0, 1] }\n"
        for name, (retention, limit, premium) in QUOTES.items()
    )
    scenario.write_text(
        'problem = "ruin"\nobjective = "capital"\ntarget_ruin = 0.005\nsurplus = [100]\n'
        f"claims = {{ file = '{data / 'danish_fire.csv'}', column = 'Total' }}\n"
        'portfolio = { frequency = 197, loading = 0.1 }\nconstraints = [{ kind = "constant" }]\n' + tower
    )
    ran = CliRunner().invoke(app, ["run", str(scenario), "--out", str(tmp_path / "result.json")])
    said = " ".join(ran.stdout.split())
    assert ran.exit_code == 0
    assert "Buy 20 xs 10 (second), 70 xs 30 (third) and 200 xs 100 (fourth)." in said
    assert "is 358, against 861 without cover" in said

    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    found = {tuple(each["levels"][name] for name in SHARES): each for each in result["alternatives"]}
    assert (result["status"], len(found)) == ("optimal", 16)
    for shares, (income, probability, needed) in TOWERS.items():
        assert found[shares]["profit"] == pytest.approx(income, abs=1e-3)
        assert found[shares]["ruin"] == pytest.approx(probability, abs=2e-6)
        assert found[shares]["capital"] == pytest.approx(needed, abs=0.02)
    assert [shares for shares in TOWERS if not found[shares]["efficient"]] == [(0, 1, 0, 0), (1, 1, 1, 1)]
    assert result["curve"]["ruin"] == pytest.approx([0.222303], abs=1e-6)
    assert result["curve"]["ruin_gross"] == pytest.approx([0.383824], abs=1e-6)
    assert result["values"]["ceded_premium"] == 188
    assert result["values"]["expected_recoveries"] == pytest.approx(188 - 66.686 + 18.224, abs=2e-3)


@pytest.mark.parametrize(
    ("objective", "best", "shares"),
    [
        ("ruin", pytest.approx(0.186559, abs=1e-6), [0, 0.81, 1, 0.77]),
        ("capital", pytest.approx(324.38, abs=0.01), [0, 0.82, 1, 0.81]),
    ],
)
def test_free_shares_of_the_danish_quotes(danish, objective, best, shares):
    keys = {"surplus": 100, "target_ruin": 0.005, "objective": objective, "constraints": [CONSTANT]}
    result = ro.RuinProblem(**danish, layers=layers([0, 1]), **keys).solve()
    assert result.values["objective"] == best
    assert [result.curve[name][0] for name in SHARES] == pytest.approx(shares, abs=0.005)
    assert result.solver.gain > 0
    assert result.solver.stationarity < 1e-3


@pytest.mark.parametrize(
    ("keys", "minimised", "sign"),
    [
        ({"objective": "ruin"}, lambda kept: ruin(kept, 2), 1),
        ({"objective": "capital"}, capital, 1),
        (
            {"objective": "economic_profit", "cost_of_capital": 0.2},
            lambda b: 0.2 * capital(b) - profit(b),
            -1,
        ),
    ],
)
@pytest.mark.parametrize("solver", ["ipopt", "slsqp"])
def test_each_objective_agrees_with_cramers_formula(keys, minimised, sign, solver):
    result, best = solve_constant(Measure(quota_share(solve={"solver": solver}, **keys))), least(minimised)
    assert kept_by(result) == pytest.approx(best.x, abs=5e-4)
    assert result.values["objective"] == pytest.approx(sign * best.fun, rel=1e-5)
    assert (result.status, result.solver.name) == ("locally_optimal", solver)


def test_a_budget_is_priced_in_capital():
    result = quota_share({"kind": "ceded_premium", "at_most": 0.34}).solve()
    assert kept_by(result) == pytest.approx(0.8, abs=1e-6)
    assert result.constraints[1].price == pytest.approx(
        (capital(0.8001) - capital(0.7999)) / 2e-4 / 1.7, rel=2e-3
    )


def test_the_most_profit_under_a_cap_and_its_price():
    result = solve_constant(
        Measure(quota_share({"kind": "ruin", "surplus": 5, "at_most": 0.1}, objective="profit"))
    )

    def kept(cap):
        return brentq(lambda share: ruin(share, 5) - cap, 0.6, 1)

    assert kept_by(result) == pytest.approx(kept(0.1), abs=1e-5)
    assert result.constraints[1].price == pytest.approx(0.7 * (kept(0.1001) - kept(0.0999)) / 2e-4, rel=2e-3)


def test_constant_keeps_its_price_per_unit_of_slope():
    held = quota_share(objective="ruin").solve()
    sloping = [{"kind": "slope", "lever": "quota_share", "at_most": 0.004}]
    gain = (
        held.values["objective"]
        - quota_share(objective="ruin").replace(constraints=sloping).solve().values["objective"]
    )
    assert held.constraints[0].price == pytest.approx(gain / 0.004, rel=0.1)


def test_a_cap_rules_out_choices_and_its_advice_works():
    def capped(at_most):
        cap = {"kind": "ruin", "surplus": 5, "at_most": at_most}
        return quota_share(cap, retained={"choices": [0.2, 0.6, 0.8, 1]}, objective="profit").solve()

    result = capped(ruin(0.8, 5) + 1e-5)
    assert (kept_by(result), result.status) == (0.8, "optimal")
    assert [each["feasible"] for each in result.alternatives] == [False, True, True, False]
    assert [each["efficient"] for each in result.alternatives] == [False, True, True, True]
    assert result.alternatives[0]["capital"] is None  # it loses money
    clash = capped(0.01)
    assert clash.status == "infeasible"
    assert float(re.search(r"at_most = ([\d.]+\d)", clash.message)[1]) == pytest.approx(
        ruin(0.6, 5), rel=1e-3
    )


def test_two_caps_clash_and_each_limit_that_is_advised_is_the_nearest():
    budget = {"kind": "ceded_premium", "at_most": 0.17, "name": "budget"}
    cap = {"kind": "ruin", "surplus": 5, "at_most": ruin(0.7, 5), "name": "appetite"}
    result = quota_share(budget, cap).solve()
    assert result.message.startswith("'budget' and 'appetite' cannot hold together.")
    limits = [float(each) for each in re.findall(r"at_most = ([\d.]+\d)", result.message)]
    assert limits == pytest.approx([1.7 * 0.3, ruin(0.9, 5)], rel=2e-3)


def test_choices_beside_a_range_each_get_their_best_share():
    result = quota_share(excess_of_loss={"retention": {"choices": [2, math.inf]}, "loading": 3}).solve()
    with_layer, without = result.alternatives
    assert without["levels"] == {
        "excess_of_loss": math.inf,
        "quota_share": pytest.approx(least(capital).x, abs=5e-4),
    }
    assert result.values["capital"] == pytest.approx(least(capital).fun, rel=1e-5)
    assert with_layer["capital"] > without["capital"]
    assert "Do not buy the excess of loss." in result.summary[0]


@pytest.mark.parametrize("seed", range(2))
def test_no_treaty_drawn_at_random_beats_the_answer(seed):
    rng = np.random.default_rng(seed)
    book = {
        "claims": ro.Gamma(shape=rng.uniform(0.3, 1), scale=2),
        "portfolio": {"loading": 0.2},
        "surplus": 5,
    }
    price = rng.uniform(0.25, 0.5)

    def layer(retention, share):
        return [{"name": "a", "retention": retention, "limit": 6, "share": share, "loading": price}]

    keys = {"objective": "capital", "target_ruin": 0.01, "constraints": [CONSTANT]}
    best = ro.RuinProblem(**book, layers=layer([0, math.inf], [0, 1]), **keys).solve().values["capital"]
    for retention, share in zip(rng.uniform(0.5, 6, 6), rng.uniform(0.7, 1, 6), strict=True):
        other = ro.RuinProblem(**book, layers=layer(retention, share), target_ruin=0.01).solve()
        assert best <= (other.values["capital"] or math.inf)


def test_a_users_rule_is_obeyed_whether_or_not_it_follows_the_surplus():
    class KeepMore(ro.Constraint):
        problem, kind = "ruin", "keep_more"
        above: float

        def rows(self, program):
            kept = program.model.quota_share
            return [kept[cell] >= 0.9 for cell, at in enumerate(program.surplus) if at >= self.above]

    everywhere = quota_share({"kind": "keep_more", "above": 0}).solve()
    assert (kept_by(everywhere), everywhere.solver.variables) == (pytest.approx(0.9), 1)
    far_out = quota_share({"kind": "keep_more", "above": 4}, objective="ruin").solve(cells=30)
    assert kept_by(far_out) == pytest.approx(0.9, abs=1e-6)
    with pytest.raises(ro.InputError, match="depends on the surplus"):
        quota_share(
            {"kind": "keep_more", "above": 4}, objective="economic_profit", cost_of_capital=0.1
        ).solve()


def test_with_rows_that_link_cells_the_capital_itself_is_minimised():
    one_tier = {"kind": "tiers", "lever": "quota_share", "breaks": [1000]}
    result = quota_share(objective_surplus=0).replace(constraints=[one_tier]).solve(cells=30)
    assert result.values["objective"] == result.values["capital"]
    assert result.values["capital"] == pytest.approx(least(capital).fun, rel=1e-4)


def test_with_free_levels_the_least_capital_is_that_of_the_safest_policy():
    free = quota_share(solve={"method": "march", "cells": 40}).replace(constraints=[])
    result = free.solve()
    assert result.values["objective"] == free.replace(objective="ruin").solve().values["capital"]
    assert result.values["objective"] < least(capital).fun


def test_ruin_is_certain_if_no_choice_makes_a_profit():
    result = quota_share(retained={"choices": [0.1, 0.2]}).solve()
    assert (result.status, result.values["capital"], kept_by(result)) == ("certain_ruin", None, 0.2)


def test_a_solver_that_stops_early_is_not_believed():
    assert quota_share().solve(options={"max_iter": 0}).status == "limit"
    assert not quota_share().solve(options={"tol": 1e6, "dual_inf_tol": 1e6, "compl_inf_tol": 1e6}).answered


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"target_ruin": None}, "target_ruin"),
        ({"objective": "economic_profit"}, "cost_of_capital"),
        ({"objective": "ruin", "target_ruin": None, "cost_of_capital": 0.1}, "target_ruin"),
        ({"objective": "economic_profit", "cost_of_capital": 0.1, "solve": {"method": "lp"}}, "solve.method"),
        (
            {
                "layers": [
                    {"retention": at, "limit": 1, "share": {"choices": [0, 1]}, "loading": 1}
                    for at in range(9)
                ]
            },
            "layer_1.share",
        ),
    ],
)
def test_refusals_name_their_key(keys, key):
    with pytest.raises(ro.InputError) as refusal:
        quota_share(**keys).solve()
    assert refusal.value.key == key


class TestTheSmallProgram:
    def test_rows_on_the_capital_and_a_variable_of_the_users_own(self):
        program = quota_share().build()
        model = program.model
        model.spare, model.dual = pyo.Var(bounds=(1, None)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
        model.funds = pyo.Constraint(expr=model.capital + model.spare <= 1 + capital(0.9))
        model.objective.deactivate()
        model.earnings = pyo.Objective(expr=model.profit[0], sense=pyo.maximize)
        result = program.solve()
        assert (kept_by(result), model.spare.value) == pytest.approx((0.9, 1), abs=1e-4)
        assert model.dual[model.funds] == pytest.approx(
            0.7 * 2e-4 / (capital(0.9001) - capital(0.8999)), rel=2e-3
        )
        assert result.values["objective"] == pytest.approx(profit(0.9), abs=1e-4)

    def test_bounds_fixed_levels_and_equations_are_obeyed(self):
        program = build_constant(Measure(quota_share(objective="ruin")))
        kept = program.model.quota_share[0]
        kept.setlb(0.7)
        assert kept_by(program.solve()) == 0.7
        kept.fix(0.95)
        assert kept_by(program.solve()) == 0.95
        kept.unfix()
        program.add(program.ruin_at(5) == ruin(0.85, 5), name="exactly")
        assert kept_by(program.solve()) == pytest.approx(0.85, abs=1e-4)

    def test_a_bound_narrows_the_choices(self):
        program = quota_share(retained={"choices": [0.6, 0.8, 1]}).build()
        program.model.quota_share[0].setlb(0.7)
        assert kept_by(program.solve()) == 0.8

    def test_it_cannot_be_exported(self, tmp_path):
        with pytest.raises(ro.InputError, match="cannot be exported"):
            ro.export(quota_share(), tmp_path / "treaty.nl")


def test_a_quadratic_is_recovered_from_a_stencil_near_its_bounds():
    rng = np.random.default_rng(1)
    slope, half = rng.normal(size=3), rng.normal(size=(3, 3))
    centre, low, high = np.array([0.01, 0.5, 0.99]), np.zeros(3), np.ones(3)

    def function(point):
        assert ((low <= point) & (point <= high)).all()
        return np.array([slope @ point + point @ half @ point])

    found = interpolate(function, centre, low, high, 0.1)
    assert found.curvatures[0] == pytest.approx(half + half.T)
    assert found.slopes[0] == pytest.approx(slope + (half + half.T) @ centre)


def test_a_sweep_finds_a_layer_by_name_and_reports_the_gross_capital():
    layer = {"name": "a", "retention": 2, "limit": 3, "share": {"choices": [0, 1]}, "loading": 0.6}
    rows = ro.sweep(quota_share(retained=1, layers=[layer]), {"layers.a.loading": [0.6, 5]})
    assert rows["capital_gross"].tolist() == pytest.approx([capital(1)] * 2, rel=1e-5)
    assert rows["levels.a.share"].tolist() == [1, 0]
    assert rows["ceded_premium"].tolist() == pytest.approx([1.6 * (math.exp(-2) - math.exp(-5)), 0])


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"retained": {"choices": [0.5, 1]}}, "quota_share"),
        ({"constraints": [{"kind": "slope", "lever": "quota_share", "at_most": 0.1}]}, "objective"),
    ],
)
def test_an_export_that_would_change_the_question_is_refused(keys, key, tmp_path):
    problem = quota_share(retained=keys.get("retained", (0, 1)), solve={"cells": 10})
    with pytest.raises(ro.InputError) as refusal:
        ro.export(problem.replace(constraints=keys.get("constraints", [])), tmp_path / "treaty.nl")
    assert refusal.value.key == key


def test_the_shipped_tower_leaves_out_the_dear_low_layer():
    result = ro.load("tower").solve()
    assert [each["bought"] for each in result.covers] == [False, True, True, True]
    assert result.values["capital"] < result.values["capital_gross"] / 3
    assert not result.warnings
