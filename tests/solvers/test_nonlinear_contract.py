"""What every nonlinear solver must do behind the Pyomo bridge."""

import itertools
import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy.sparse import coo_array

from ruinopt.models.watch import OutOfTime
from ruinopt.solvers.base import SolverChoiceError
from ruinopt.solvers.bridge import Bridge, solve_model
from ruinopt.solvers.ipopt_sources import SOURCES
from ruinopt.solvers.nonlinear import dense_hessian, dense_jacobian
from ruinopt.solvers.options import TrivialProgram
from ruinopt.solvers.registry import SOLVERS, fitting

IPOPTS = [f"ipopt:{source}" for source in SOURCES]
EVALUATIONS = ["objective", "gradient", "constraints", "jacobian", "hessian"]
every_solver = pytest.mark.parametrize(
    "solver", [*IPOPTS, *(name for name in fitting(["nonlinear"]) if name != "ipopt")], indirect=True
)
every_ipopt = pytest.mark.parametrize("solver", IPOPTS, indirect=True)


@pytest.fixture
def solver(request, monkeypatch):
    name, _, source = request.param.partition(":")
    if source:
        if not SOURCES[source]():
            pytest.skip(f"{source} is not installed")
        monkeypatch.setenv("RUINOPT_IPOPT", source)
    return SOLVERS[name]


def iteration_limit(solver):
    return "max_iter" if solver.name == "ipopt" else "maxiter"


def spoiled(evaluation, spoil, after):
    """Problem 71, with one evaluation passed through `spoil` once it has been called `after` times."""
    bridge, calls = Bridge(hock_schittkowski_71()), itertools.count()
    honest = getattr(bridge, evaluation)
    setattr(bridge, evaluation, lambda *at: spoil(honest(*at)) if next(calls) >= after else honest(*at))
    return bridge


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
def test_a_limit_says_whether_time_or_iterations_ran_out(solver):
    timed = solver.solve(Bridge(hock_schittkowski_71()), seconds=0).run
    counted = solver.solve(Bridge(hock_schittkowski_71()), options={iteration_limit(solver): np.int64(1)}).run
    assert (timed.claim, timed.message) == ("limit", f"{solver.name} ran out of time.")
    assert (counted.claim, counted.message) == ("limit", f"{solver.name} ran out of iterations.")
    assert counted.iterations == 1


@every_solver
@pytest.mark.parametrize("value", ["x", None, float("nan")])
def test_a_wrong_option_is_refused_by_name(solver, value, capfd):
    for key in ("no_such_option", iteration_limit(solver)):
        with pytest.raises(SolverChoiceError, match=f"rejects the option {key} = "):
            solver.solve(Bridge(hock_schittkowski_71()), options={key: value})
    assert capfd.readouterr().out == ""


@every_solver
def test_it_is_silent_and_a_log_goes_to_standard_error(solver, capfd):
    solver.solve(TrivialProgram())
    assert capfd.readouterr() == ("", "")
    solver.solve(TrivialProgram(), options={"print_level": 5} if solver.name == "ipopt" else {"disp": True})
    out, err = capfd.readouterr()
    assert not out and err


@every_solver
@pytest.mark.parametrize("error", [OutOfTime, KeyboardInterrupt])
def test_what_an_evaluation_raises_comes_out(solver, error, capfd):
    def stop(_):
        raise error

    used = EVALUATIONS[:-1] if solver.name == "slsqp" else EVALUATIONS
    for evaluation, after in itertools.product(used, (0, 2)):
        with pytest.raises(error):
            solver.solve(spoiled(evaluation, stop, after))
    assert capfd.readouterr() == ("", "")


@every_ipopt
def test_ctrl_c_stops_ipopt(solver, request):
    # A shell starts a background job with this signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def interrupt(value):
        signal.raise_signal(signal.SIGINT)
        return value

    with pytest.raises(KeyboardInterrupt):
        solver.solve(spoiled("hessian", interrupt, 1))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@every_ipopt
