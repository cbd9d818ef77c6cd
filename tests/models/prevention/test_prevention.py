"""The best spend. Expected values are recomputed from the formulas of Gauchon et al. (2020)."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from ruinopt.models.constraint import Constraint
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.errors import InputError
from ruinopt.models.laws import Discrete, Exponential, Gamma, Lognormal, Lomax, Pareto, Uniform, Weibull
from ruinopt.models.prevention.problem import PreventionProblem
from ruinopt.solvers.bridge import solve_model
from ruinopt.solvers.registry import SOLVERS

SOLVER_NAMES = ["ipopt", "slsqp", "trust-constr", "clarabel", "scs"]


def problem(objective="ruin", *, base=0.5, premium=10, mean=10, claims=None, top=None, **lever):
    """Case A, the paper's Figure 1, with changes."""
    family = {} if callable(lever.get("response")) else {"floor": 0.25, "decay": 1}
    return PreventionProblem(
        claims=claims or Exponential(mean=mean),
        objective=objective,
        portfolio={"frequency": base, "premium": premium},
        prevention=family | lever,
        **{"surplus": [10], "barrier": 20, "horizon": 5} | (top or {}),
    )


CASES = {
    "A": {},
    "B": {
        "response": "power",
        "exponent": 2,
        "base": 1,
        "floor": 0.2,
        "decay": 0.5,
        "premium": 12,
        "mean": 8,
    },
    "C": {"decay": 0.1},
    "D": {"base": 1.2},
}
TABLE = {
    "spend": (1.952651453, 3.625150320, 0, 3.108510003),
    "loss_ratio_without": (0.5, 0.666666667, 0.5, 1.2),
    "loss_ratio": (0.354743345, 0.287652110, 0.5, 0.424340872),
    "ruin": (0.186072783, 0.118074636, 0.303265330, 0.238621340),
    "adjustment_coefficient": (0.0645256655, 0.0890434863, 0.05, 0.0575659128),
    "dividends": (129.2413931, 204.3544075, 75.75684772, 98.56701531),
    "profitable_from": (0, 0, 0, 0.273542912),
    "profitable_to": (7.498615373, 10.22881277, 6.148147331, 7.494717871),
    "sensitivity": (0.124264532, 0.223890598, 0, 0.145106501),
    "prevention_pays": (True, True, False, True),
    "at_bound": (False, False, True, False),
}


@pytest.mark.parametrize("objective", ["ruin", "adjustment", "dividends"])
@pytest.mark.parametrize("case", CASES)
def test_reference_table(case, objective):
    result = problem(objective, **CASES[case]).solve()
    found = result.values | {name: column[0] for name, column in result.curve.items()}
    expected = {name: row["ABCD".index(case)] for name, row in TABLE.items()}
    assert {name: found[name] for name in TABLE} == approx(expected, rel=3e-7, abs=0)
    assert result.status == "optimal"
    assert result.closed_form.difference <= 3 * result.error < 1e-4


@pytest.mark.parametrize(
    ("case", "spend", "surplus"),
    [
        ("A", 0.916290732, 37.91854634),
        ("B", 1.713271067, 44.150467),
        ("C", 0, 35),
        ("D", 2.251291799, 31.24354101),
    ],
)
def test_expected_surplus(case, spend, surplus):
    result = problem("expected_surplus", **CASES[case]).solve()
    assert (result.values["spend"], *result.curve["expected_surplus"]) == approx(
        (spend, surplus), rel=1e-8, abs=0
    )


def test_more_on_case_a():
    result = problem(top={"surplus": [0, 10, 15]}).solve()
    assert 1 - np.array(result.curve["ruin"]) == approx([0.645256655, 0.813927217, 0.865238092])
    assert 1 - np.array(result.curve["ruin_without"]) == approx([0.5, 0.696734670, 0.763816724])
    assert result.values["frequency"] == approx(0.285474335)
    assert result.curve["expected_surplus"][1] == approx(35.96302601)
    assert problem("expected_surplus").solve().values["loss_ratio"] == approx(0.385305154)
    short = 1 - np.array(problem(top={"surplus": [10, 20]}).solve().curve["ruin"])
    assert 1 - short[0] / short[1] == approx(0.0980412814)


