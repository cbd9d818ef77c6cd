"""Whatever is written on a built program is obeyed or refused by name, and each answer is proved best."""

import math
import re

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints import SOC, NonNeg, Zero

from ruinopt.inputs.scenario import load
from ruinopt.models.errors import InputError
from ruinopt.models.laws import Discrete, Exponential, Uniform
from ruinopt.solvers import registry
from ruinopt.solvers.base import Run
from ruinopt.solvers.convex import Clarabel
from ruinopt.solvers.duality import lower_bound


@pytest.fixture
def uniform(pose):
    """The least E I² with E I ≥ 5, on (0, 20). Under I ≤ y/2 that is I = y/2, and E I² = 100/3."""
    return pose("variance", Uniform(low=0, high=20), mean_retained=5).build(cells=40)


@pytest.fixture
def three(pose):
    """Three losses and no grid error, so that plain CVXPY can check the answer."""
    return pose("variance", Discrete(values=[2, 5, 20], weights=[0.5, 0.3, 0.2]), mean_retained=3).build()


def objective(program):
    result = program.solve()
    assert result.status == "optimal"
    return result.values["objective"]


def test_log1p_is_not_taken_for_log():
    found = []
    for logarithm in (cp.log1p, lambda amount: cp.log(1 + amount)):
        program = load("risk-bearing-cvar").build(cells=40)
        program.objective += cp.Minimize(-100 * program.mean(logarithm(program.indemnity)))
        found.append(objective(program))
    assert found == pytest.approx([program.model.solve(solver="CLARABEL")] * 2, rel=1e-6)
    assert found[0] == pytest.approx(-107.85, abs=0.01)


@pytest.mark.parametrize(
    "term",
    [
        lambda p: -30 * p.mean(cp.log1p(p.indemnity)),
        lambda p: -9 * p.mean(cp.sqrt(p.indemnity)),
        lambda p: 9 * p.mean(cp.huber(p.retained, 2)),
        lambda p: p.mean(cp.exp(p.retained / 3)),
        lambda p: 9 * cp.log_sum_exp(p.retained),
        lambda p: -9 * p.mean(cp.entr(p.retained)),
        lambda p: 9 * cp.sum_largest(p.retained, 2),
        lambda p: 9 * cp.pnorm(p.retained, 3),
        lambda p: -9 * cp.geo_mean(p.indemnity),
        lambda p: 90 * cp.inv_pos(p.mean_retained),
        lambda p: cp.quad_form(p.retained, np.eye(3) + 0.1),
        lambda p: 9 * cp.lambda_max(cp.diag(p.retained)),
    ],
)
def test_scaling_keeps_the_meaning_of_each_atom(three, term):
    three.objective += cp.Minimize(term(three))
    assert objective(three) == pytest.approx(three.model.solve(solver="CLARABEL"), rel=1e-6)


def test_bounds_assigned_to_the_indemnity_are_obeyed_and_priced(uniform):
    free = objective(uniform)
    uniform.indemnity.bounds = [0 * uniform.loss, 0.5 * uniform.loss]
    result = uniform.solve()
    assert result.values["objective"] == pytest.approx(100 / 3, rel=1e-6)
    assert (result.constraints[1].name, result.closed_form) == ("indemnity.bounds", None)
    uniform.indemnity.bounds = [None, 1]
    assert "'mean_retained' and 'indemnity.bounds' together" in uniform.solve().message
    uniform.indemnity.bounds = None
    assert objective(uniform) == pytest.approx(free)


def test_a_users_variable_keeps_its_sign_and_its_latest_bounds(uniform):
    share, spare = cp.Variable(name="share", bounds=[0, 1]), cp.Variable(nonpos=True)
    uniform.add(uniform.indemnity == share * uniform.loss + spare * uniform.loss)
    assert objective(uniform) == pytest.approx(100 / 3, rel=1e-6)
    uniform.add(spare >= 0)
    share.bounds = [0.75, 1]
    assert (objective(uniform), share.value) == pytest.approx((75, 0.75), rel=1e-6)
    share.bounds = [0, 0.25]
    assert "'share.bounds'" in uniform.solve().message


