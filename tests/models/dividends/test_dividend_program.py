"""The linear program: its solvers, its export, and users' edits of it."""

import pickle

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import ruinopt

CELLS = 40


@pytest.fixture
def program(book):
    return book().build(cells=CELLS)


@pytest.mark.parametrize(
    "keys", [{}, {"max_rate": 0.4}, {"cap": (5, 0.12)}, {"injections": {"cost": 1.5}}], ids=str
)
def test_a_cold_solver_finds_what_policy_iteration_does(book, keys):
    problem = book(**keys)
    cold, iterated = (
        problem.solve(cells=CELLS, **how) for how in ({"start": "cold"}, {"method": "policy-iteration"})
    )
    assert cold.curve["dividends"] == pytest.approx(iterated.curve["dividends"], rel=1e-9)
    assert cold.bands == pytest.approx(iterated.bands)
    assert (cold.solver.start, cold.solver.iterations > 10, cold.solver.gain > 0) == ("cold", True, True)


def test_the_solvers_part_and_the_duals(program):
    model = program.model
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    facts = program.solve().solver
    assert (facts.start, facts.source, facts.gain) == ("policy iteration", "highs", 0)
    assert max(facts.stationarity, facts.violation) < 1e-9
    assert sum(dual * row.lb for row, dual in model.dual.items()) == pytest.approx(pyo.value(model.objective))


def test_another_solver_is_checked(program):
    ours, other = program.solve(), program.solve(solver="clarabel")
    assert (other.status, other.solver.name) == ("optimal", "clarabel")
    assert other.curve["dividends"] == pytest.approx(ours.curve["dividends"], rel=1e-6)
    assert program.solve(solver="scs", options={"eps_abs": 0.1, "eps_rel": 0.1}).status == "inaccurate"
    assert program.solve(start="cold", options={"simplex_iteration_limit": 2}).status == "limit"


@pytest.mark.parametrize("extension", ["lp", "mps"])
def test_export(book, tmp_path, extension):
    problem, path = book(cap=(5, 0.12), solve={"cells": CELLS}), tmp_path / f"program.{extension}"
    assert "from a surplus of 5" in ruinopt.export(problem, path)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(problem.solve().curve["dividends"][0], rel=1e-5)


def test_a_floor_is_an_option_to_sell(program):
    before = program.solve().curve["dividends"]
    program.add(program.dividends_at(0) >= 4, "sale")
    result = program.solve()
    assert result.curve["dividends"][0] == pytest.approx(4)
    assert (np.array(result.curve["dividends"]) > before).all()
    assert result.closed_form is None
    assert "edited" in result.warnings[0]
    (price,) = result.constraints
    program.model.sale[1].set_value(program.dividends_at(0) >= 3.9999)
    saved = result.values["objective"] - program.solve().values["objective"]
    assert (price.name, price.binding, price.price) == ("sale", True, pytest.approx(saved / 1e-4, rel=1e-4))


def test_a_users_constraint_class(book):
    class Sale(ruinopt.Constraint):
        problem, kind = "dividends", "sale_in_test"
        price: float

        def rows(self, program):
            return [program.dividends_at(0) >= self.price]

    problem = book(constraints=[Sale(price=4)])
    assert problem.solve(cells=CELLS).curve["dividends"][0] == pytest.approx(4)
    with pytest.raises(ruinopt.InputError, match="linear program"):
        problem.solve(method="policy-iteration")


def test_rows_that_are_switched_off_take_an_action_away(program):
    program.model.wait.deactivate()
    result = program.solve()
    assert result.curve["dividends"][0] == pytest.approx(1.5 / 1.05)  # the income until the first claim
    program.model.del_component("hold")
    assert program.solve().status == "unbounded"


def test_fixing_and_bounding_are_obeyed(program):
    program.model.dividends[0].fix(3)
    assert program.solve().curve["dividends"][0] == pytest.approx(3)
    program.model.dividends[1].setub(1)
    assert program.solve().status == "infeasible"


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (
            lambda m: m.add_component("bent", pyo.Constraint(expr=m.dividends[0] ** 2 >= 9)),
            "'bent' is not linear",
        ),
        (lambda m: m.add_component("whole", pyo.Var(within=pyo.Integers)), "only continuous"),
        (lambda m: m.del_component("dividends"), "model.dividends"),
        (lambda m: m.objective.deactivate(), "0 active objectives"),
    ],
)
def test_edits_that_cannot_be_obeyed_are_refused(program, edit, words):
    edit(program.model)
    with pytest.raises(ruinopt.InputError, match=words):
        program.solve()


def test_the_result_is_stored_drawn_and_reported(book, two_bands, tmp_path):
    result = book(**two_bands, excess_of_loss={"retention": [1, np.inf], "loading": 1}).solve(cells=CELLS)
    titles = [chart.title for chart in pickle.loads(pickle.dumps(result)).charts()]
    assert titles == ["Expected discounted dividends", "Bands", "Excess of loss (shaded: no cover)"]
    assert "Pay nothing between 1.8" in str(result)
    for name in ("result.json", "report.html"):
        ruinopt.save(result, tmp_path / name)
    assert ruinopt.load_result(tmp_path / "result.json").bands == result.bands
    assert "Bands" in (tmp_path / "report.html").read_text(encoding="utf-8")
