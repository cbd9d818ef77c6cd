"""The grey boxes' derivatives, against differences."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ruinopt as ro
from ruinopt.models.ruin.equations import RunSettings
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.nonlinear import dense_hessian, dense_jacobian


@pytest.mark.parametrize("method", ["nlp", "nlp-full"])
def test_jacobian_and_hessian_are_exact(method):
    problem = ro.RuinProblem(
        claims=ro.Gamma(shape=2, scale=0.5),
        portfolio={"loading": 0.4, "interest": 0.01},
        franchise={"amount": [0, 1]},
        quota_share={"retained": [0.5, 1], "loading": 0.5},
        surplus=[0, 2],
    )
    program = problem.build(method=method, cells=10)
    model, rng = program.model, np.random.default_rng(0)
    for cell in model.cells:
        model.franchise[cell], model.quota_share[cell] = rng.uniform(0.2, 0.8), rng.uniform(0.6, 0.9)
    model.mixed = pyo.Constraint(expr=model.ruin[3] * model.ceded_premium[5] + model.profit[2] <= 1)
    model.equations.get_external_model().use(RunSettings(proximal=0.01))
    model.objective.expr += model.auxiliary_objective
    bridge = Bridge(model)
    x, weights = bridge.start, rng.normal(size=len(bridge.row_lower))

    def value(at):
        return bridge.objective(at) + weights @ bridge.constraints(at)

    def slope(at):
        return bridge.gradient(at) + weights @ dense_jacobian(bridge, at)

    steps = 1e-5 * np.eye(len(x))
    assert slope(x) == pytest.approx(
        [(value(x + s) - value(x - s)) / 2e-5 for s in steps], rel=1e-5, abs=1e-8
    )
    differenced = np.array([(slope(x + s) - slope(x - s)) / 2e-5 for s in steps])
    assert dense_hessian(bridge, x, weights, 1.0) == pytest.approx(differenced, rel=1e-4, abs=1e-7)
