"""What every convex adapter promises. The optima here are worked by hand."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from ruinopt.solvers.base import SolverChoiceError
from ruinopt.solvers.convex import Clarabel, ConvexSolver, Highs, Osqp, Scs

ONE_STEP = {
    "clarabel": {"max_iter": np.int64(1)},
    "scs": {"max_iters": np.int64(1)},
    "osqp": {"max_iter": np.int64(1)},
    "highs": {"simplex_iteration_limit": np.int64(1), "presolve": "off"},
}
NO_SUCH_METHOD = {
    "clarabel": ("direct_solve_method", "guess"),
    "scs": ("linear_solver", "guess"),
    "osqp": ("solver_type", "guess"),
    "highs": ("solver", "guess"),
}


@pytest.fixture(params=[Clarabel(), Scs(), Osqp(), Highs()], ids=lambda solver: solver.name)
def solver(request):
    return request.param


def packing(size=12):
    x = cp.Variable(size)
    matrix = np.random.default_rng(0).random((size, size))
    return cp.Problem(cp.Maximize(cp.sum(x)), [matrix @ x <= 1, x >= 0])


def test_a_linear_program_with_its_duals(solver):
    x = cp.Variable(2)
    rows = [x[0] + x[1] <= 4, x[0] <= 3, x >= 0]
    problem = cp.Problem(cp.Maximize(2 * x[0] + x[1] + 10), rows)
    run = solver.solve(problem)
    assert (run.claim, problem.value) == ("optimal", pytest.approx(17, abs=1e-6))
    assert x.value == pytest.approx([3, 1], abs=1e-6)
    assert [rows[0].dual_value, rows[1].dual_value] == pytest.approx([1, 1], abs=1e-6)


def test_a_quadratic_program_in_silence(solver, capfd):
    x = cp.Variable(2)
    row = cp.sum(x) >= 2
    run = solver.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [row]))
    assert (run.claim, x.value, row.dual_value) == (
        "optimal",
        pytest.approx([1, 1], abs=1e-6),
        pytest.approx(2, abs=1e-5),
    )
    solver.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x >= 0]))  # here OSQP prints a remark
    assert capfd.readouterr() == ("", "")
    assert run.seconds > 0 and solver.version()


def test_a_cone_is_solved_or_refused_as_the_kinds_say(solver):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.norm(x) <= 1])
    if "conic" in solver.kinds:
        assert (solver.solve(problem).claim, problem.value) == ("optimal", pytest.approx(2**0.5, abs=1e-6))
    else:
        with pytest.raises(SolverChoiceError, match="cannot take"):
            solver.solve(problem)


def test_no_answer_leaves_no_stale_point(solver):
    x = cp.Variable(2)
    x.value = np.ones(2)
    assert solver.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, x <= 0])).claim == "infeasible"
    assert x.value is None
    assert solver.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x <= 0])).claim == "unbounded"


def test_a_limit_says_whether_time_or_iterations_ran_out(solver):
    runs = [
        solver.solve(packing(), options=ONE_STEP[solver.name]),
        solver.solve(packing(), seconds=1e-9),
        solver.solve(packing(), options={solver.time_option: np.float32(1e-9)}, seconds=60),
    ]
    assert [(run.claim, run.message) for run in runs] == [
        ("limit", f"{solver.name} ran out of {what}.") for what in ("iterations", "time", "time")
    ]
    assert solver.solve(packing(), seconds=60).claim == "optimal"


@pytest.mark.parametrize("seconds", [60, np.inf])
def test_a_rejected_option_is_named(solver, seconds, capfd):
    wrong = [("colour", 1), (solver.time_option, "soon"), (solver.time_option, np.nan), ("verbose", "no")]
    for key, value in [*wrong, (next(iter(ONE_STEP[solver.name])), -1), NO_SUCH_METHOD[solver.name]]:
        with pytest.raises(SolverChoiceError, match=f"rejects the option {key} = "):
            solver.solve(packing(), options={solver.time_option: 30.0, key: value}, seconds=seconds)
    assert capfd.readouterr().out == ""


def test_a_log_that_is_asked_for_stays_off_standard_output(solver, capfd):
    solver.solve(packing(), options={"verbose": True})
    out, err = capfd.readouterr()
    assert not out and err


def test_a_crash_is_a_failure_and_ctrl_c_is_not(monkeypatch):
    for error in (MemoryError("no room"), KeyboardInterrupt()):

        def crash(*_, error=error):
            raise error

        monkeypatch.setattr("clarabel.DefaultSolver", crash)
        if isinstance(error, KeyboardInterrupt):
            with pytest.raises(KeyboardInterrupt):
                Clarabel().solve(packing())
        else:
            run = Clarabel().solve(packing(), options={"max_iter": 50})
            assert run.claim == "failed" and "no room" in run.message


def test_another_cvxpy_solver_takes_three_lines():
    class Scipy(ConvexSolver):
        name = "scipy"
        kinds = ("linear",)

    ours, theirs = packing(), packing()
    assert (Clarabel().solve(ours).claim, Scipy().solve(theirs).claim) == ("optimal", "optimal")
    assert theirs.value == pytest.approx(ours.value, rel=1e-6)


def test_versions_need_no_import_of_cvxpy():
    code = "import sys, ruinopt.solvers.convex as c; c.Scs().version(); sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
