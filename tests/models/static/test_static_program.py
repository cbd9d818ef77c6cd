"""Choosing a solver, and judging its point, on the shipped prevention and premium scenarios."""

from typing import ClassVar

import pyomo.core as pyo
import pytest
from pytest import approx

from ruinopt.inputs.scenario import load
from ruinopt.models import constraint
from ruinopt.models.errors import InputError
from ruinopt.solvers.base import Run
from ruinopt.solvers.ipopt import Ipopt
from ruinopt.solvers.nonlinear import NonlinearSolver, Point
from ruinopt.solvers.registry import SOLVERS

ANSWERS = {"prevention": ("spend", 1.952651453), "premium": ("premium", 2458.0626808)}  # by the closed forms


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("settings", [{"start": "cold"}, {"method": "conic"}])
def test_other_routes_reach_the_answer(name, settings):
    result = load(name).solve(**settings)
    key, expected = ANSWERS[name]
    assert (result.values[key], result.method) == (approx(expected), settings.get("method", "nlp"))
    assert result.solver.iterations > 2


@pytest.mark.parametrize("name", ANSWERS)
def test_without_ipopt_the_fallback_is_announced(name, monkeypatch):
    monkeypatch.setattr(Ipopt, "version", lambda self: None)
    result = load(name).solve()
    assert (result.status, result.solver.name) == ("optimal", "slsqp")
    assert "ipopt is not installed" in result.warnings[0]
    with pytest.raises(InputError, match="not installed"):
        load(name).solve(solver="ipopt")


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("miss", [0.01, 60])
def test_a_wrong_point_is_never_called_optimal(name, miss, monkeypatch):
    class Boaster(NonlinearSolver):
        name = "boaster"

        def version(self):
            return "1"

        def solve(self, program, **_):
            return Point(Run("optimal"), (program.start + miss).clip(program.lower, program.upper))

    monkeypatch.setitem(SOLVERS, "boaster", Boaster())
    assert load(name).solve(solver="boaster").status == "inaccurate"


@pytest.mark.parametrize("name", ANSWERS)
def test_limits_are_reported(name):
    assert load(name).solve(start="cold", options={"max_iter": 1}).status == "limit"
    assert load(name).solve(time_limit=1e-9).status == "limit"


def test_a_conic_solver_never_drops_a_users_change():
    program = load("prevention").build()
    assert program.solve(solver="clarabel").answered
    program.model.spend.setub(1)
    with pytest.raises(InputError, match="has been extended"):
        program.solve(solver="clarabel")
    assert program.solve().values["spend"] == 1


def test_a_users_term_in_the_objective():
    program = load("prevention", {"objective": "expected_surplus", "horizon": 1}).build()
    program.model.objective.expr += 0.25 * program.model.spend  # now 2.5·exp(−p) = 1.25
    assert program.solve().values["spend"] == approx(0.69314718)


def test_rows_that_clash_are_named():
    program = load("premium").build()
    model = program.model
    model.harmless = pyo.Constraint(expr=model.premium <= 9000)
    model.dear = pyo.Constraint(expr=model.premium >= 2000)
    model.popular = pyo.Constraint(expr=model.share >= 0.5)
    result = program.solve()
    assert result.status == "infeasible"
    assert "'dear' and 'popular' together" in result.message


def test_a_users_constraint_class(monkeypatch):
    monkeypatch.setattr(constraint, "_KINDS", dict(constraint._KINDS))

    class Selection(constraint.Constraint):
        problem: ClassVar[str] = "premium"
        kind: ClassVar[str] = "selection"
        at_most: float

        def rows(self, program):
            yield program.model.average_frequency <= self.at_most

    result = load("premium", {"constraints": [{"kind": "selection", "at_most": 1}]}).solve()
    assert (result.values["average_frequency"], result.closed_form) == (approx(1), None)