def test_a_parameter_is_read_at_each_solve(uniform):
    share = cp.Parameter(name="share")
    uniform.add(uniform.indemnity >= share * uniform.loss, name="floor")
    with pytest.raises(InputError, match=r"floor: .*parameter share"):
        uniform.solve()
    for share.value in (0.6, 0.9):
        assert objective(uniform) == pytest.approx(share.value**2 * 400 / 3, rel=1e-6)


def test_an_edit_in_place_is_obeyed(uniform):
    uniform.constraints[2].args[1] = cp.Constant(0)
    result = uniform.solve()
    assert (result.values["objective"], result.closed_form) == (pytest.approx(400 / 3), None)
    uniform.objective.args[0] = uniform.premium
    assert objective(uniform) == pytest.approx(15)


def test_the_bounds_of_an_indemnity_may_go_only_where_the_optimum_keeps_to_them(uniform):
    floor, ceiling = uniform.constraints[:2]
    del uniform.constraints[0]
    cap = 20 - 200**0.5  # I = min(y, cap) has the mean 5
    assert objective(uniform) == pytest.approx(cap**2 - cap**3 / 30, rel=1e-3)
    uniform.constraints[0] = floor  # with no ceiling, the insurer would pay 5 of every loss
    with pytest.raises(InputError, match="Put it back"):
        uniform.solve()
    ceiling.args[1] = cp.Constant(2 * uniform.loss)
    uniform.constraints.append(ceiling)
    with pytest.raises(InputError, match="Put it back"):
        uniform.solve()


class Softer(cp.abs):
    pass


REFUSED = {
    "n: is integer": lambda p: p.add(p.indemnity <= cp.Variable(name="n", integer=True)),
    "b: is boolean": lambda p: p.add(p.indemnity <= 9 * cp.Variable(name="b", boolean=True)),
    "z: is complex": lambda p: p.add(p.indemnity <= cp.abs(cp.Variable(name="z", complex=True))),
    "indemnity: is integer": lambda p: p.indemnity.attributes.update(integer=True),
    "indemnity: is nonpos": lambda p: p.indemnity.attributes.update(nonpos=True),
    "indemnity.boolean": lambda p: setattr(p.indemnity, "boolean", True),
    "indemnity.bounds: must be assigned": lambda p: p.indemnity.attributes.update(bounds=[0, 1]),
    "indemnity.bounds: must be \\[": lambda p: setattr(p.indemnity, "bounds", [0, [1, 2]]),
    "is a FiniteSet": lambda p: p.add(cp.FiniteSet(p.indemnity, [0, 5])),
    "is a ExpCone": lambda p: p.constraints.append(cp.ExpCone(p.premium, 1, 2)),
    "is a PSD": lambda p: p.add(cp.diag(p.indemnity) >> 0),
    "uses Softer": lambda p: p.add(Softer(p.indemnity) <= 5),
    "uses ceil": lambda p: p.add(cp.ceil(p.premium) <= 5),
    "uses indicator": lambda p: setattr(p, "objective", cp.transforms.indicator([p.premium <= 9])),
    "divides by zero": lambda p: p.add(p.premium / 0 <= 1),
    "not convex.*product": lambda p: p.add(p.premium * cp.Variable(nonneg=True) <= 5),
    "not convex.*product of": lambda p: p.add(p.premium * cp.Variable() >= 5),
    "not convex": lambda p: p.add(cp.abs(p.premium - 8) >= 1),
    "problem: cannot be replaced": lambda p: setattr(p, "problem", p.problem.replace(objective="variation")),
    "model: must be a cvxpy.Problem": lambda p: setattr(p, "model", p.objective),
    "model: never mentions": lambda p: setattr(p, "model", cp.Problem(cp.Minimize(cp.Variable() ** 2))),
    "constraints: must be a list": lambda p: setattr(p, "constraints", p.premium <= 9),
    "name: must be text": lambda p: p.add(p.premium <= 9, p.premium >= 8),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_not_supported_is_refused_by_name(uniform, words):
    with pytest.raises(InputError, match=words):
        REFUSED[words](uniform)
        uniform.solve()


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        (lambda p, y: cp.sqrt(p.variance(p.retained)) <= 2, lambda p, y: p.variance(p.retained) <= 4),
        (
            lambda p, y: p.second_moment - p.mean_indemnity**2 <= 3 * p.premium - 12,
            lambda p, y: p.variance(p.indemnity) <= 3 * p.premium - 12,
        ),
        (lambda p, y: p.mean_retained * p.mean_retained <= 4, lambda p, y: p.mean_retained <= 2),
        (lambda p, y: cp.sqrt(p.mean_retained) <= 1.5, lambda p, y: p.mean_retained <= 2.25),
        (lambda p, y: cp.abs(p.premium) >= 7, lambda p, y: p.premium >= 7),
        (lambda p, y: p.premium * y >= 14, lambda p, y: p.premium >= 7),
        (lambda p, y: cp.sqrt(p.premium * y) >= 4, lambda p, y: p.premium >= 8),
        (lambda p, y: 14 / p.premium <= y, lambda p, y: p.premium >= 7),
        (
            lambda p, y: p.indemnity @ p.retained >= 100,
            lambda p, y: p.loss @ p.indemnity - 100 >= cp.sum_squares(p.indemnity),
        ),
    ],
)
def test_a_convex_rule_is_solved_though_cvxpy_cannot_see_that_it_is(pose, written, plain):
    found = []
    for rule in (written, plain):
        program = pose("variance", Discrete(values=[2, 5, 20], weights=[5, 3, 2]), mean_retained=3.8).build()
        free = objective(program)
        program.add(rule(program, cp.Variable(bounds=[0, 2])))
        found.append(objective(program))
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    assert found[0] > 1.01 * free