def test_erlang_claims():
    result = problem(claims=Gamma(shape=2, scale=5)).solve()
    found = result.curve["ruin"][0], result.values["adjustment_coefficient"], result.curve["dividends"][0]
    assert found == approx((0.156053018, 0.0961845311, 145.0401579))


@pytest.mark.parametrize("solver", SOLVER_NAMES)
@pytest.mark.parametrize(
    ("threshold", "spend", "ratio"),
    [(0, 1.952651453, 0.354743345), (1, 2.821134654, 0.404605030), (3, 0, 0.5), (4 - math.log(5), 0, 0.5)],
)
def test_thresholds_by_every_solver(threshold, spend, ratio, solver):
    result = problem(threshold=threshold).solve(solver=solver)
    assert (result.values["spend"], result.values["loss_ratio"]) == approx((spend, ratio), rel=1e-5, abs=0)
    assert (result.status, result.solver.name) == ("optimal", solver)


def test_the_worse_optimum_past_a_threshold():
    values = problem(threshold=3, spend=[3, 10]).solve().values
    assert (values["spend"], values["loss_ratio"]) == approx((4.503335827, 0.555967692))
    assert not values["prevention_pays"]


def test_a_threshold_can_part_the_profitable_spends():
    result = problem(base=0.9, floor=0.05, threshold=3).solve()
    assert any("from 0 to 1 or from 3.3" in line for line in result.summary)
    assert result.values["profitable_from"] < result.values["spend"] < result.values["profitable_to"]


@pytest.mark.parametrize(
    ("changes", "spend"),
    [
        ({"decay": 0.2}, 0),  # equation 10 with equality
        ({"decay": 0}, 0),
        ({"floor": 0.5}, 0),
        ({"floor": 0}, 9),
        ({"floor": 0, "decay": 100}, 9.99),  # the claim rate underflows
        ({"floor": 0, "response": "power", "exponent": 2}, 19 / 3),
        ({"response": "power", "exponent": 1}, math.sqrt(12) - 2),
        ({"spend": [0, 1]}, 1),
        ({"spend": [3, math.inf]}, 3),
    ],
)
def test_edges_of_the_response(changes, spend):
    values = problem(**changes).solve().values
    assert values["spend"] == approx(spend, rel=1e-8, abs=0)
    assert values["closed_form_spend"] == approx(spend, rel=1e-12, abs=0)


def test_a_fixed_spend_is_evaluated():
    result = problem(spend=1).solve()
    assert (result.status, result.values["loss_ratio"]) == ("evaluated", approx((2.5 + 2.5 / math.e) / 9))


def test_certain_ruin():
    result = problem(mean=40).solve()
    assert (result.status, result.curve["ruin"]) == ("certain_ruin", [1])
    assert result.values["loss_ratio"] == approx(1.418973382)
    assert result.curve["dividends"] == approx([31.41157568])
    assert result.to_dict()["values"]["adjustment_coefficient"] is None
    assert result.to_dict()["values"]["profitable_to"] is None
    most_profitable = problem("expected_surplus", mean=40).solve()
    assert most_profitable.values["spend"] == approx(math.log(10))
    assert "drift is not positive" in most_profitable.warnings[0]
    assert problem(base=1.2, spend=[0, 0.2]).solve().status == "certain_ruin"


def test_dividends_at_a_loss_ratio_of_one_and_above_the_barrier():
    result = problem("dividends", base=1, decay=0, top={"surplus": [10, 20, 27]}).solve()
    assert result.curve["dividends"] == approx([20, 30, 37])
    assert result.closed_form.difference < 1e-5


def test_expected_surplus_at_time_zero_and_at_the_whole_premium():
    now = problem("expected_surplus", top={"horizon": 0}).solve()
    assert (now.values["spend"], now.curve["expected_surplus"]) == (approx(0.916290732), [10])
    assert problem("expected_surplus", premium=0.5).solve().values["spend"] == 0.5


def test_heavy_tails_have_no_adjustment_coefficient():
    result = problem("adjustment", claims=Lomax(shape=1.5, scale=5)).solve()
    assert result.values["spend"] == approx(1.952651453)
    assert result.values["adjustment_coefficient"] is None
    assert "no adjustment coefficient" in result.warnings[0]


def test_a_tiny_probability_of_ruin_does_not_stall_the_solver():
    assert problem(top={"surplus": [300]}).solve(solver="slsqp", start="cold").values["spend"] == approx(
        1.952651453
    )


