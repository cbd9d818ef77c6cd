"""Degenerate, infeasible and ill-posed problems, the settings, and solvers that mislead."""

import math
import re
import subprocess
import sys

import pytest

from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.errors import InputError
from ruinopt.models.laws import Discrete, Lomax, Uniform
from ruinopt.solvers import registry
from ruinopt.solvers.base import Run
from ruinopt.solvers.convex import Clarabel


@pytest.mark.parametrize("limits", [{}, {"mean_retained": 10}, {"retained_cvar": (0.9, 100)}])
@pytest.mark.parametrize("solver", ["clarabel", "osqp"])
def test_variation_without_forced_cover_is_flagged_degenerate(pose, limits, solver):
    result = pose(**limits).solve(solver=solver)
    assert (result.status, result.values["objective"], set(result.curve["indemnity"])) == ("optimal", 0, {0})
    assert "degenerate" in result.warnings[0]


def test_limits_that_force_nothing(pose):
    law = Uniform(low=0, high=20)
    variance = pose("variance", law, max_retained=20, mean_retained=12).solve()
    assert (variance.values["objective"], variance.summary[0], variance.warnings) == (
        0,
        "The insurer pays nothing.",
        [],
    )
    assert (variance.constraints[1].slack, variance.constraints[1].binding) == (pytest.approx(2), False)
    assert pose("utility", law, keys={"losses": [20]}, max_retained=25).solve().curve["indemnity"] == [
        pytest.approx(12.5)
    ]


def test_a_slack_constraint_has_its_slack_and_no_price(pose):
    result = pose(mean_retained=4, max_retained=8).solve()
    kept = 10 * (1 - math.exp(-0.8)) * math.exp(-0.7362908649)
    assert result.values["objective"] == pytest.approx(29.45163459)
    assert vars(result.constraints[0]) == {
        "name": "mean_retained",
        "binding": False,
        "slack": pytest.approx(4 - kept, rel=1e-4),
        "price": 0,
    }


def test_a_slack_cvar_has_its_true_slack(pose):
    # Under min(y, 10·ln 5) the insured keeps the excess, whose worst tenth has the mean 10(1 + ln 2).
    slack = pose(mean_retained=2, retained_cvar=(0.9, 30)).solve().constraints[1].slack
    assert slack == pytest.approx(30 - 10 * (1 + math.log(2)), rel=1e-4)


@pytest.mark.parametrize("kind", ["cover", "max_retained", "premium", "retained_variance"])
def test_a_huge_limit_is_as_good_as_none(pose, kind):
    result = pose(mean_retained=2, **{kind: 1e15}).solve()
    assert (result.values["objective"], result.constraints[1].price) == (pytest.approx(23.90562088), 0)


def test_rows_that_bind_only_because_others_do_are_free(pose):
    assert pose(mean_retained=2, max_retained=8, no_sabotage=True).solve().constraints[2].price == 0
    # Above the atom at 5 only the loss of 20 gains: 0.2 · (0.5 − 2 · 0.02 · 5) a unit.
    law = Discrete(values=[1, 5, 20], weights=[0.5, 0.3, 0.2])
    assert pose("utility", law, cover=5).solve().constraints[0].price == pytest.approx(0.06, rel=1e-3)


def test_a_zero_budget_buys_nothing_and_has_a_price(pose):
    result = pose("utility", premium=0).solve()
    assert (result.values["objective"], result.constraints[0].price) == (
        0,
        pytest.approx(0.5 / 1.5, rel=1e-3),
    )


def test_a_retained_loss_that_cannot_vary_is_the_smallest_loss(pose):
    result = pose("variance", Discrete(values=[2, 5, 20]), retained_variance=0).solve()
    assert result.curve["indemnity"] == pytest.approx([0, 3, 18], abs=1e-5)


@pytest.mark.parametrize(
    ("objective", "limits", "value"),
    [
        ("variance", {"max_retained": 200}, 200 * math.exp(-20)),
        ("variation", {"mean_retained": 9.999}, 2.00006667e-3),
    ],
)
def test_a_tiny_objective_keeps_its_digits(pose, objective, limits, value):
    assert pose(objective, **limits).solve().values["objective"] == pytest.approx(value, rel=1e-6, abs=0)


def test_limits_hold_at_losses_far_beyond_the_grid(pose):
    result = pose(keys={"losses": [1e4]}, mean_retained=2, max_retained=2000).solve()
    assert result.curve["indemnity"] == [pytest.approx(8000)]


@pytest.mark.parametrize(
    ("limits", "clash", "nearest"),
    [
        ({"mean_retained": -1}, ["mean_retained"], {"mean_retained": 0}),
        ({"max_retained": -1e-12, "premium": 20}, ["max_retained"], {"max_retained": 0}),
        (
            {"no_sabotage": True, "mean_retained": 2, "premium": 50, "cover": 10},
            ["mean_retained", "cover"],
            {"mean_retained": 10 / math.e, "cover": 10 * math.log(5)},
        ),
        (
            {"max_retained": 8, "premium": 6},
            ["max_retained", "premium"],
            {"max_retained": 10 * math.log(2.5), "premium": 15 * math.exp(-0.8)},
        ),
        ({"max_retained": 8, "cover": 1000}, ["max_retained", "cover"], {}),
        (
            {"claims": Uniform(low=0, high=20), "max_retained": 8, "cover": 10},
            ["max_retained", "cover"],
            {"max_retained": 10, "cover": 12},
        ),
    ],
)
def test_infeasibility_names_the_clash_and_values_that_work(pose, limits, clash, nearest):
    result = pose(**limits).solve()
    assert result.status == "infeasible"
    assert re.findall(r"'(\w+)'", result.message.split(". ")[0]) == clash
    offered = {
        name: float(value) for name, value in re.findall(r"'(\w+)' at most ([\d.]*\d)", result.message)
    }
    assert offered == pytest.approx(nearest, rel=2e-4)
    for name, value in offered.items():
        assert pose(**limits | {name: value}).solve().status == "optimal"


