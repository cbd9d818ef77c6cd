"""What every nonlinear solver must do behind the Pyomo bridge."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy.sparse import coo_array

from ruinopt.solvers.base import SolverChoiceError
from ruinopt.solvers.bridge import Bridge, solve_model
from ruinopt.solvers.nonlinear import dense_hessian, dense_jacobian
from ruinopt.solvers.registry import SOLVERS, fitting

every_solver = pytest.mark.parametrize(
    "solver", [SOLVERS[n] for n in fitting(["nonlinear"])], ids=lambda s: s.name
)


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    return model


class Area(ExternalGreyBoxModel):
    def input_names(self):
        return ["width", "height"]

    def output_names(self):
        return ["area"]

    def set_input_values(self, values):
        self.sides = values

    def evaluate_outputs(self):
        return np.array([self.sides.prod()])

    def evaluate_jacobian_outputs(self):
        return coo_array((self.sides[::-1], ([0, 0], [0, 1])), shape=(1, 2))

    def set_output_constraint_multipliers(self, weights):
        self.weights = weights

    def evaluate_hessian_outputs(self):
        return coo_array((self.weights, ([1], [0])), shape=(2, 2))


def fenced_field():
    model = pyo.ConcreteModel()
    model.side = pyo.Var(range(2), bounds=(0.1, 20), initialize={0: 1, 1: 2})
    model.area = pyo.Var()
    model.box = ExternalGreyBoxBlock()
    model.box.set_external_model(Area(), inputs=list(model.side.values()), outputs=[model.area])
    model.fence = pyo.Constraint(expr=model.side[0] + 2 * model.side[1] <= 12)
    model.gain = pyo.Objective(expr=pyo.log(model.area), sense=pyo.maximize)
    return model


@every_solver
def test_reaches_the_published_optimum(solver):
    # Hock and Schittkowski (1981), problem 71.
    model = hock_schittkowski_71()
    solved = solve_model(model, solver)
    assert solved.run.claim in ("optimal", "inaccurate")
    assert solved.objective == pytest.approx(17.0140173, rel=1e-7)
    assert [x.value for x in model.x.values()] == pytest.approx(
        [1, 4.7429994, 3.8211503, 1.3794082], rel=1e-5
    )
    assert solved.violation < 1e-7


@every_solver
def test_grey_box_and_price(solver):
    # A fence of length L holds L²/8 at best, so the log of the area gains 2/L per unit.
    model = fenced_field()
    solved = solve_model(model, solver)
    assert model.area.value == pytest.approx(18, rel=1e-6)
    assert solved.binding[model.fence]
    assert solved.gains[model.fence] == pytest.approx(2 / 12, rel=1e-4)


@every_solver
def test_merged_variables_keep_their_price(solver):
    # With width − height = d, the area is (12 + 2d)(12 − d)/9, whose log has slope 1/12 at d = 0.
    model = fenced_field()
    model.square = pyo.Constraint(expr=model.side[0] == model.side[1])
    solved = solve_model(model, solver)
    assert solved.variables == 1
    assert model.area.value == pytest.approx(16, rel=1e-6)
    assert solved.gains[model.square] == pytest.approx(1 / 12, rel=1e-4)


@every_solver
def test_a_bound_on_an_output_is_obeyed(solver):
    model = fenced_field()
    model.area.setub(10)
    solve_model(model, solver)
    assert model.area.value == pytest.approx(10, rel=1e-6)


@every_solver
def test_an_infeasible_program_shows_in_the_violation(solver):
    model = hock_schittkowski_71()
    model.impossible = pyo.Constraint(expr=model.x[0] + model.x[1] >= 11)
    assert solve_model(model, solver, seconds=2).violation > 1e-3


@every_solver
def test_stops_at_the_time_limit(solver):
    assert solve_model(hock_schittkowski_71(), solver, seconds=0).run.claim == "limit"


@every_solver
def test_options_reach_the_solver_and_wrong_ones_are_refused(solver, capfd):
    option = "max_iter" if solver.name == "ipopt" else "maxiter"
    assert solve_model(hock_schittkowski_71(), solver, options={option: 1}).run.claim == "limit"
    with pytest.raises(SolverChoiceError, match="no_such_option"):
        solve_model(hock_schittkowski_71(), solver, options={"no_such_option": 1})
    assert capfd.readouterr().out == ""


def test_derivatives_agree_with_differences():
    model = fenced_field()
    model.odd = pyo.Constraint(expr=pyo.exp(model.area / 9) * model.side[0] <= 50)
    bridge = Bridge(model)
    x, weights = np.array([1.3, 0.8]), np.array([0.4, -1.1])

    def slope(at):
        return 0.7 * bridge.gradient(at) + weights @ dense_jacobian(bridge, at)

    def value(at):
        return 0.7 * bridge.objective(at) + weights @ bridge.constraints(at)

    steps = 1e-6 * np.eye(2)
    assert slope(x) == pytest.approx([(value(x + s) - value(x - s)) / 2e-6 for s in steps], rel=1e-6)
    differenced = np.array([(slope(x + s) - slope(x - s)) / 2e-6 for s in steps])
    assert dense_hessian(bridge, x, weights, 0.7) == pytest.approx(differenced, rel=1e-6)


def test_an_interrupt_inside_a_callback_comes_out():
    model = fenced_field()
    bridge = Bridge(model)

    def interrupt(*_):
        raise KeyboardInterrupt

    bridge.hessian = interrupt
    with pytest.raises(KeyboardInterrupt):
        bridge.solve(SOLVERS["ipopt"])