@pytest.mark.parametrize("unit", [1e-6, 1e10])
@pytest.mark.parametrize("solver", ["ipopt", "clarabel"])
@pytest.mark.parametrize(("objective", "spend"), [("ruin", 1.952651453), ("expected_surplus", 0.916290732)])
def test_the_unit_of_money_does_not_matter(unit, solver, objective, spend):
    top = {"surplus": [10 * unit], "barrier": 20 * unit}
    scaled = problem(objective, premium=10 * unit, mean=10 * unit, decay=1 / unit, top=top).solve(
        solver=solver
    )
    assert scaled.values["spend"] / unit == approx(spend, rel=1e-5)
    assert scaled.curve["ruin"] == approx(problem(objective).solve().curve["ruin"], rel=1e-5)


@pytest.mark.parametrize("seed", range(32))
def test_random_parameters_against_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    law = [
        Exponential(mean=3),
        Gamma(shape=0.4, scale=50),
        Lognormal(meanlog=5, sdlog=1.2),
        Lomax(shape=1.7, scale=2),
        Pareto(shape=3, minimum=1e5),
        Weibull(shape=0.7, scale=1),
        Uniform(low=1, high=4),
        Discrete(values=[1, 5, 20]),
    ][seed % 8]
    base = 10 ** rng.uniform(-1, 3)
    premium = base * law.mean * rng.uniform(0.7, 3)
    lever = {"floor": base * rng.uniform(0, 0.8), "decay": 10 ** rng.uniform(0, 3) / premium}
    if rng.random() < 0.5:
        lever |= {"response": "power", "exponent": rng.uniform(0.3, 4)}
    if rng.random() < 0.3:
        lever["threshold"] = premium * rng.uniform(0, 0.4)
    objective = "ruin" if seed < 20 else "expected_surplus"
    top = {"surplus": [law.mean], "barrier": None}
    posed = problem(objective, base=base, premium=premium, claims=law, top=top, **lever)
    values = posed.solve(solver="clarabel" if seed % 3 == 0 else None).values
    assert values["spend"] == approx(values["closed_form_spend"], rel=1e-5, abs=0)
    costs = posed.spending().cost(np.linspace(0, premium * 0.999, 2000))
    assert posed.spending().cost(values["spend"]) <= costs.min() + 1e-12 * abs(costs.min())


@pytest.mark.parametrize(
    ("response", "spend"),
    [
        (lambda p: 0.25 + 0.25 * math.exp(-p), 1.952651453),
        (lambda p: 0.5 + 0.5 * math.exp(-p), 1.952651453),  # as a share of the base rate
        (lambda p: np.interp(p, [0, 1.3, 4], [0.5, 0.3, 0.28]), 1.3),  # the optimum is a kink
        (lambda p: np.interp(p, [0, 1, 4, 5], [0.5, 0.4, 0.39, 0.1]), 5),  # the second of two dips
        (lambda p: 0.5 - 0.1 * math.sqrt(p), (5 - math.sqrt(15)) ** 2),  # p − 10√p + 10 = 0
        (lambda p: 0.5, 0),
    ],
)
def test_own_response(response, spend):
    result = problem(response=response).solve()
    assert result.status == "locally_optimal"
    assert result.values["spend"] == approx(spend, rel=1e-5, abs=0)


