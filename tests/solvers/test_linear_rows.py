"""A linear row is read once, and no later edit of the model is missed."""

import pyomo.environ as pyo
import pytest

from ruinopt.solvers.audit import slacks_and_sizes


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.plain.set_value(m.x + m.y <= 4),
        lambda m: m.y.fix(3),
        lambda m: m.p.set_value(7),
        lambda m: m.named.set_value(5 * m.y),
    ],
)
def test_a_row_follows_an_edit_after_it_was_read(edit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=2)
    m.p, m.named = pyo.Param(initialize=2, mutable=True), pyo.Expression(expr=m.y)
    m.plain = pyo.Constraint(expr=(m.x - m.y) / 4 <= 10)
    m.others = pyo.ConstraintList(rule=[m.p * m.x <= 10, m.x <= m.p, m.x + m.named <= 20])
    rows = [m.plain, *m.others.values()]
    before = slacks_and_sizes(rows)[0].tolist()
    edit(m)
    assert before != slacks_and_sizes(rows)[0].tolist() == pytest.approx([row.slack() for row in rows])
