"""Rules that hold at each surplus by itself: they narrow the march, so the answer is global."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import ruinopt as ro


def quota_share(**keys):
    return ro.load("quota-share", {"objective_surplus": 2, "surplus": [0, 2], **keys})


def retention_program():
    return ro.load("excess-of-loss", {"objective_surplus": 100, "surplus": [50, 100]}).build()


# The project's references.
@pytest.mark.parametrize(("share", "ruin"), [(0.1, 0.1437), (0.15, 0.1085), (0.05, None)])
def test_a_retention_below_a_share_of_the_surplus(share, ruin):
    program = retention_program()
    model = program.model
    model.rule = pyo.Constraint(model.cells, rule=lambda m, c: m.excess_of_loss[c] <= share * m.surplus[c])
    result = program.solve()
    assert result.status == "optimal"
    assert (result.policy["excess_of_loss"] <= share * program.surplus * (1 + 1e-7)).all()
    assert (
        result.curve["ruin"][1] == pytest.approx(ruin, abs=1e-3) if ruin else result.curve["ruin"][1] > 0.1437
    )


def test_a_rule_can_hold_across_whole_cells():
    program = retention_program()
    retention = program.model.excess_of_loss
    program.add(program.throughout(lambda cell, surplus: retention[cell] <= 0.1 * surplus), "prudence")
    result = program.solve()
    assert (
        np.array(result.policy["excess_of_loss"]) <= 0.1 * np.array(result.policy_edges[:-1]) + 1e-7
    ).all()
    assert 4.5 < result.curve["excess_of_loss"][0] <= 5


@pytest.mark.parametrize("method", ["nlp", "nlp-full", "march", "lp"])
def test_every_method_obeys_a_nonlinear_rule_globally(method):
    # On [0, 1] this is a share of at least 1 − 0.5/1.7, whose ψ is a reference of the budget constraint.
    floor = 1 - 0.5 / 1.7
    program = quota_share().build(method=method, cells=60)
    shares = program.model.quota_share.values()
    program.add([share**2 + pyo.sqrt(share) >= floor**2 + floor**0.5 for share in shares], "mine")
    result = program.solve()
    assert result.status == "optimal"
    assert result.curve["ruin"] == pytest.approx([0.64091, 0.29156], abs=4e-5)
    assert result.constraints[0].price == pytest.approx(
        1.7 * 0.1026 / (2 * floor + 0.5 / floor**0.5), rel=0.03
    )


def test_a_rule_that_admits_two_intervals_takes_the_better_in_each_cell():
    program = quota_share().build(cells=40)
    program.add([abs(share - 0.6) >= 0.3 for share in program.model.quota_share.values()], "gap")
    result = program.solve()
    shares = np.array(result.policy["quota_share"])
    assert result.status == "optimal"
    assert (np.abs(shares - 0.6) >= 0.3 - 1e-7).all()
    upper = quota_share(**{"quota_share.retained": [0.9, 1]}).solve(method="march", cells=40)
    assert result.curve["ruin"][1] <= upper.curve["ruin"][1] + 2e-5


def test_a_users_class_is_as_good_as_narrowing_the_range():
    class KeepAtLeast(ro.Constraint):
        problem, kind = "ruin", "keep_at_least"
        share: float

        def rows(self, program):
            return [level >= self.share for level in program.model.quota_share.values()]

    ruled = quota_share(constraints=[KeepAtLeast(share=0.8)]).solve(cells=50)
    narrowed = quota_share(**{"quota_share.retained": [0.8, 1]}).solve(cells=50)
    assert ruled.status == "optimal"
    assert ruled.curve["ruin"] == pytest.approx(narrowed.curve["ruin"], abs=1e-5)
    assert ruled.closed_form is None


def test_a_rule_on_two_levels_is_followed_along_its_boundary():
    problem = ro.RuinProblem(
        claims=ro.Lognormal(mean=1, sd=2),
        portfolio={"loading": 0.3},
        excess_of_loss={"retention": [0, math.inf], "loading": 0.5},
        quota_share={"retained": [0, 1], "loading": 0.4},
        surplus=10,
    )

    def ruled(problem, share_of):
        program = problem.build(cells=40, method="march")
        model = program.model
        program.add(
            [share_of(model, c) * model.excess_of_loss[c] <= 0.2 * model.surplus[c] + 1 for c in model.cells],
            "net",
        )
        return program.solve()

    both = ruled(problem, lambda model, cell: model.quota_share[cell])
    net = np.multiply(both.policy["quota_share"], both.policy["excess_of_loss"])
    assert (net <= 0.2 * np.array(both.policy["surplus"]) + 1 + 1e-7).all()
    alone = ruled(problem.replace(quota_share=None), lambda *_: 1)
    assert both.curve["ruin"][0] <= alone.curve["ruin"][0] + both.error + alone.error


def test_a_two_sided_row_is_priced_by_the_side_that_binds():
    def price(row):
        program = quota_share().build(cells=64)
        program.add([row(share) for share in program.model.quota_share.values()], "floor")
        return program.solve().constraints[0].price

    one_sided = price(lambda share: share >= 0.5)
    assert price(lambda share: (0.5, share, 1)) == pytest.approx(one_sided, rel=1e-3)
    assert one_sided == pytest.approx(4e-4, abs=3e-4)


def test_rules_that_leave_no_profit_make_ruin_certain():
    # The net income 0.5 − 0.7·(1 − share) is negative below a share of 2/7.
    program = quota_share().build(cells=16)
    program.model.quota_share.setub(0.2)
    result = program.solve()
    assert (result.status, result.curve["ruin"]) == ("certain_ruin", [1, 1])
    assert result.curve["quota_share"] == pytest.approx([0.2, 0.2])


def test_the_better_of_the_march_and_the_solver_is_returned_with_its_source():
    problem = ro.RuinProblem(
        claims=ro.Exponential(mean=1),
        portfolio={"loading": 0.5},
        excess_of_loss={"retention": [0, math.inf], "loading": 0.7},
        surplus=[0, 1, 2, 5],
    )
    marched, solved = (problem.solve(method=method) for method in ("march", "nlp"))
    assert (np.array(solved.curve["ruin"]) <= np.array(marched.curve["ruin"]) + 1e-10).all()
    assert solved.solver.start == "march"
    assert solved.solver.gain == pytest.approx(marched.curve["ruin"][2] - solved.curve["ruin"][2], abs=1e-10)
    assert solved.solver.source == ("ipopt" if solved.solver.gain else "march")
    assert solved.solver.stationarity < 1e-3


@pytest.mark.parametrize(("breaks", "ruin"), [([2, 4], 0.26792), ([4], None)])
def test_tiers_may_break_at_the_safe_level(breaks, ruin):
    tiers = {"kind": "tiers", "lever": "quota_share", "breaks": breaks}
    keys = {"objective_surplus": 2, "surplus": 2, "constraints": [tiers]}
    result = ro.load("quota-share-interest", keys).solve(cells=60)
    assert result.curve["ruin_bound"][0] == pytest.approx(0.25207, abs=1e-4)
    assert result.curve["ruin"][0] == pytest.approx(ruin, abs=5e-5) if ruin else result.curve["ruin"][0] < 0.3


def test_claims_that_are_zero_but_for_rounding():
    def ruin(least):
        claims = ro.Discrete(values=[least, 1], weights=[0.5, 0.5])
        return (
            ro.load("quota-share-interest")
            .replace(claims=claims, surplus=0)
            .solve(method="march")
            .curve["ruin"][0]
        )

    assert [ruin(1e-17), ruin(1e-300)] == pytest.approx([0.612] * 2, abs=1e-3)


def test_ruin_from_no_surplus_is_minimised_by_the_march_too():
    cap = {"kind": "ruin", "surplus": 0, "at_most": 0.7}
    result = quota_share(objective_surplus=0, constraints=[cap]).solve(method="march", cells=16)
    assert result.status == "optimal"


def test_a_budget_of_nothing_buys_no_cover():
    result = ro.RuinProblem(
        claims=ro.Exponential(mean=1),
        portfolio={"loading": 0.3},
        excess_of_loss={"retention": [0, math.inf], "loading": 0.4},
        surplus=[0, 2, 5],
        constraints=[{"kind": "ceded_premium", "at_most": 0}],
    ).solve()
    assert result.status == "optimal"
    # ψ(x) = exp(−θx/(1 + θ))/(1 + θ) for exponential claims of mean 1.
    assert result.curve["ruin"] == pytest.approx(np.exp(-np.array([0, 2, 5]) * 0.3 / 1.3) / 1.3, abs=1e-5)
