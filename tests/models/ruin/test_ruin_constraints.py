"""Constraints, their prices and their clashes. Expected values are the project's references."""

import math
import re
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest

import ruinopt as ro

CONSTANT = {"kind": "constant", "lever": "quota_share"}
TIERS = {"kind": "tiers", "lever": "quota_share", "breaks": [1.5, 3]}
ANY_RETENTION = {"retention": [0, math.inf], "loading": 0.3}


def slope(at_most):
    return {"kind": "slope", "lever": "quota_share", "at_most": at_most}


def budget(at_most):
    return {"kind": "ceded_premium", "at_most": at_most}


def cap(at_most, surplus=2):
    return {"kind": "ruin", "surplus": surplus, "at_most": at_most}


def quota_share(*constraints, **keys):
    return ro.load(
        "quota-share",
        {"surplus": [0, 1, 2, 5], "objective_surplus": 2, "constraints": list(constraints), **keys},
    )


@pytest.fixture(scope="module")
def unlinked():
    return quota_share().solve()


def test_constant(unlinked):
    result = quota_share(CONSTANT).solve()
    assert set(result.policy["quota_share"]) == {result.curve["quota_share"][0]}
    assert result.curve["quota_share"][0] == pytest.approx(0.579372, abs=2e-4)
    assert result.curve["ruin"][2] == pytest.approx(0.298891, abs=1e-6)
    # The bound is the march's, which the solver betters by some 2e-8.
    assert result.curve["ruin_bound"] == pytest.approx(unlinked.curve["ruin"], abs=1e-7)
    assert result.status == "locally_optimal"


def test_slope_and_its_price(reevaluate):
    problem = quota_share(slope(0.2))
    result = problem.solve()
    assert result.curve["ruin"][2] == pytest.approx(0.27425, abs=1e-5)
    assert (
        np.abs(np.diff(result.policy["quota_share"]) / np.diff(result.policy["surplus"])).max() <= 0.2 + 1e-6
    )
    assert reevaluate(problem, result) == pytest.approx(result.curve["ruin"], abs=3 * result.error)
    gain = result.curve["ruin"][2] - quota_share(slope(0.204)).solve().curve["ruin"][2]
    assert result.constraints[0].price == pytest.approx(gain / 0.004, rel=0.1)


@pytest.mark.parametrize("method", ["nlp", "march"])
def test_ceded_premium_and_its_price(method):
    result = quota_share(budget(0.5)).solve(method=method)
    assert result.curve["ruin"] == pytest.approx([0.64091, 0.43733, 0.29156, 0.08353], abs=1e-5)
    assert 1.7 * (1 - min(result.policy["quota_share"])) <= 0.5 + 1e-9
    gain = result.curve["ruin"][2] - quota_share(budget(0.505)).solve(method=method).curve["ruin"][2]
    assert result.constraints[0].binding
    assert result.constraints[0].price == pytest.approx(gain / 0.005, rel=0.1)


def test_tiers_with_a_budget(reevaluate):
    problem = ro.load("three-tiers")
    result = problem.solve()
    tier = np.searchsorted([2.5, 3.5], result.policy["surplus"])
    shares = np.array(result.policy["quota_share"])
    assert [np.ptp(shares[tier == each]) for each in range(3)] == [0, 0, 0]
    assert len(set(shares)) == 3
    assert 1.3 * (1 - shares.min()) <= 1 + 1e-6
    assert reevaluate(problem, result) == pytest.approx(result.curve["ruin"], abs=3 * result.error)
    gain = (
        result.values["objective"]
        - ro.load("three-tiers", {"constraints.1.at_most": 1.005}).solve().values["objective"]
    )
    assert result.constraints[1].price == pytest.approx(gain / 0.005, rel=0.1)


