"""Whatever is written on a built prevention or premium model is obeyed, or refused by name."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx

from ruinopt.inputs.scenario import load
from ruinopt.models.errors import InputError
from ruinopt.solvers.base import Run
from ruinopt.solvers.nonlinear import NonlinearSolver, Point
from ruinopt.solvers.registry import SOLVERS

SPEND, PREMIUM = 1.952651453, 2458.0626808  # the free optima, by the closed forms
RANGE = {"deductible.amount": [500, 1000]}


def solved(scenario, edit, overrides=None, **settings):
    program = load(scenario, overrides).build()
    edit(program.model)
    return program.solve(**settings)


def piecewise(model):
    model.y = pyo.Var(bounds=(None, 0.9))
    model.spend.setub(4)
    model.steps = pyo.Piecewise(
        model.y, model.spend, pw_pts=[0, 2, 3, 4], f_rule=[0, 2, 2, 4], pw_constr_type="EQ"
    )


def replaced_variable(model):
    model.del_component("spend")
    model.spend = pyo.Var(bounds=(0, 1))


@pytest.mark.parametrize(
    ("scenario", "edit", "named"),
    [
        ("prevention", piecewise, "steps"),
        (
            "prevention",
            lambda m: setattr(m, "either", Disjunction(expr=[[m.spend <= 1], [m.spend >= 3]])),
            "either",
        ),
        ("prevention", lambda m: setattr(m.spend, "domain", pyo.Integers), "'spend' has the domain"),
        ("prevention", lambda m: setattr(m, "frequency", 0.3), "'frequency' is computed"),
        ("prevention", lambda m: m.drift.set_value(m.drift.expr + 1), "'drift' is computed"),
        ("prevention", replaced_variable, "'spend' belongs to the model"),
        ("prevention", lambda m: m.del_component("drift"), "'drift' belongs to the model"),
        ("prevention", lambda m: m.past_threshold.set_value(0), "'past_threshold' is set by the method"),
        ("prevention", lambda m: m.spend.setlb(-1), "'spend' cannot be negative"),
        ("prevention", lambda m: (m.spend.setub(1), m.spend.fix(2)), "outside its bounds"),
        ("prevention", lambda m: (m.spend.setub(None), m.spend.fix(11)), "below the premium"),
        ("prevention", lambda m: m.objective.deactivate(), "0 active objectives"),
        ("premium", lambda m: setattr(m, "deductible", 2000), "'deductible' is computed"),
        ("premium", lambda m: m.offers["1"].premium.set_value(5), r"offers\[.*premium. is computed"),
        ("premium", lambda m: m.offers["1"].discount.unfix(), "discount. has no meaning"),
        ("premium", lambda m: m.offers["1"].position.setlb(None), "position. has no meaning"),
        ("premium", lambda m: m.offers["1"].deactivate(), "Activate it again"),
        ("premium", lambda m: m.most_drift.set_value(m.share), "'most_drift' is used by the method"),
        ("premium-deductible", lambda m: m.offers["1"].buyers.deactivate(), "buyers. belongs"),
        ("premium", lambda m: m.scaling_factor.deactivate(), "'scaling_factor' belongs"),
    ],
)
def test_what_cannot_be_obeyed_is_refused_by_name(scenario, edit, named):
    with pytest.raises(InputError, match=named):
        solved(scenario, edit)


@pytest.mark.parametrize("scenario", ["prevention", "premium"])
@pytest.mark.parametrize("action", ["solve", "algebraic"])
def test_a_replaced_model_is_refused(scenario, action):
    program = load(scenario).build()
    program.model = program.model.clone()
    with pytest.raises(InputError, match="has been replaced"):
        getattr(program, action)()


@pytest.mark.parametrize(
    ("overrides", "edit", "spend"),
    [
        ({}, lambda m: m.spend.fix(3), 3),
        ({}, lambda m: m.spend.setlb(2.5), 2.5),
        ({}, lambda m: setattr(m.spend, "domain", pyo.UnitInterval), 1),
        ({}, lambda m: setattr(m.spend, "bounds", (None, None)), SPEND),
        ({"prevention.spend": [0, 1]}, lambda m: m.spend.setub(50), SPEND),
        ({"prevention.spend": 3}, lambda m: m.spend.setlb(0), SPEND),
        ({"prevention.threshold": 3}, lambda m: m.spend.fix(1), 1),
        ({}, lambda m: m.objective.set_value((m.spend - 4) ** 2), 4),
        (
            {},
            lambda m: (m.del_component("objective"), setattr(m, "mine", pyo.Objective(expr=-m.drift))),
            math.log(2.5),
        ),
        ({"constraints": [{"kind": "frequency", "at_most": 0.26}]}, lambda m: None, math.log(25)),
        (
            {"constraints": [{"kind": "frequency", "at_most": 0.26}]},
            lambda m: m.constraint_1.deactivate(),
            SPEND,
        ),
        ({"constraints": [{"kind": "drift", "at_least": 6 - 2.5 * math.exp(-1.5)}]}, lambda m: None, 1.5),
    ],
)
def test_an_edit_of_the_spend_is_obeyed(overrides, edit, spend):
    result = solved("prevention", edit, overrides)
    assert result.values["spend"] == approx(spend, rel=1e-6)


@pytest.mark.parametrize(
    ("overrides", "edit", "same_as"),
    [
        (RANGE, lambda offer: offer.deductible.fix(700), 700),
        (RANGE, lambda offer: setattr(offer.deductible, "bounds", (600, 600)), 600),
        (RANGE, lambda offer: offer.deductible.setlb(800), [800, 1000]),
        (RANGE, lambda offer: setattr(offer.deductible, "bounds", (0, 5000)), [0, 5000]),
        (RANGE, lambda offer: setattr(offer.deductible, "bounds", (2000, None)), [2000, math.inf]),
    ],
)
def test_new_bounds_on_a_deductible_act_as_its_key_does(overrides, edit, same_as):
    result = solved("premium", lambda m: edit(m.offers["1"]), overrides)
    expected = load("premium", {"deductible.amount": same_as}).solve()
    for name in ("premium", "deductible", "ratio"):
        assert result.values[name] == approx(expected.values[name], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "constraint", [{"kind": "market_share", "at_least": 1}, {"kind": "premium", "at_most": 900}]
)
def test_a_shipped_constraint_can_be_switched_off(constraint):
    result = solved("premium", lambda m: m.constraint_1.deactivate(), {"constraints": [constraint]})
    assert (result.values["premium"], result.constraints) == (approx(PREMIUM), [])


@pytest.mark.parametrize(
    ("overrides", "status"),
    [
        ({}, "locally_optimal"),
        ({"objective": "drift"}, "locally_optimal"),
        ({"market.liability": 0}, "locally_optimal"),
        ({"market.liability": 1e7}, "certain_ruin"),
        ({"market.risk_aversion": 0}, "certain_ruin"),
    ],
)
def test_a_users_objective_holds_in_every_regime(overrides, status):
    def edit(model):
        model.objective.deactivate()
        model.mine = pyo.Objective(expr=7 + (model.share - 0.25) ** 2)

    result = solved("premium", edit, overrides)
    assert (result.status, result.values["market_share"]) == (status, approx(0.25))
    assert (result.values["objective"], result.values["premium_min_ruin"]) == (approx(7), None)


@pytest.mark.parametrize("overrides", [{"market.liability": 0}, {"market.risk_aversion": 0}])
def test_a_users_row_decides_whether_the_premium_is_bounded(overrides):
    def with_row(row):
        return solved("premium", lambda m: setattr(m, "mine", pyo.Constraint(expr=row(m))), overrides)

    assert with_row(lambda m: m.premium <= 20).values["premium"] == approx(20)
    assert with_row(lambda m: m.premium >= 20).status == "unbounded"


def test_a_kink_at_the_start_does_no_harm():
    def in_premium(model):
        model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
        model.close = pyo.Constraint(expr=abs(model.x - model.y) <= 5)

    def in_prevention(model):
        model.y = pyo.Var()
        model.budget = pyo.Constraint(expr=abs(model.y) + model.spend <= 5)

    assert solved("premium", in_premium).values["premium"] == approx(PREMIUM)
    assert solved("prevention", in_prevention).values["spend"] == approx(SPEND)


def test_a_variable_that_starts_outside_a_functions_domain():
    def edit(model):
        model.y = pyo.Var()
        model.tied = pyo.Constraint(expr=pyo.log(model.y - 3) == model.spend)
        model.cap = pyo.Constraint(expr=model.y <= 3 + math.e)

    assert solved("prevention", edit).values["spend"] == approx(1)


def test_the_better_of_two_separate_stretches_is_found():
    program = load("prevention").build()
    program.add((program.model.spend - 0.2) * (program.model.spend - 3.5) >= 0, "gap")
    assert program.solve().values["spend"] == approx(3.5)  # loss ratios: 0.464 at 0.2, and 0.396 at 3.5


def test_a_bound_changed_between_solves_is_obeyed():
    program = load("prevention", {"prevention.threshold": 3}).build()
    model = program.model
    model.y = pyo.Var(bounds=(0.3, 1))
    program.add(model.spend >= model.y, "least")
    assert program.solve().values["spend"] == approx(0.3)
    model.y.setlb(0.5)
    assert program.solve().values["spend"] == approx(0.5)
    model.y.setlb(2)
    assert "'y' cross" in program.solve().message


def test_rows_with_the_same_doc_are_both_reported():
    def edit(model):
        model.tight = pyo.Constraint(expr=model.spend <= 1, doc="budget")
        model.loose = pyo.Constraint(expr=model.spend <= 5, doc="budget")

    assert [each.binding for each in solved("prevention", edit).constraints] == [True, False]


@pytest.mark.parametrize(
    ("scenario", "row", "limit"),
    [
        ("prevention", lambda m, limit: m.spend >= limit, 3),
        ("premium", lambda m, limit: m.premium <= limit, 2000),
    ],
)
def test_a_dual_is_the_derivative_of_the_models_objective(scenario, row, limit):
    def model_at(limit):
        program = load(scenario).build()
        program.model.mine = pyo.Constraint(expr=row(program.model, limit))
        program.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        program.solve()
        return program.model

    model, moved = model_at(limit), model_at(limit * 1.0001)
    slope = (pyo.value(moved.objective) - pyo.value(model.objective)) / (limit * 1e-4)
    assert model.dual[model.mine] == approx(slope, rel=2e-3)


def test_no_dual_outlives_its_answer():
    program = load("prevention").build()
    program.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    program.add(program.model.spend >= 3, "least")
    assert (program.solve().answered, len(program.model.dual)) == (True, 1)
    program.add(program.model.spend <= 2, "most")
    assert (program.solve().answered, len(program.model.dual)) == (False, 0)


@pytest.mark.parametrize(
    ("scenario", "row"), [("prevention", lambda m: m.spend >= 3), ("premium", lambda m: m.share >= 0.1)]
)
@pytest.mark.parametrize(
    ("claim", "status"), [("optimal", "inaccurate"), ("infeasible", "inaccurate"), ("failed", "failed")]
)
def test_a_solver_that_returns_its_start_proves_nothing(scenario, row, claim, status, monkeypatch):
    class Idle(NonlinearSolver):
        name = "idle"

        def version(self):
            return "1"

        def solve(self, program, **_):
            return Point(Run(claim), program.start)

    monkeypatch.setitem(SOLVERS, "idle", Idle())
    program = load(scenario).build()
    program.add(row(program.model), "mine")
    program.model.y = pyo.Var(initialize=5)
    program.model.objective.expr += program.model.objective.sense * (program.model.y - 1) ** 2
    assert program.solve(solver="idle").status == status
    assert load(scenario).solve(solver="idle", start="cold").status == status


@pytest.mark.parametrize("scenario", ["prevention", "premium"])
def test_the_solvers_own_part_is_reported(scenario):
    warm, cold = load(scenario).solve().solver, load(scenario).solve(start="cold").solver
    assert (warm.start, cold.start) == ("scan", "cold")
    assert 0 <= warm.gain < cold.gain / 10
    assert max(warm.stationarity, cold.stationarity) < 1e-8


def test_the_gain_is_in_the_loss_ratio():
    result = load("prevention").solve(start="cold")  # from a spend of 5
    assert result.solver.gain == approx(0.5 + 0.5 * math.exp(-5) - result.values["loss_ratio"])


@pytest.mark.parametrize(
    "row", [lambda m: m.loss_ratio * m.frequency <= -0.1, lambda m: pyo.sqrt(m.spend) <= -0.1]
)
def test_a_pole_or_a_root_hides_no_violation(row):
    result = solved("prevention", lambda m: setattr(m, "mine", pyo.Constraint(expr=row(m))))
    assert (result.status, "'mine'" in result.message) == ("infeasible", True)


def test_only_a_constraint_whose_relaxing_is_enough_is_advised():
    program = load("prevention").build()
    spend = program.model.spend
    for name, row in {"high": spend >= 3, "low": spend <= 1, "lower": spend <= 0.5}.items():
        program.add(row, name)
    assert program.solve().message.endswith("'high' and 'low' together. Relax 'high'.")
    program.model.constraint_1.deactivate()
    assert program.solve().values["spend"] == approx(0.5)


CAP, SHARE = (
    {"constraints": [each]}
    for each in ({"kind": "premium", "at_most": 900}, {"kind": "market_share", "at_least": 0.1})
)


@pytest.mark.parametrize(
    ("overrides", "words", "remedies"),
    [
        (
            {"market.interest": 0, "market.risk_aversion": 0},
            "raise market.risk_aversion and market.interest",
            [{"market.interest": 0.02, "market.risk_aversion": 3}, CAP, SHARE],
        ),
        (
            {"market.liability": 0},
            "Give a liability",
            [{"market.liability": 1}, CAP, SHARE, {"objective": "drift"}],
        ),
        (
            {"deductible.amount": [0, math.inf], "claims": {"law": "uniform", "low": 0, "high": 9}}
            | {"constraints": [{"kind": "premium", "at_most": 0}]},
            "lower the top of deductible.amount",
            [{"deductible.amount": [0, 5]}, {"constraints": []}],
        ),
    ],
)
def test_the_advice_for_an_unbounded_premium_works(overrides, words, remedies):
    result = load("premium", overrides).solve()
    assert (result.status, words in result.message) == ("unbounded", True)
    assert all(load("premium", overrides | remedy).solve().answered for remedy in remedies)


@pytest.mark.parametrize("scenario", ["prevention", "premium"])
def test_cells_are_of_no_use(scenario):
    assert "no effect" in load(scenario).solve(cells=100).warnings[0]
    with pytest.raises(InputError, match=r"solve\.cells"):
        load(scenario).solve(cells=200_001)
