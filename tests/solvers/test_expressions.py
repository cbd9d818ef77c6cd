"""Functions, maxima and singular starts, each against a value known in closed form."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ruinopt.solvers.base import Run
from ruinopt.solvers.bridge import Bridge, solve_model
from ruinopt.solvers.functions import FUNCTIONS
from ruinopt.solvers.nonlinear import Point, dense_hessian, dense_jacobian
from ruinopt.solvers.registry import SOLVERS, fitting

every_solver = pytest.mark.parametrize(
    "solver", [SOLVERS[n] for n in fitting(["nonlinear"]) if n != "trust-constr"], ids=lambda s: s.name
)


def largest(*parts):
    return MaxExpression(parts)


def smallest(*parts):
    return MinExpression(parts)


def posed(cost, row, start=0.0, bounds=(None, None)):
    model = pyo.ConcreteModel()
    model.x, model.y = (pyo.Var(initialize=start, bounds=bounds) for _ in range(2))
    model.cost = pyo.Objective(expr=cost(model.x, model.y))
    model.row = pyo.Constraint(expr=row(model.x, model.y))
    return model


def from_point(x, y):
    return (x - 3) ** 2 + (y - 1) ** 2


# The cost, the row, the least cost and the row's gain. The first ones are squared distances from (3, 1).
CONVEX = {
    "abs": (from_point, lambda x, y: abs(x - y) <= 1, 0.5, 1),
    "abs in a range": (from_point, lambda x, y: (0, abs(x - y), 1), 0.5, 1),
    "abs at its kink": (from_point, lambda x, y: abs(x) + abs(y) <= 1, 5, 4),
    "abs held at zero": (from_point, lambda x, y: abs(x - y) <= 0, 2, 2),
    "abs of a curve": (from_point, lambda x, y: abs(x**3) <= 8, 1, 1 / 6),
    "abs squared": (from_point, lambda x, y: (abs(x) + abs(y)) ** 2 <= 1, 5, 2),
    "nested": (from_point, lambda x, y: largest(abs(x), abs(y), -5) <= 0.5, 6.5, 6),
    "min": (from_point, lambda x, y: smallest(x, y) >= 4, 10, 8),
    "objective": (lambda x, y: abs(x - 3) + 2 * abs(y - 1), lambda x, y: x + y <= 2, 2, 1),
    "large units": (from_point, lambda x, y: abs(1e9 * (x - y)) <= 1e9, 0.5, 1e-9),
}


@every_solver
@pytest.mark.parametrize("case", CONVEX)
def test_a_maximum_in_a_convex_position_is_solved_and_priced(solver, case):
    cost, row, least, gain = CONVEX[case]
    model = posed(cost, row)
    before = [part.name for part in model.component_objects()]
    solved = solve_model(model, solver)
    assert solved.variables > 2
    assert [solved.objective, pyo.value(model.cost)] == pytest.approx([least, least], rel=1e-6)
    assert solved.gains[model.row] == pytest.approx(gain, rel=1e-4)
    assert max(solved.violation, solved.stationarity) < 1e-5
    assert [part.name for part in model.component_objects()] == before


@every_solver
@pytest.mark.parametrize(
    ("row", "least"),
    [
        (lambda x, y: abs(x - y) >= 4, 2),
        (lambda x, y: abs(x - y) == 4, 2),
        (lambda x, y: largest(x, y) >= 5, 4),
        (lambda x, y: pyo.sqrt(abs(x) - 4) <= 9, 1),
    ],
)
def test_a_maximum_elsewhere_is_solved_locally_from_its_kink(solver, row, least):
    solved = solve_model(posed(from_point, row), solver)
    assert solved.objective == pytest.approx(least, rel=1e-6)
    assert solved.violation < 1e-7


def test_violation_is_that_of_the_row_as_written():
    model = posed(from_point, lambda x, y: abs(x) <= 1, start=-4.0)
    assert Bridge(model).violation() == pytest.approx(3 / 4)
    assert Bridge(model).project()
    assert model.x.value == pytest.approx(-1)


SINGULAR = {
    "root, inside": (lambda x, y: x - pyo.sqrt(x) + y**2, lambda x, y: pyo.sqrt(x) + y <= 1, -0.25),
    "root, at zero": (lambda x, y: x - y, lambda x, y: pyo.sqrt(x) + y <= 1, -1),
    "root, to leave zero": (lambda x, y: -x + y**2, lambda x, y: pyo.sqrt(x) + y**2 <= 1, -1),
    "root of a difference": (from_point, lambda x, y: pyo.sqrt(y - x) <= 5, 2),
    "norm": (from_point, lambda x, y: pyo.sqrt(x**2 + y**2) <= 1, (math.sqrt(10) - 1) ** 2),
    "log": (from_point, lambda x, y: pyo.log(x - 2) + pyo.log(y) >= -1, 0),
    "quotient": (lambda x, y: (x - 1) ** 2 + y**2, lambda x, y: 1 / x**2 <= 4, 0),
}


@every_solver
@pytest.mark.parametrize("case", SINGULAR)
def test_a_start_where_a_function_is_singular(solver, case):
    cost, row, least = SINGULAR[case]
    solved = solve_model(posed(cost, row), solver)
    assert solved.objective == pytest.approx(least, abs=1e-6)
    assert solved.violation < 1e-6
    assert solved.stationarity < 1e-4


@every_solver
def test_a_row_with_a_root_at_zero_has_its_price(solver):
    model = posed(*SINGULAR["root, at zero"][:2])
    assert solve_model(model, solver).gains[model.row] == pytest.approx(1)


@pytest.mark.parametrize(
    ("row", "start"), [(lambda x, y: pyo.sqrt(x) <= 1, 1e-22), (lambda x, y: pyo.exp(x) <= 1, 60.0)]
)
def test_a_steep_start_does_not_excuse_a_broken_row(row, start):
    bridge = Bridge(posed(from_point, row, start))
    at_two = np.full(2, 2 / max(start, 1))
    assert bridge.check(Point(Run("optimal"), at_two)).violation > 0.1


def test_a_root_at_zero_does_not_hide_a_way_down():
    model = posed(lambda x, y: -x + y**2, lambda x, y: pyo.sqrt(x) + y**2 <= 1)
    bridge = Bridge(model)
    assert bridge.check(Point(Run("optimal"), bridge.start)).stationarity > 0.5


@every_solver
def test_variables_without_a_start(solver):
    model = posed(lambda x, y: x + 4 * y, lambda x, y: x * y >= 1, start=None, bounds=(0, None))
    assert solve_model(model, solver).objective == pytest.approx(4, rel=1e-6)


def test_what_no_free_variable_decides_is_a_constant():
    model = posed(from_point, lambda x, y: pyo.Expr_if(y >= 1, x, -x) <= pyo.floor(y))
    model.y.fix(2.5)
    assert solve_model(model, SOLVERS["slsqp"]).objective == pytest.approx(1 + 1.5**2)


@pytest.mark.parametrize("copies", [1, 40], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_agree_with_pyomo_and_derivatives_with_differences(name, copies):
    rng = np.random.default_rng(1)
    model = pyo.ConcreteModel()
    v = model.v = pyo.Var(range(3), initialize=dict(enumerate(rng.uniform(0.3, 0.6, 3))))
    inner = getattr(pyo, name)(v[0] * v[1] + v[2] / (1 + v[0]) + int(name == "acosh"))
    model.cost = pyo.Objective(expr=inner * v[1] ** v[2] + 2 ** v[0] - abs(v[1] - 2) ** 3)
    model.rows = pyo.Constraint(range(copies), rule=lambda m, i: (inner + i) ** 2 * v[i % 3] == 1)
    bridge = Bridge(model)
    x, weights = bridge.start, rng.normal(size=len(bridge.row_lower))
    assert bridge.objective(x) == pytest.approx(pyo.value(model.cost), rel=1e-13)

    def gradient(at):
        return 0.7 * bridge.gradient(at) + weights @ dense_jacobian(bridge, at)

    def value(at):
        return 0.7 * bridge.objective(at) + weights @ bridge.constraints(at)

    steps = 1e-6 * np.eye(3)
    assert gradient(x) == pytest.approx([(value(x + s) - value(x - s)) / 2e-6 for s in steps], rel=1e-6)
    differenced = np.array([(gradient(x + s) - gradient(x - s)) / 2e-6 for s in steps])
    assert dense_hessian(bridge, x, weights, 0.7) == pytest.approx(differenced, rel=1e-5, abs=1e-7)