def test_a_product_has_the_price_of_its_own_limit(three):
    limit = cp.Parameter(value=14)
    row = three.premium * cp.Variable(bounds=[0, 2]) >= limit
    three.add(row)
    result = three.solve()
    limit.value, dual = 13.999, row.dual_value
    gain = (result.values["objective"] - objective(three)) / 0.001
    assert (result.constraints[1].price, dual) == pytest.approx((gain, gain), rel=2e-3)


@pytest.mark.parametrize("goal", ["variance", "variation", "utility"])
@pytest.mark.parametrize(
    "write",
    [
        lambda p: p.retained <= 6,
        lambda p: p.premium == 7,
        lambda p: NonNeg(p.premium - 7),
        lambda p: Zero(7 - p.premium),
        lambda p: SOC(cp.Constant(5), p.retained),
    ],
)
def test_dual_values_are_those_of_plain_cvxpy(pose, goal, write):
    program = pose(goal, Discrete(values=[2, 5, 20], weights=[5, 3, 2]), mean_retained=3, theta=0.1).build()
    program.add(row := write(program))
    objective(program)
    ours = [np.ravel(dual.value) for dual in row.dual_variables]
    program.model.solve(solver="CLARABEL")
    assert np.abs(ours[0]).max() > 0.01
    for mine, dual in zip(ours, row.dual_variables, strict=True):
        assert mine == pytest.approx(np.ravel(dual.value), rel=2e-3, abs=1e-4)


def test_no_stale_values_outlive_an_infeasible_solve(three):
    three.add(row := three.premium >= 7)
    objective(three)
    three.add(three.premium <= 6)
    assert (three.solve().status, row.dual_value, three.indemnity.value) == ("infeasible", None, None)


def test_the_domain_of_the_objective_can_clash(three):
    three.objective = -cp.log(three.mean_retained - 4)
    assert "'mean_retained' and the domain of the objective together" in three.solve().message


def test_dropping_is_advised_only_where_it_is_enough(pose):
    assert pose(max_retained=8, cover=1000).solve().message.endswith("Drop one of them.")
    message = pose(max_retained=8, cover=1000, premium=6).solve().message
    assert re.search(r"Drop 'max_retained'\.$", message)