@pytest.mark.parametrize(
    ("shape", "limits"),
    [
        (1.5, {"max_retained": 8}),
        (2, {"mean_retained": 0}),
        (1.5, {"retained_variance": 50}),
        (0.9, {"mean_retained": 2}),
        (1, {"retained_cvar": (0.9, 50)}),
    ],
)
def test_no_finite_optimum_is_refused(pose, shape, limits):
    with pytest.raises(InputError, match=r"claims\.shape: .*infinite"):
        pose(claims=Lomax(shape=shape, scale=5), **limits)


class FlatFee(Portfolio):
    def premium_for(self, mean_claim):
        return super().premium_for(mean_claim) + 1


def test_utility_needs_no_finite_mean(pose):
    # With S(y) = 1/(1 + y) and k = 12.5: E I = ln 13.5, and E I² = 2(12.5 − ln 13.5).
    result = pose("utility", Lomax(shape=1, scale=1)).solve()
    assert result.values["objective"] == pytest.approx(0.5 * math.log(13.5) - 0.04 * (12.5 - math.log(13.5)))


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"portfolio": {"premium": 12}}, "portfolio.premium"),
        ({"portfolio": {"loading": 0}}, "portfolio.loading"),
        ({"portfolio": {"loading": 0.5, "interest": 0.03}}, "portfolio.interest"),
        ({"objective": "utility"}, "variance_weight"),
        ({"objective": "ruin"}, "objective"),
        ({"losses": [1, -1]}, "losses"),
        *(
            ({"portfolio": {"loading": 0.5, key: 0.1}}, f"portfolio.{key}")
            for key in ("interest", "expenses", "fixed_costs", "volatility", "frequency_cv")
        ),
        ({"portfolio": FlatFee(loading=0.5)}, "portfolio"),
        ({"solve": {"method": "march"}}, "solve.method"),
        ({"objective": "variance", "solve": {"method": "dinkelbach"}}, "solve.method"),
        ({"solve": {"cells": 10**7}}, "solve.cells"),
        ({"constraints": [{"kind": "retained_cvar", "level": 95, "at_most": 1}]}, "constraints.0.level"),
        ({"constraints": [{"kind": "retained_cvar", "level": 1, "at_most": 1}]}, "constraints.0.level"),
        ({"constraints": [{"kind": "slope", "at_most": 1}]}, "constraints.0.kind"),
    ],
)
def test_bad_input_names_its_key(pose, keys, key):
    with pytest.raises(InputError) as caught:
        pose(keys=keys)
    assert caught.value.key == key


def test_a_solver_that_does_not_fit_is_refused_with_those_that_do(pose):
    with pytest.raises(InputError, match="These fit: clarabel, scs, osqp, highs"):
        pose(max_retained=8).solve(solver="ipopt")
    with pytest.raises(InputError, match=r"These fit: clarabel, scs\."):
        pose("variance", retained_variance=25).solve(solver="osqp")
    with pytest.raises(InputError, match=r"These fit: clarabel, scs\."):
        pose(max_retained=8).solve(solver="highs", method="convex")
    with pytest.raises(InputError, match="rejects the option colour"):
        pose(max_retained=8).solve(options={"colour": 1})


def test_tolerance_cells_and_time_limit(pose):
    problem = pose(mean_retained=2)
    exact = 40 * (1 - math.log(5) / 4)
    tight = problem.solve(tolerance=1e-8)
    assert abs(tight.values["objective"] - exact) <= tight.error <= 1e-8 * exact and not tight.warnings
    coarse = problem.solve(cells=10)
    assert coarse.solver.variables <= 22 and "above the tolerance" in coarse.warnings[0]
    assert 1e-6 < abs(coarse.values["objective"] - exact) <= coarse.error
    assert problem.solve(time_limit=1e-6).status == problem.solve(options={"max_iter": 2}).status == "limit"


class Misleading(Clarabel):
    """Calls a wrong point optimal, or a feasible program infeasible."""

    name, cvxpy_name, package = "misleading", "CLARABEL", "clarabel"

    def __init__(self, share):
        self.share = share

    def solve(self, problem, **settings):
        run = super().solve(problem, **settings)
        for variable in problem.variables():
            variable.save_value(None if self.share is None else variable.value * self.share)
        return Run("infeasible") if self.share is None else run


@pytest.mark.parametrize(("share", "status"), [(0.99, "inaccurate"), (1.01, "inaccurate"), (None, "failed")])
def test_a_solvers_word_is_not_taken(pose, monkeypatch, share, status):
    monkeypatch.setitem(registry.SOLVERS, "misleading", Misleading(share))
    program = pose("variance", mean_retained=2).build(cells=50)
    program.add(program.indemnity <= 100)  # so that no closed form gives it away
    result = program.solve(solver="misleading")
    assert (result.status, "misleading" in result.message) == (status, True)


def test_posing_a_problem_imports_no_solver():
    code = "import sys, ruinopt.models.risk_bearing.problem; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