def test_a_whole_tier_is_moved_out_of_a_local_optimum(reevaluate):
    """With cover in the middle tier too, ψ(2) has a local minimum of 0.5291."""
    keys = {"portfolio.loading": 0.2, "quota_share.loading": 0.27, "surplus": [0, 1, 2, 5, 10, 20]}
    problem = quota_share(TIERS | {"breaks": [1, 3]}, **keys)
    result = problem.solve()
    assert result.curve["quota_share"][:3] == [1, 1, 1]
    assert reevaluate(problem, result)[2] < 0.526


def test_danish_quota_share(danish):
    problem = ro.RuinProblem(
        **danish, quota_share={"retained": [0, 1], "loading": 0.15}, surplus=100, objective_surplus=100
    )
    falling = problem.replace(
        constraints=[{"kind": "monotone", "lever": "quota_share", "direction": "down"}]
    ).solve()
    assert 0.3257 < falling.curve["ruin"][0] <= 0.3304
    assert falling.error < 5e-4
    assert np.diff(falling.policy["quota_share"]).max() <= 1e-6
    constant = problem.replace(constraints=[CONSTANT]).solve()
    assert constant.curve["ruin"] == pytest.approx([0.37534], abs=1e-5)
    assert constant.curve["quota_share"] == pytest.approx([0.745], abs=0.004)


def test_danish_retention(danish):
    problem = ro.RuinProblem(
        **danish, excess_of_loss=ANY_RETENTION, surplus=[100, 200], objective_surplus=100
    )
    safest = problem.replace(constraints=[{"kind": "constant", "lever": "excess_of_loss"}]).solve()
    assert safest.curve["excess_of_loss"][0] == pytest.approx(13.25, abs=0.05)
    assert safest.curve["ruin"][0] == pytest.approx(0.12140, abs=1e-5)

    most_profitable = problem.replace(objective="profit", constraints=[cap(0.05, surplus=200)]).solve()
    assert most_profitable.curve["excess_of_loss"][0] == pytest.approx(51.90, abs=0.01)
    assert most_profitable.values["profit"] == pytest.approx(55.006, abs=1e-3)
    assert 0.05 - 1e-6 < most_profitable.curve["ruin"][1] <= 0.05 + 1e-8


def test_the_price_of_a_cap_on_ruin():
    result, relaxed = (
        ro.load("profit-under-cap", {"constraints.0.at_most": cap}).solve() for cap in (0.05, 0.0505)
    )
    [price] = result.constraints
    assert price.name == "risk appetite"
    assert price.price == pytest.approx(
        (relaxed.values["profit"] - result.values["profit"]) / 0.0005, rel=0.1
    )


def test_a_slope_limited_retention_is_not_caught_on_a_stair(reevaluate):
    # On a fine lattice alone the solver stops at 0.158, where the retention starts near 0.84.
    problem = ro.RuinProblem(
        claims=ro.Exponential(mean=1),
        portfolio={"loading": 0.5},
        excess_of_loss={"retention": [0, math.inf], "loading": 0.7},
        constraints=[{"kind": "slope", "lever": "excess_of_loss", "at_most": 0.3}],
        surplus=2,
        objective_surplus=2,
    )
    result = problem.solve()
    assert result.curve["ruin"][0] < 0.1555
    assert reevaluate(problem, result) == pytest.approx(result.curve["ruin"], abs=3 * result.error)


def test_a_linked_policy_may_lose_money_at_a_small_surplus():
    # From beyond the safe level, ceding everything for ever is safe, though it is ruin at a surplus of 0.
    result = ro.load(
        "quota-share-interest", {"constraints": [CONSTANT], "objective_surplus": 5, "surplus": [0, 5]}
    ).solve()
    assert result.curve["ruin"] == pytest.approx([1, 0], abs=1e-6)


def test_with_tiers_a_further_lever_still_helps():
    # On too wide a lattice the solver gave up the quota share in the middle tier, for 0.221.
    cover = {"excess_of_loss": {"retention": [0, math.inf], "loading": 1.0}}
    assert quota_share(TIERS | {"breaks": [1, 3]}, **cover).solve(cells=80).curve["ruin"][2] < 0.217


