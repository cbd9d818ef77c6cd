"""The feasibility phase, on rows whose least violation is known."""

import math

import pyomo.environ as pyo
import pytest

from ruinopt.models.pricing import named_rows
from ruinopt.solvers.base import Run
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.elastic import least_violation, only
from ruinopt.solvers.nonlinear import NonlinearSolver, Point
from ruinopt.solvers.registry import SOLVERS, fitting

every_solver = pytest.mark.parametrize(
    "solver", [SOLVERS[n] for n in fitting(["nonlinear"]) if n != "trust-constr"], ids=lambda s: s.name
)


class Idle(NonlinearSolver):
    name = "idle"

    def version(self):
        return "1"

    def solve(self, program, **_):
        return Point(Run("infeasible"), program.start)


def disc_and_line():
    """On the unit disc, x + y is at most √2."""
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    model.cost = pyo.Objective(expr=x)
    model.disc = pyo.Constraint(expr=x**2 + y**2 <= 1)
    model.near = pyo.Constraint(range(2), rule=lambda m, i: abs(x - y) <= 1 + i)
    model.line = pyo.Constraint(expr=x + y >= 3)
    return model


def state(model):
    return [
        (part.name, part.active) for part in model.component_data_objects((pyo.Constraint, pyo.Objective))
    ]


@every_solver
def test_how_far_one_row_must_give_way(solver):
    model = disc_and_line()
    before = state(model)
    found = least_violation(model, solver, [model.line], sizes=[1])
    assert (found.verdict, found.amount) == ("infeasible", pytest.approx(3 - math.sqrt(2)))
    assert model.x.value == pytest.approx(math.sqrt(0.5), rel=1e-5)
    assert state(model) == before


@every_solver
def test_a_feasible_point_with_room_to_spare(solver):
    model = disc_and_line()
    with only(model, [model.near, model.line]):
        assert least_violation(model, solver, room=0.1).verdict == "feasible"
    assert model.line.slack() > 0.29
    assert model.disc.active


def clashing(model, solver):
    named = named_rows(model)

    def may_hold(names):
        with only(model, [named[name] for name in names]):
            return least_violation(model, solver).verdict != "infeasible"

    return smallest_clash(list(named), may_hold)


@every_solver
def test_the_clash_leaves_out_the_row_that_is_not_to_blame(solver):
    model = disc_and_line()
    assert clashing(model, solver) == ("disc", "line")


@every_solver
def test_neither_a_saddle_nor_one_bad_start_makes_rows_infeasible(solver):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(bounds=(-1, 3), initialize=0)
    model.far = pyo.Constraint(expr=x**2 >= 0.25)
    assert least_violation(model, solver).verdict == "feasible"
    model.far.set_value(x**2 >= 4)
    starts = [lambda: x.set_value(-0.5), lambda: x.set_value(0.5)]
    assert least_violation(model, solver, starts=starts[:1]).verdict == "infeasible"
    assert least_violation(model, solver, starts=starts).verdict == "feasible"


def test_a_failed_run_proves_nothing():
    model = disc_and_line()
    assert least_violation(model, Idle()).verdict == "unknown"
    assert clashing(model, Idle()) == ("disc", "near", "line")
