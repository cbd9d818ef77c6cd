"""What is written on a Pyomo model is obeyed, or refused by its name."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from ruinopt.solvers.base import UnsupportedModel
from ruinopt.solvers.bridge import Bridge, solve_model
from ruinopt.solvers.registry import SOLVERS
from ruinopt.solvers.supported import refuse_unsupported


def nearest_to_two():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), bounds=(-3, 3), initialize=0.5)
    model.cost = pyo.Objective(expr=sum((x - 2) ** 2 for x in model.x.values()))
    return model


def piecewise(m, kind, form="SOS2"):
    return pyo.Piecewise(
        m.x[1], m.x[0], pw_pts=[-3, 0, 3], f_rule=[-3, 0, 0], pw_constr_type=kind, pw_repn=form
    )


def logical(m):
    m.flag = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=m.flag.implies(~m.flag))


def external(m):
    m.f = pyo.ExternalFunction(lambda x: x)
    return pyo.Constraint(expr=m.f(m.x[0]) <= 1)


def without_value(m):
    m.p = pyo.Param(mutable=True)
    return pyo.Constraint(expr=m.x[0] <= m.p)


REFUSED = {
    "SOSConstraint": lambda m: pyo.SOSConstraint(var=m.x, sos=1),
    "Disjunction": lambda m: Disjunction(expr=[[m.x[0] <= 0], [m.x[1] <= 0]]),
    "Complementarity": lambda m: Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0)),
    "LogicalConstraint": logical,
    "Piecewise": lambda m: piecewise(m, "EQ"),
    "Piecewise that": lambda m: piecewise(m, "EQ", "CC"),
    "2 active objectives": lambda m: pyo.Objective(expr=m.x[0]),
    "Suffix": lambda m: pyo.Suffix(direction=pyo.Suffix.IMPORT),
    "floor": lambda m: pyo.Constraint(expr=pyo.floor(m.x[0]) <= 1),
    "ceil": lambda m: pyo.Constraint(expr=pyo.ceil(m.x[0]) <= 1),
    "Expr_if": lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x[0] >= 1, m.x[1], 0) <= 1),
    "external function": external,
    "no value": without_value,
    "not on this model": lambda m: pyo.Constraint(
        expr=m.x[0] <= m.__dict__.setdefault("_k", [m.clone()])[0].x[0]
    ),
    "two rows": lambda m: pyo.Constraint(expr=(m.x[1], m.x[0], 1)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refused_by_name_until_it_is_deactivated(words):
    model = nearest_to_two()
    model.mine = REFUSED[words](model)
    with pytest.raises(UnsupportedModel, match=words) as refusal:
        Bridge(model)
    assert "'mine'" in str(refusal.value)
    model.mine.deactivate()
    assert solve_model(model, SOLVERS["slsqp"]).objective == pytest.approx(0, abs=1e-9)


def test_a_type_that_is_on_no_list_is_refused():
    model = nearest_to_two()
    model.time = ContinuousSet(bounds=(0, 1))
    with pytest.raises(UnsupportedModel, match=r"'time'.*ContinuousSet"):
        refuse_unsupported(model)


def test_a_discrete_variable_must_be_fixed_at_a_value():
    model = nearest_to_two()
    model.x[0].domain = pyo.Binary
    with pytest.raises(UnsupportedModel, match=r"x\[0\].*Binary"):
        refuse_unsupported(model)
    model.x[0].fix(None)
    with pytest.raises(UnsupportedModel, match="fixed without a value"):
        refuse_unsupported(model)
    model.x[0].fix(1)
    assert solve_model(model, SOLVERS["slsqp"]).objective == pytest.approx(1)


def test_no_objective_is_refused():
    model = nearest_to_two()
    model.cost.deactivate()
    with pytest.raises(UnsupportedModel, match="0 active objectives"):
        refuse_unsupported(model)


def test_a_users_grey_box_is_refused():
    class Mine(ExternalGreyBoxModel):
        def input_names(self):
            return ["in"]

        def output_names(self):
            return ["out"]

    model = nearest_to_two()
    model.box = ExternalGreyBoxBlock(external_model=Mine())
    for check in (refuse_unsupported, Bridge):
        with pytest.raises(UnsupportedModel, match="'box'"):
            check(model)


def test_domains_blocks_and_a_concave_piecewise_bound_are_obeyed():
    model = nearest_to_two()
    model.x[0].domain = pyo.UnitInterval
    model.part = pyo.Block()
    model.part.under = piecewise(model, "UB")
    solve_model(model, SOLVERS["slsqp"])
    assert [x.value for x in model.x.values()] == pytest.approx([1, 0], abs=1e-7)
