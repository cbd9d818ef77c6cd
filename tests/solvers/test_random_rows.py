"""Rows drawn from a small grammar, which Pyomo's own evaluation then judges."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ruinopt.solvers.bridge import solve_model
from ruinopt.solvers.registry import SOLVERS


def drawn(rng, variables, depth):
    if depth == 0:
        return float(rng.uniform(0.5, 2)) * variables[rng.integers(len(variables))]
    a, b = (drawn(rng, variables, rng.integers(depth) if second else depth - 1) for second in (False, True))
    forms = [a + b, a - b, a * b, abs(a - b), pyo.sqrt(abs(a)), pyo.tanh(a), a**2, a / (1 + b**2)]
    forms += [MaxExpression((a, b)), MinExpression((a, b))]
    return forms[rng.integers(len(forms))]


def feasible_program(seed):
    """Two rows that hold, with a little room, at a hidden point. The start is at zero, where kinks meet."""
    rng = np.random.default_rng(seed)
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(3), bounds=(-1, 2), initialize=dict(enumerate(rng.uniform(0, 1, 3))))
    model.rows = pyo.ConstraintList()
    for sign in rng.choice([-1, 1], 2).tolist():
        body = sign * drawn(rng, list(x.values()), rng.integers(1, 4))
        model.rows.add(body <= pyo.value(body) + 0.05)
    model.cost = pyo.Objective(expr=sum((x[i] - float(rng.uniform(-1, 2))) ** 2 for i in x))
    for var in x.values():
        var.set_value(0)
    return model


@pytest.mark.parametrize("seed", range(15))
def test_the_verdict_on_a_point_is_true(seed):
    model = feasible_program(seed)
    solved = solve_model(model, SOLVERS["slsqp"])

    def cost_and_slack():
        return pyo.value(model.cost), min(row.slack() for row in model.rows.values())

    cost, slack = cost_and_slack()
    assert solved.objective == pytest.approx(cost)
    assert (solved.violation < 1e-6) == (slack > -1e-6)
    if solved.violation < 1e-6 and solved.stationarity < 1e-6:
        found = np.array([var.value for var in model.x.values()])
        for step in np.random.default_rng(seed).uniform(-1e-4, 1e-4, (50, 3)):
            model.x.set_values(dict(enumerate(np.clip(found + step, -1, 2).tolist())))
            nearby, slack = cost_and_slack()
            assert slack < 0 or nearby > cost - 1e-6
