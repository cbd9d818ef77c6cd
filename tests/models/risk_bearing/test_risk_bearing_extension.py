"""Users' own rows and terms, in their own units. The values are rows A, D and I of the reference tests."""

import math

import cvxpy as cp
import numpy as np
import pytest

from ruinopt.inputs.scenario import load
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.laws import Exponential, Lomax


class Coinsurance(Constraint):
    problem = "risk-bearing"
    kind = "test_coinsurance"
    share: float

    def rows(self, program):
        return [program.indemnity <= self.share * program.loss]


def cvar_by_hand(program, unit):
    t = cp.Variable()
    return t + program.probability @ cp.pos(program.retained - t) / 0.05 <= 15 * unit


def variance_by_hand(program, unit):
    return program.probability @ cp.square(program.retained - cp.Variable()) <= 25 * unit**2


@pytest.mark.parametrize("unit", [1, 1e-6, 1e10])
@pytest.mark.parametrize(
    ("row", "objective", "price", "power"),
    [
        (lambda program, unit: program.retained <= 8 * unit, 89.86579282, 8.9865793, 1),
        (cvar_by_hand, 44.14118001, 4.6258024, 1),
        (variance_by_hand, 36.62738051, 1.5427338, 0),
    ],
)
def test_plain_cvxpy_rows_in_any_unit_of_money(pose, row, objective, price, power, unit):
    program = pose("variance", Exponential(mean=10 * unit)).build(cells=400)
    program.add(row(program, unit), name="mine")
    result = program.solve()
    assert (result.status, result.closed_form, result.constraints[0].name) == ("optimal", None, "mine")
    assert (
        abs(result.values["objective"] - objective * unit**2)
        <= 3 * result.error
        <= 1e-4 * objective * unit**2
    )
    assert result.constraints[0].price / unit**power == pytest.approx(price, rel=1e-3)


def test_an_objective_term(pose):
    # I² + 20(y − I) is least at I = min(y, 10), where E I² = 200(1 − 2/e) and E R = 10/e.
    program = pose("variance").build()
    program.objective += cp.Minimize(20 * program.mean_retained)
    result = program.solve()
    assert result.values["objective"] == pytest.approx(200 * (1 - 1 / math.e))
    assert result.summary[0] == "The insurer pays each loss up to 10: a stop-loss contract."
    assert program.indemnity.value == pytest.approx(np.minimum(program.loss, 10), abs=1e-3)


def test_a_curved_contract_is_reported_as_it_is(pose):
    program = pose("variance", keys={"losses": [1, 10, 30]}).build()
    program.add(program.indemnity >= program.loss**2 / (program.loss + 10))
    result = program.solve()
    assert result.curve["indemnity"] == pytest.approx([1 / 11, 5, 22.5], abs=5e-3)
    assert "no short description" in result.summary[0]


def test_appending_assigning_and_solving_again(pose):
    program = pose("variance", mean_retained=2).build(cells=200)
    row = program.retained <= 8
    program.model = cp.Problem(program.model.objective, [*program.model.constraints, row])
    assert [each.name for each in program.solve().constraints] == ["mean_retained", "constraint"]
    bounds, program.constraints[:] = program.constraints[:2], [row]
    assert program.solve().values["objective"] == pytest.approx(89.86579282)
    assert row.dual_value.sum() == pytest.approx(8.9865793, rel=1e-4)
    program.constraints += [*bounds, program.mean_indemnity == 8]
    assert program.solve().values["second_moment"] == pytest.approx(0.5 * 8 * 29.87179767, rel=1e-6)
    assert program.model.solve(solver="CLARABEL") == pytest.approx(0.5 * 8 * 29.87179767, rel=1e-5)


def test_a_users_class_works_in_a_scenario():
    # I = min(0.8y, k) with E I = 6 is 0.8 times the stop-loss at 10·ln 4, whose E I² is 200(0.75 − ln 4 / 4).
    rows = [{"kind": "test_coinsurance", "share": 0.8}, {"kind": "mean_retained", "at_most": 4}]
    result = load("risk-bearing", {"constraints": rows, "objective": "variance"}).solve()
    assert result.values["objective"] == pytest.approx(0.64 * 200 * (0.75 - math.log(4) / 4), rel=1e-6)
    assert result.summary[0] == "The insurer pays 80% of each loss up to 13.86."
    assert "share = 0.8" in result.inputs["Constraints"]


def test_the_error_covers_a_jump_that_the_grid_does_not_know(pose):
    class Franchise(Constraint):
        problem = "risk-bearing"
        kind = "test_franchise"

        def rows(self, program):
            return [program.indemnity >= np.where(program.loss > 7, program.loss, 0)]

    exact = math.exp(-0.7) * (7**2 + 2 * 7 * 10 + 200)
    problem = pose("variance", extra=[Franchise()])
    for result in (problem.solve(), problem.build().solve()):
        assert abs(result.values["objective"] - exact) <= 3 * result.error < 1e-2 * exact


def test_a_users_row_takes_part_in_a_clash(pose):
    program = pose(mean_retained=4, no_sabotage=True).build(cells=400)
    program.add(program.indemnity <= 5, name="mine")
    message = program.solve().message
    assert message.startswith("No contract meets 'mean_retained' and 'mine' together.")
    assert "'mine' relaxed by 4.16" in message  # the cover must reach 10·ln 2.5


def test_a_users_row_cannot_hide_an_infinite_variance(pose):
    program = pose("variance", Lomax(shape=1.5, scale=5)).build(cells=100)
    program.add(program.retained <= 5)
    with pytest.raises(InputError, match="infinite variance"):
        program.solve()


def test_an_unbounded_term_is_named(pose):
    program = pose("variance").build(cells=20)
    program.objective = program.second_moment - cp.Variable(name="bonus")
    result = program.solve()
    assert (result.status, "bonus" in result.message) == ("unbounded", True)


def test_misuse_is_caught(pose):
    problem = pose(mean_retained=2)
    program, other = problem.build(cells=20), problem.build(cells=20)
    for row, reason in (
        (program.second_moment >= 5, "not convex"),
        (program.loss <= 5, "must be a CVXPY relation"),
        (other.indemnity <= 5, "another program"),
        (program.indemnity <= math.inf, "not finite"),
    ):
        with pytest.raises(InputError, match=reason):
            program.add(row)
    with pytest.raises(InputError, match="already names"):
        program.add(program.indemnity <= 50, name="mean_retained")
    with pytest.raises(InputError, match="convex"):
        program.objective = cp.Maximize(program.second_moment)
    with pytest.raises(AttributeError, match="constraint"):
        program.constraint = [program.indemnity <= 50]
    program.constraints.append(True)
    with pytest.raises(InputError, match="must be a CVXPY relation"):
        program.solve()