@pytest.mark.parametrize("evaluation", EVALUATIONS)
def test_what_is_not_finite_fails_the_run_and_spares_the_process(solver, evaluation):
    for bad, after in itertools.product((np.nan, np.inf), (0, 2)):
        run = solver.solve(spoiled(evaluation, lambda value, bad=bad: value + bad, after)).run
        assert run.claim == "failed"
        assert "not a finite number" in run.message or evaluation in ("objective", "constraints")


@every_ipopt
@pytest.mark.parametrize("row", ["inequality", "equation", "none"])
def test_an_infinite_slope_at_the_start_spares_the_process(solver, row):
    # Ipopt keeps equations and inequalities in a matrix each, and either may be empty.
    program = TrivialProgram()
    setattr(program, "gradient" if row == "none" else "jacobian", lambda x: np.array([np.inf]))
    if row == "equation":
        program.row_upper = program.row_lower
    elif row == "none":
        program.row_lower = program.row_upper = np.empty(0)
        program.constraints = program.jacobian = lambda x: np.empty(0)
        program.jacobianstructure = lambda: (np.empty(0, int), np.empty(0, int))
    assert solver.solve(program).run.claim == "failed"


@every_ipopt
def test_ipopts_multipliers_balance_the_gradient(solver):
    # At x = 1 the slope of x² is 2, and the row's is 1.
    point = solver.solve(TrivialProgram())
    assert (point.x, point.multipliers) == (pytest.approx([1]), pytest.approx([-2]))


@every_solver
def test_a_linear_objective_with_bounds_alone(solver):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(1, 3), initialize=2)
    model.cost = pyo.Objective(expr=model.x)
    assert solver.solve(Bridge(model)).run.claim == "optimal"
    assert solve_model(model, solver).objective == pytest.approx(1)


@every_ipopt
def test_ipopts_options_may_be_written_in_any_type_that_is_exact(solver):
    options = {"max_iter": 1e2, "mu_init": 1, "tol": np.float32(1e-6), "warm_start_init_point": np.True_}
    assert solver.solve(TrivialProgram(), options=options).run.claim == "optimal"
    for value in (2.5, 2**32 + 50):
        with pytest.raises(SolverChoiceError, match="max_iter"):
            solver.solve(TrivialProgram(), options={"max_iter": value})


@every_ipopt
@pytest.mark.parametrize("key", ["max_wall_time", "max_cpu_time"])
def test_ipopts_own_time_limits_are_reported_as_time(solver, key):
    run = solver.solve(Bridge(hock_schittkowski_71()), options={key: 1e-9}).run
    assert (run.claim, run.message) == ("limit", "ipopt ran out of time.")


@every_ipopt
@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("linear_solver", name) for name in ("ma27", "ma57", "ma86", "ma97", "MA97")),
        ("linear_system_scaling", "mc19"),
        ("option_file_name", "absent.opt"),
    ],
)
def test_an_option_that_needs_a_missing_file_is_refused_by_name(solver, key, value, capfd):
    with pytest.raises(SolverChoiceError, match=f"rejects the option {key} = '{value}'"):
        solver.solve(Bridge(hock_schittkowski_71()), options={"tol": 1e-6, "hsllib": "absent", key: value})
    assert capfd.readouterr().out == ""


@every_ipopt
def test_a_good_option_is_not_blamed_for_a_failure(solver):
    program = spoiled("jacobian", lambda value: value + np.nan, 0)
    assert solver.solve(program, options={"mu_strategy": "adaptive"}).run.claim == "failed"


@every_ipopt
def test_a_new_process_prints_nothing_of_ipopts_and_sees_its_threads(solver):
    code = """
import contextlib, threadpoolctl
from ruinopt.solvers.ipopt import Ipopt
from ruinopt.solvers.options import TrivialProgram
for options in ({}, {"print_level": 5}, {"linear_solver": "ma57", "hsllib": "absent"}, {"tol": -1}):
    with contextlib.suppress(ValueError):
        Ipopt().solve(TrivialProgram(), options=options)
pools = [pool for pool in threadpoolctl.threadpool_info() if "casadi" in pool["filepath"]]
print(Ipopt().version(), len(pools))
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    own_blas = "casadi" in solver.version() and sys.platform == "linux"
    assert printed == f"{solver.version()} {int(own_blas)}\n"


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