class Lazy(Clarabel):
    """Calls optimal a point halfway between the best and one that is merely feasible."""

    name, cvxpy_name, package = "lazy", "CLARABEL", "clarabel"

    def __init__(self, duals):
        self.duals = duals

    def solve(self, problem, **settings):
        super().solve(problem, **settings)
        best = {variable: variable.value for variable in problem.variables()}
        duals = [row.dual_value for row in problem.constraints]
        super().solve(cp.Problem(cp.Minimize(0), problem.constraints))
        for variable, value in best.items():
            variable.save_value(value if variable.value is None else (variable.value + value) / 2)
        for row, dual in zip(problem.constraints, duals, strict=True):
            row.dual_variables[0].save_value(dual if self.duals else None)
        return Run("optimal")


@pytest.mark.parametrize("duals", [True, False])
@pytest.mark.parametrize(
    "case", ["linear row", "cvar", "own objective", "own variable", "dinkelbach", "utility"]
)
def test_a_feasible_point_that_is_not_the_best_is_inaccurate(pose, monkeypatch, case, duals):
    monkeypatch.setitem(registry.SOLVERS, "lazy", Lazy(duals))
    goal = {"dinkelbach": "variation", "utility": "utility"}.get(case, "variance")
    method = "dinkelbach" if case == "dinkelbach" else None
    program = pose(goal, Uniform(low=0, high=20), mean_retained=5).build(cells=10, method=method)
    program.add(program.indemnity <= 100)  # so that no closed form gives it away
    if case == "own objective":
        program.objective = program.variance(program.retained) + program.premium
    elif case == "own variable":
        program.add(program.retained <= cp.Variable(bounds=[0, 9]))
    elif case != "linear row":
        program.add(program.cvar(program.retained, 0.8) <= 8)
    best, lazy = program.solve(), program.solve(solver="lazy")
    assert (best.status, lazy.status, "short of the optimum" in lazy.message) == (
        "optimal",
        "inaccurate",
        True,
    )
    assert best.solver.stationarity < 1e-6 < 1e-4 < lazy.solver.stationarity
    assert lazy.solver.gain < best.solver.gain


def test_a_false_claim_of_unboundedness_is_a_failure(three, monkeypatch):
    monkeypatch.setitem(registry.SOLVERS, "lazy", solver := Lazy(duals=False))
    monkeypatch.setattr(solver, "solve", lambda problem, **settings: Run("unbounded"))
    three.objective += cp.Minimize(cp.Variable(nonneg=True))
    assert three.solve(solver="lazy").status == "failed"


def test_the_solvers_gain_is_from_full_cover(pose):
    # Full cover has E I² = 200. The best contract is min(y, 10·ln 5), with E I² = 200·(0.8 − 0.2·ln 5).
    facts = pose("variance", Exponential(mean=10), mean_retained=2).solve().solver
    assert (facts.start, facts.gain) == ("cold", pytest.approx(40 * (1 + math.log(5)), rel=1e-5))
    assert 0 <= facts.stationarity < 1e-8


def test_the_dual_bound_in_each_kind_of_cone():
    x, y = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    for cost, rows, least in (
        (cp.sum_squares(x - 1) + 3, [x <= 0], 5),
        (cp.norm(x), [cp.sum(x) == 2], math.sqrt(2)),
        (cp.sum(cp.exp(x)), [cp.sum(x) >= 2], 2 * math.e),
        (-x[0], [cp.PowCone3D(cp.Constant(16), cp.Constant(1), x[0], 0.25)], -2),
        (cp.lambda_max(y), [y[0, 1] == 1, cp.trace(y) == 2], 2),
        (x[0], [x >= 1, x <= 0], math.inf),
        (x[0], [x <= 0], -math.inf),
    ):
        problem = cp.Problem(cp.Minimize(cost), rows)
        assert least >= lower_bound(problem, {}) == pytest.approx(least, rel=1e-6)
        assert not lower_bound(problem, {"max_iter": 1}) > least
