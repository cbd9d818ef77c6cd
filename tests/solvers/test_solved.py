"""Our own measure of optimality, and the duals and prices of rows."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ruinopt
from ruinopt.models.pricing import prices
from ruinopt.solvers.base import Run
from ruinopt.solvers.bridge import Bridge, solve_model
from ruinopt.solvers.nonlinear import Point
from ruinopt.solvers.registry import SOLVERS, fitting

every_solver = pytest.mark.parametrize(
    "solver", [SOLVERS[n] for n in fitting(["nonlinear"]) if n != "trust-constr"], ids=lambda s: s.name
)


def disc(sense=pyo.maximize):
    """The best of x + y on x² + y² ≤ r is √(2r), whose derivative at r = 2 is 1/2."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    model.goal = pyo.Objective(expr=-int(sense) * (model.x + model.y), sense=sense)
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 2)
    return model


def test_a_solver_that_returns_its_start_is_caught():
    # At (½, ½) the tangent row is dx + dy ≤ 3/2, which is all that the objective can gain.
    bridge = Bridge(disc())
    solved = bridge.check(Point(Run("optimal"), bridge.start, np.array([1.0])))
    assert solved.violation == 0
    bridge.check(Point(Run("optimal"), np.ones(2)))  # a later point does not disturb the measure
    assert solved.stationarity == pytest.approx(1.5)


@every_solver
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_an_optimum_is_stationary_and_its_dual_has_pyomos_sign(solver, sense):
    model = disc(sense)
    model.idle = pyo.Constraint(expr=model.x >= -4)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve_model(model, solver).stationarity < 1e-6
    assert model.dual[model.disc] == pytest.approx(-int(sense) * 0.5, rel=1e-6)
    assert model.dual[model.idle] == pytest.approx(0, abs=1e-8)


@every_solver
def test_a_row_has_no_price_for_what_a_bound_holds_too(solver):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(3), bounds=(0, 1), initialize=0.7)
    model.goal = pyo.Objective(expr=3 * x[0] - 5 * x[1] - 7 * x[2])
    model.ranged = pyo.Constraint(range(2), rule=lambda m, i: (0.5, x[i], 1))
    model.curved = pyo.Constraint(expr=x[2] ** 2 <= 1)
    paid = {price.name: price.price for price in prices(model, solve_model(model, solver))}
    assert paid == pytest.approx({"ranged": 3, "curved": 0}, abs=1e-6)


def test_the_multipliers_of_a_run_that_stopped_short_are_not_used():
    model = disc()
    solved = Bridge(model).check(Point(Run("limit"), np.ones(2), np.array([-70.0])))
    assert solved.duals[model.disc] == pytest.approx(0.5)


def test_crossed_bounds_are_a_violation():
    model = disc()
    model.x.bounds = (0.6, 0.4)
    assert solve_model(model, SOLVERS["slsqp"]).violation > 0.1


def test_two_constraints_with_one_doc_are_both_priced():
    model = disc()
    model.disc.doc = "limit"
    model.far = pyo.Constraint(expr=model.x <= 9, doc="limit")
    found = prices(model, solve_model(model, SOLVERS["slsqp"]))
    assert [(price.name, price.binding) for price in found] == [("limit", True), ("limit (far)", False)]


def test_a_range_costs_what_its_binding_side_costs():
    def price(rule):
        program = ruinopt.load("quota-share", {"objective_surplus": 2}).build(cells=64)
        program.model.rule = pyo.Constraint(program.model.cells, rule=rule)
        return program.solve().constraints[0].price

    one_sided = price(lambda m, c: m.quota_share[c] >= 0.5)
    assert price(lambda m, c: (0.5, m.quota_share[c], 1)) == pytest.approx(one_sided, rel=1e-3)