def test_own_response_has_a_sensitivity_but_no_conic_form():
    posed = problem(response=lambda p: 0.25 + 0.25 * math.exp(-p))
    assert posed.solve().values["sensitivity"] == approx(0.124264532, rel=1e-5)
    with pytest.raises(InputError, match=r"These fit: ipopt, slsqp, trust-constr\. There is no conic form"):
        posed.solve(solver="clarabel")
    with pytest.raises(InputError, match="Python function"):
        posed.build().algebraic()


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"premium": 0}, "portfolio.premium"),
        ({"base": 0}, "portfolio.frequency"),
        ({"floor": 0.6}, "prevention.floor"),
        ({"floor": -1}, "prevention.floor"),
        ({"decay": -1}, "prevention.decay"),
        ({"decay": math.nan}, "prevention.decay"),
        ({"decay": None}, "prevention.decay"),
        ({"response": "power"}, "prevention.exponent"),
        ({"response": "power", "exponent": 0}, "prevention.exponent"),
        ({"exponent": 2}, "prevention.exponent"),
        ({"response": "powr"}, "prevention.response"),
        ({"response": lambda p: 0.3}, "prevention.response"),
        ({"response": lambda p: 0.5 - p}, "prevention.response"),
        ({"response": lambda p: 0.5 / p}, "prevention.response"),
        ({"threshold": 10}, "prevention.threshold"),
        ({"spend": [10, 12]}, "prevention.spend"),
        ({"claims": Lomax(shape=1, scale=1)}, "claims.shape"),
        ({"top": {"surplus": [-1]}}, "surplus"),
        ({"top": {"barrier": 0}}, "barrier"),
        ({"top": {"horizon": -1}}, "horizon"),
        ({"objective": "dividends", "top": {"barrier": None}}, "barrier"),
        ({"objective": "expected_surplus", "top": {"horizon": None}}, "horizon"),
        ({"top": {"solve": {"method": "march"}}}, "solve.method"),
        ({"top": {"solve": {"solver": "highs"}}}, "solve.solver"),
    ],
)
def test_bad_input_names_its_key(changes, key):
    with pytest.raises(InputError) as error:
        problem(**changes).solve()
    assert error.value.key == key


def test_a_users_row_has_its_price():
    def solved(most):
        program = problem().build()
        program.model.promise = pyo.Constraint(expr=program.model.frequency <= most)
        return program.solve()

    tight, looser = solved(0.26), solved(0.26 + 1e-6)
    assert tight.values["spend"] == approx(math.log(25))
    (price,) = tight.constraints
    assert (price.name, price.binding, tight.closed_form) == ("promise", True, None)
    assert price.price == approx((tight.values["loss_ratio"] - looser.values["loss_ratio"]) / 1e-6, rel=1e-3)


def test_a_users_row_below_the_threshold():
    program = problem(threshold=3).build()
    program.model.least = pyo.Constraint(expr=program.model.spend >= 0.4)
    assert program.solve().values["spend"] == approx(0.4)


@pytest.mark.parametrize(("threshold", "spend"), [(0, 1.952651453), (1, 2.821134654), (3, 0)])
def test_the_exported_model_has_the_same_optimum(threshold, spend, tmp_path):
    model, meaning = problem(threshold=threshold).build().algebraic()
    model.write(str(tmp_path / "prevention.nl"))
    solve_model(model, SOLVERS["ipopt"])
    assert model.spend.value == approx(spend, abs=1e-6)
    assert "loss ratio" in meaning


@pytest.mark.parametrize("objective", ["ruin", "adjustment", "dividends", "expected_surplus"])
def test_the_chart_peaks_at_the_answer(objective):
    result = pickle.loads(pickle.dumps(problem(objective).solve()))
    line = result.charts()[0].series[0]
    best = np.nanargmin(line.y) if objective == "ruin" else np.nanargmax(line.y)
    assert line.x[best] == result.values["spend"]


def test_a_constraint_class_must_say_where_it_applies_and_what_it_is():
    class Nowhere(Constraint):
        def rows(self, program):
            yield program.model.spend <= 1

    class Nameless(Nowhere):
        problem = "prevention"

    for constraint in (Nowhere(), Nowhere(name="budget"), Nameless()):
        with pytest.raises(InputError, match='Write problem = "prevention" and kind'):
            problem(top={"constraints": [constraint]})
    assert problem(top={"constraints": [Nameless(name="budget")]}).solve().values["spend"] == approx(1)


def test_a_subclass_of_the_lever_is_obeyed_or_refused():
    class Twice(Prevention):
        def frequency(self, base, spend):
            return super().frequency(base, 2 * np.asarray(spend))

    class Steeper(Prevention):
        def log_share(self, working, log1p=np.log1p):
            return -2 * working

    class Idle(Prevention):
        def apply(self, position, **levels):
            return position

    for own in (Twice, Steeper):  # with no floor, the best spend is c − 1/decay, and both double the decay
        assert problem().replace(prevention=own(decay=1)).solve().values["spend"] == approx(9.5, abs=1e-5)
    with pytest.raises(InputError, match="prevention: has its own `apply`"):
        problem().replace(prevention=Idle(decay=1))