def test_a_budget_shared_by_a_tier_does_not_inflate_the_price_of_the_tiers():
    tiers = {"kind": "tiers", "lever": "excess_of_loss", "breaks": [15, 60]}
    result = ro.load("excess-of-loss", {"constraints": [tiers, budget(120)], "objective_surplus": 50}).solve(
        cells=60
    )
    assert result.constraints[0].price < 0.01  # the level sits at a bound in every tier
    assert result.constraints[1].price > 0


def test_a_slack_constraint_changes_nothing(unlinked):
    result = quota_share(budget(5), cap(0.5)).solve()
    assert result.curve["ruin"] == pytest.approx(unlinked.curve["ruin"], abs=1e-7)
    assert [(each.binding, each.price) for each in result.constraints] == [(False, 0), (False, 0)]
    assert result.constraints[1].slack == pytest.approx(0.5 - 0.266596, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_further_constraint_never_helps(seed):
    rng = np.random.default_rng(seed)
    falling = {"kind": "monotone", "lever": "quota_share", "direction": "down"}
    pool = [slope(rng.uniform(0.05, 0.3)), budget(rng.uniform(0.3, 0.8)), TIERS, falling]
    chosen = [pool[at] for at in rng.permutation(4)[:2]]
    keys = {"claims": {"law": "gamma", "shape": (shape := rng.uniform(0.5, 3)), "scale": 1 / shape}}
    results = [quota_share(*chosen[:count], **keys).solve(cells=60) for count in range(3)]
    for looser, tighter in pairwise(results):
        assert tighter.curve["ruin"][2] >= looser.curve["ruin"][2] - looser.error - tighter.error


@pytest.mark.parametrize("unit", [1e-6, 1e10])
def test_answers_and_prices_follow_the_unit_of_money(unit):
    def in_units(size):
        constraints = [TIERS | {"breaks": [1.5 * size, 3 * size]}, budget(0.5 * size)]
        keys = {"claims.mean": size, "surplus": [0, 2 * size], "objective_surplus": 2 * size}
        return quota_share(*constraints, **keys).solve(cells=40)

    usual, scaled = in_units(1.0), in_units(unit)
    assert scaled.curve["ruin"] == pytest.approx(usual.curve["ruin"], abs=1e-6)
    assert scaled.constraints[1].price * unit == pytest.approx(usual.constraints[1].price, rel=1e-3)


def test_the_full_space_program_takes_constraints_too():
    reduced, full = (quota_share(slope(0.2)).solve(method=method, cells=50) for method in ("nlp", "nlp-full"))
    assert full.curve["ruin"][2] == pytest.approx(reduced.curve["ruin"][2], abs=1e-6)
    assert full.solver.variables == 2 * reduced.solver.variables


def test_a_row_above_the_cut_of_a_range_is_told_where_that_is():
    program = ro.load("excess-of-loss").build(cells=20)
    retention = program.model.excess_of_loss[0]
    program.add(retention >= 2 * retention.ub, name="high")
    result = program.solve()
    assert result.status == "infeasible"
    assert f"Above {retention.ub:g} the retention makes no difference" in result.message


def test_cells_that_play_no_part_are_named():
    result = ro.load("quota-share", {"objective": "capital", "quota_share.retained": {"choices": [0.5, 1]}})
    result = result.replace(constraints=[{"kind": "constant"}]).solve(cells=20)
    assert any("solve.cells played no part" in warning for warning in result.warnings)


def test_a_clash_names_its_smallest_set_and_a_value_that_works():
    result = quota_share(budget(1.5), CONSTANT, cap(0.28) | {"name": "appetite"}).solve()
    assert result.status == "infeasible"
    assert result.message.startswith("'constant' and 'appetite' cannot hold together.")
    nearest = float(re.search(r"at_most = ([\d.]+\d)", result.message)[1])
    assert nearest == pytest.approx(0.298891, abs=2e-4)
    assert quota_share(CONSTANT, cap(nearest)).solve().answered


@pytest.mark.parametrize(
    ("constraints", "keys", "nearest"),
    [
        ([cap(0.2)], {}, "0.2667"),  # below the unlinked optimum
        ([budget(0.1)], {"quota_share.retained": [0.4, 0.8]}, "0.34"),  # 1.7 · (1 − 0.8)
        ([budget(0.1)], {"quota_share.retained": 0.8}, "0.34"),
    ],
)
def test_a_constraint_that_cannot_hold_alone(constraints, keys, nearest):
    result = quota_share(*constraints, **keys).solve()
    assert result.status == "infeasible"
    assert float(re.search(r"at_most = ([\d.]+\d)", result.message)[1]) == pytest.approx(
        float(nearest), abs=2e-4
    )


@pytest.mark.parametrize("method", ["march", "lp"])
def test_a_method_refuses_what_it_cannot_express(method):
    with pytest.raises(ro.InputError, match=f"{method} cannot express 'slope'"):
        quota_share(slope(0.2)).solve(method=method, cells=20)
    program = quota_share().build(method=method, cells=20)
    program.model.mine = pyo.Constraint(expr=program.model.quota_share[5] <= program.model.quota_share[4])
    with pytest.raises(ro.InputError, match="cannot express 'mine'"):
        program.solve()


class TestExtendedByTheUser:
    def test_untouched_it_gives_the_usual_answer(self, unlinked):
        program = quota_share().build()
        assert isinstance(program.model, pyo.ConcreteModel)
        assert program.solve().curve["ruin"] == pytest.approx(unlinked.curve["ruin"], abs=1e-6)

    def test_a_plain_constraint_on_the_levels(self):
        # A floor on the share is a budget for the reinsurer by another name.
        program = quota_share().build()
        model = program.model
        model.floor = pyo.Constraint(model.cells, rule=lambda m, cell: m.quota_share[cell] >= 1 - 0.5 / 1.7)
        result = program.solve()
        assert result.curve["ruin"] == pytest.approx([0.64091, 0.43733, 0.29156, 0.08353], abs=2e-5)
        assert result.constraints[0].name == "floor"
        assert result.constraints[0].price == pytest.approx(1.7 * 0.1026, rel=0.02)

    def test_bounds_and_fixed_levels_are_obeyed(self):
        program = quota_share().build(cells=50)
        program.model.quota_share.setlb(0.8)
        program.model.quota_share[3].fix(0.9)
        shares = program.solve().policy["quota_share"]
        assert min(shares) == pytest.approx(0.8)
        assert shares[3] == pytest.approx(0.9)

    def test_a_constraint_on_ruin_and_a_term_in_the_objective(self):
        program = quota_share(CONSTANT).build(cells=60)
        model = program.model
        model.objective.expr += 10 * model.ceded_premium[0]
        program.add(program.ruin_at(5) <= 0.1, name="far")
        result = program.solve()
        assert result.curve["ruin"][3] == pytest.approx(0.1, abs=1e-6)
        ceded = 1.7 * (1 - result.curve["quota_share"][0])
        assert result.values["objective"] == pytest.approx(result.curve["ruin"][2] + 10 * ceded, rel=1e-6)

    def test_a_constraint_class_works_in_a_scenario(self):
        class KeepAtLeast(ro.Constraint):
            problem, kind = "ruin", "keep_at_least"
            share: float

            def rows(self, program):
                return [level >= self.share for level in program.model.quota_share.values()]

        result = quota_share({"kind": "keep_at_least", "share": 0.9}).solve(cells=50)
        assert min(result.policy["quota_share"]) == pytest.approx(0.9, abs=1e-6)
