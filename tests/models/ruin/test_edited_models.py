"""Whatever is written on a built model is obeyed, or refused by name. Values are the project's references."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest

import ruinopt as ro

FREE = 0.2666  # ψ(2) with no edit, on these cells


def built(cells=16, **keys):
    program = ro.load("quota-share", {"objective_surplus": 2, "surplus": 2, **keys}).build(cells=cells)
    return program, program.model


def ruin_of(program):
    result = program.solve()
    assert result.answered, result.message
    return result.curve["ruin"][0]


def set_binary(program, model):
    model.quota_share[3].domain = pyo.Binary


def assign_expression(program, model):
    model.ceded_premium[3] = 2 * model.quota_share[3]


def replace_model(program, model):
    program.model = model.clone()


def replace_component(program, model):
    model.del_component("profit")
    model.profit = pyo.Var(model.cells)


def add_sos(program, model):
    model.either = pyo.SOSConstraint(var=model.quota_share, sos=1)


def branch(program, model):
    model.cases = pyo.Constraint(
        expr=pyo.Expr_if(model.quota_share[1] >= 0.5, 1, model.quota_share[2]) <= 0.9
    )


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (set_binary, "quota_share"),
        (assign_expression, "ceded_premium"),
        (replace_model, "model"),
        (replace_component, "profit"),
        (add_sos, "either"),
        (branch, "cases"),
        (lambda _, model: model.equations.deactivate(), "equations"),
        (lambda _, model: model.objective.deactivate(), "objective"),
        (lambda _, model: model.quota_share.setub(2), "quota_share"),
        (lambda _, model: model.quota_share[0].fix(1.5, skip_validation=True), "quota_share"),
    ],
)
def test_what_cannot_be_obeyed_is_refused_by_name(edit, named):
    program, model = built(cells=8)
    edit(program, model)
    with pytest.raises(ro.InputError, match=named):
        program.solve()


@pytest.mark.parametrize("edit", [lambda share: share.fix(0.6), lambda share: share.unfix()])
def test_a_held_level_cannot_be_changed_on_the_model(edit):
    program, model = built(**{"quota_share.retained": 0.9})
    edit(model.quota_share)
    with pytest.raises(ro.InputError, match=r"held at 0\.9"):
        program.solve()


def test_a_fixed_output_is_a_constraint():
    program, model = built()
    model.ceded_premium.fix(0.1)
    result = program.solve()
    assert (result.status, result.curve["ruin"][0]) == ("optimal", pytest.approx(0.3350, abs=1e-4))
    assert result.policy["quota_share"] == pytest.approx([1 - 0.1 / 1.7] * 16)
    assert all(var.fixed and var.value == 0.1 for var in model.ceded_premium.values())


def test_bounds_on_a_users_variable_are_obeyed_on_each_solve():
    program, model = built()
    model.floor = pyo.Var(bounds=(0.3, 1))
    program.add([share >= model.floor for share in model.quota_share.values()], "above")
    assert ruin_of(program) == pytest.approx(FREE, abs=2e-4)
    model.floor.setlb(0.8)
    assert ruin_of(program) == pytest.approx(0.3083, abs=2e-4)


def test_a_users_variable_is_solved_for_when_every_level_is_held():
    program, model = built(**{"quota_share.retained": 0.9})
    model.spare = pyo.Var()
    program.add(model.spare + model.ceded_premium[0] <= 1, "budget")
    model.objective.expr -= model.spare
    assert program.solve().status == "evaluated"
    assert model.spare.value == pytest.approx(1 - 0.17, abs=1e-6)


def test_abs_gives_what_two_linear_rows_give():
    def limited(row):
        program, model = built()
        shares = list(model.quota_share.values())
        program.add([row(after - before) for before, after in zip(shares, shares[1:], strict=False)], "steps")  # noqa: RUF007
        result = program.solve()
        return result.curve["ruin"][0], result.constraints[0].price

    linear = limited(lambda step: (-0.05, step, 0.05))
    assert limited(lambda step: abs(step) <= 0.05) == pytest.approx(linear, rel=1e-3)
    assert limited(lambda step: (-np.tanh(0.05), pyo.tanh(step), np.tanh(0.05)))[0] == pytest.approx(
        linear[0], abs=1e-5
    )
    assert linear[0] > FREE + 1e-3


@pytest.mark.parametrize("linking", [False, True])
def test_a_dual_suffix_gets_the_derivative_in_each_limit(linking):
    def solved(limit):
        program, model = built()
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        other = model.quota_share[10] if linking else 1
        model.floor = pyo.Constraint(expr=model.quota_share[9] + other >= limit + (0.8 if linking else 1))
        model.idle = pyo.Constraint(expr=model.quota_share[1] + model.quota_share[2] <= 5)
        return ruin_of(program), model.dual[model.floor], model.dual[model.idle]

    (before, dual, idle), (after, later, _) = solved(0.8), solved(0.82)
    assert (dual + later) / 2 == pytest.approx((after - before) / 0.02, rel=0.15)  # on 16 cells
    assert idle == pytest.approx(0, abs=1e-9)


def test_two_constraints_with_one_doc_are_both_reported():
    program, model = built()
    model.low = pyo.Constraint(model.cells, rule=lambda m, cell: m.quota_share[cell] >= 0.8, doc="house rule")
    model.high = pyo.Constraint(model.cells, rule=lambda m, cell: m.quota_share[cell] <= 2, doc="house rule")
    assert [each.binding for each in program.solve().constraints] == [True, False]


def test_an_objective_of_the_users_own_is_the_one_optimised():
    program, model = built()
    model.objective.deactivate()
    model.mine = pyo.Objective(expr=sum((share - 0.7) ** 2 for share in model.quota_share.values()))
    assert program.solve().policy["quota_share"] == pytest.approx([0.7] * 16, abs=1e-4)


def test_bounds_that_cross_are_infeasible():
    program, model = built(cells=8)
    model.quota_share[2].bounds = (0.9, 0.5)
    assert program.solve().status == "infeasible"


class Idle(ro.NonlinearSolver):
    name = "idle-on-ruin"

    def version(self):
        return "1"

    def solve(self, program, *, options=None, seconds=None):
        return ro.Point(ro.Run("optimal"), program.start)


def test_a_solver_that_returns_its_start_is_caught(monkeypatch):
    monkeypatch.setattr("ruinopt.solvers.registry.SOLVERS", {"idle-on-ruin": Idle()})
    result = ro.load("profit-under-cap").solve(solver="idle-on-ruin", cells=40)
    assert result.status == "inaccurate"
    result = ro.load("profit-under-cap").build(cells=40).solve(solver="idle-on-ruin")
    assert result.status == "inaccurate"
    assert result.solver.stationarity > 0.05


def test_advice_on_a_cap_counts_the_other_constraints():
    def capped(at_most):
        return ro.load("profit-under-cap", {"constraints.0.at_most": at_most}).solve(cells=100)

    advised = float(re.search(r"at_most = ([\d.]+\d)", capped(0.001).message)[1])
    assert advised == pytest.approx(0.005238, abs=2e-6)
    assert capped(advised).answered


def test_advice_moves_the_limit_that_is_in_the_way():
    class Earnings(ro.Constraint):
        problem, kind = "ruin", "earnings"
        at_least: float
        at_most: float

        def rows(self, program):
            return [(self.at_least, profit, self.at_most) for profit in program.model.profit.values()]

    result = ro.load("quota-share", {"constraints": [Earnings(at_least=0.6, at_most=2)]}).solve(cells=16)
    assert result.status == "infeasible"
    # With no cover the profit is the loading, 0.5.
    assert result.message.endswith("'earnings' would hold with at_least = 0.4999.")
