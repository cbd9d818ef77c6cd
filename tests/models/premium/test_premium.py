"""The best premium. Expected values are recomputed from the formulas of Thøgersen (2016)."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

from ruinopt.models.contracts.terms import Deductible
from ruinopt.models.errors import InputError
from ruinopt.models.laws import Discrete, Exponential, Gamma, Lognormal, Lomax, Pareto, Uniform, Weibull
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.premium.problem import PremiumProblem
from ruinopt.solvers.bridge import solve_model
from ruinopt.solvers.registry import SOLVERS

FIRE = Lognormal(meanlog=1.6, sdlog=1.99)
AVERSE = {"frequency": 0.1, "risk_aversion": {"rate": 0.5}}  # the paper's Section 3.2
TWO = [{"customers": 6000, "deductible": 0}, {"customers": 4000, "deductible": 5000}]


def problem(deductible=1000, *, claims=FIRE, share=None, cap=None, top=None, **market):
    """The paper's Example 2, with changes."""
    base = {
        "customers": 10000,
        "liability": 5000,
        "interest": 0.02,
        "frequency": {"rate": 3},
        "risk_aversion": 3,
    }
    constraints = [{"kind": "market_share", "at_least": share}] * (share is not None)
    constraints += [{"kind": "premium", "at_most": cap}] * (cap is not None)
    return PremiumProblem(
        claims=claims,
        deductible={"amount": deductible},
        market=base | market,
        constraints=constraints,
        **top or {},
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {"premium": 2458.0626808, "premium_max_drift": 474.22090414, "max_drift": 1720737.7536}),
        ({}, {"portfolio_size": 55.047882465, "average_frequency": 2.0673789917, "drift": 129729.18664}),
        ({}, {"ratio": 0.024212260234}),
        ({"top": {"objective": "drift"}}, {"premium": 474.22090414, "drift": 1720737.7536}),
        ({"deductible": 220}, {"ratio": 0.024401662}),
        ({"deductible": 590}, {"ratio": 0.024299945}),
        ({"deductible": 1070}, {"ratio": 0.024198917}),
        (
            {"deductible": [0, 5000]},
            {"deductible": 9.8436082, "premium": 3739.2195138, "ratio": 0.024470147573},
        ),
        ({"deductible": [0, math.inf]}, {"deductible": 9.8436082}),
        ({"deductible": 0}, {"premium_max_drift": 699.34277298, "premium": 3791.6534898}),
        (
            {"deductible": 5000},
            {"premium_max_drift": 286.00138184, "premium": 1365.9703856, "max_drift": 1042761.1864},
        ),
        ({"customers": 500, "liability": 20500}, {"premium": 867.80338335}),
        ({"customers": 20500, "liability": 500}, {"premium": 3692.9127063}),
        ({"risk_aversion": 0.5, "frequency": {"rate": 6.5}}, {"premium": 116.74707122}),
        ({"risk_aversion": 6.5, "frequency": {"rate": 0.5}}, {"premium": 45435.950587}),
        ({"liability": 2e6}, {"premium": 474.22090414, "drift": -274262.24635}),
        ({"share": 0.05}, {"premium": 1415.5139971, "ratio": 0.02230533515}),
        ({"cap": 2000}, {"premium": 2000, "ratio": 0.02382654599}),
        (
            {"frequency": {"shape": 2, "rate": 3}},
            {"premium_max_drift": 766.53992939, "premium": 3454.7459768},
        ),
        (AVERSE, {"premium_max_drift": 94.672491323, "premium": 493.74189876, "ratio": 0.084763091954}),
        (AVERSE | {"deductible": [300, 5000]}, {"deductible": 300}),
        (
            {"frequency": 0.1, "risk_aversion": {"shape": 2, "rate": 0.5}},
            {"premium_max_drift": 152.86726737, "premium": 707.0746092, "ratio": 0.12741003289},
        ),
        (
            {"risk_aversion": {"rate": 0.5}},
            {"premium_max_drift": 451.21618776, "premium": 6224.8112278, "ratio": 0.064338244821},
        ),
        (
            {"top": {"submarkets": TWO}},
            {"1.premium": 3650.4889925, "2.premium": 1492.8943811, "ratio": 0.024252747171},
        ),
    ],
)
def test_reference_table(changes, expected):
    result = problem(**changes).solve()
    assert result.answered
    assert {name: result.values[name] for name in expected} == approx(expected, rel=1e-7)


def test_sub_markets_solved_one_by_one_are_less_safe():
    alone = [
        problem(p["deductible"], customers=p["customers"], liability=p["customers"] / 2).solve().values
        for p in TWO
    ]
    assert sum(v["drift"] for v in alone) / sum(v["variance"] for v in alone) == approx(0.024210485629)


def test_reservation_prices():
    posed = problem()
    found = [posed.reservation_price(*customer, d) for d in (0, None) for customer in [(0.1, 2), (0.5, 3)]]
    assert found == approx([138.63035187, 1030.7588054, 94.672491323, 708.76527065])
    m1, m2 = 5.1136571058, 47080.562806
    by_deviation = problem(price_rule="standard_deviation").reservation_price(0.1, 2)
    assert by_deviation == approx(0.1 * m1 + 2 * math.sqrt(0.02 * 0.1 * m2 / 2))
    assert problem(price_rule="expected_value").reservation_price(0.1, 0.3) == approx(1.3 * 0.1 * m1)


@pytest.mark.parametrize("solver", ["ipopt", "slsqp", "trust-constr", "clarabel", "scs"])
@pytest.mark.parametrize(
    ("changes", "premium"),
    [
        ({}, 2458.0626808),
        ({"share": 0.05}, 1415.5139971),
        (AVERSE, 493.74189876),
        (AVERSE | {"cap": 0.2}, 0.2),
    ],
)
def test_every_solver(changes, premium, solver):
    result = problem(**changes).solve(solver=solver)
    assert (result.values["premium"], result.solver.name) == (approx(premium, rel=1e-5), solver)


def test_the_curve_keeps_the_logarithm():
    result = problem(top={"surplus": [0, 50, 1e5]}).solve()
    assert result.status == "optimal"
    assert result.curve["log_ruin"] == approx([0, -2.4212260234, -4842.4520468])
    assert result.curve["ruin"] == approx([1, math.exp(-2.4212260234), 0])
    assert result.to_dict()["curve"]["expected_time_to_ruin"] == [None] * 3


def test_certain_ruin():
    result = problem(liability=2e6, top={"surplus": [1000]}).solve()
    assert (result.status, result.curve["ruin"], result.values["premium_min_ruin"]) == (
        "certain_ruin",
        [1],
        None,
    )
    assert result.curve["expected_time_to_ruin"] == approx([1000 / 274262.24635])


def test_a_largest_drift_of_zero():
    most = problem(liability=0, top={"objective": "drift"}).solve().values["drift"]
    result = problem(liability=most, top={"surplus": [1000]}).solve()
    assert (result.status, result.values["premium"]) == ("certain_ruin", approx(474.22090414))
    assert result.curve["expected_time_to_ruin"] == [math.inf]


@pytest.mark.parametrize(
    ("changes", "premium"),
    [
        ({"share": 1}, 0),
        ({"share": 1, "frequency": {"shape": 0.3, "rate": 1}}, 0),
        ({"share": 1, "frequency": {"shape": 2.5, "rate": 1}, "deductible": [0, 1000]}, 0),
        ({"cap": 0}, 0),
        ({"cap": 1}, 1),
        ({"cap": 40, "risk_aversion": 0}, 40),
        (AVERSE | {"share": 1}, 0.51136571058),
        (AVERSE | {"interest": 0}, 0.51136571058),
        # The best margin is exp(−5001) times a small sum.
        ({"claims": Exponential(mean=1), "deductible": 0, "risk_aversion": 0.01}, 1.0002**2 / 0.0006),
    ],
)
def test_what_forces_certain_ruin(changes, premium):
    result = problem(**changes).solve()
    assert (result.status, result.values["premium"]) == ("certain_ruin", approx(premium, rel=1e-8, abs=0))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"liability": 0}, "market.liability"),
        (AVERSE | {"liability": 0}, "market.liability"),
        ({"liability": 0, "top": {"submarkets": TWO}}, "market.liability"),
        ({"liability": 0, "share": 0}, "market.liability"),
        ({"risk_aversion": 0}, "market.risk_aversion"),
        ({"interest": 0}, "market.interest"),
        ({"interest": 0, "risk_aversion": {"rate": 1}}, "market.interest"),
        ({"share": 1, "deductible": [0, math.inf]}, "deductible.amount"),
    ],
)
def test_no_finite_optimum_is_refused(changes, cause):
    result = problem(**changes).solve()
    assert result.status == "unbounded"
    assert cause in result.message


@pytest.mark.parametrize("top", [{}, {"submarkets": TWO}])
def test_a_large_share_of_customers_who_seldom_claim(top):
    """With so small a shape the premium is all but 0, where the drift is level to rounding error."""
    result = problem(share=0.85, frequency={"shape": 0.11, "rate": 1}, top=top).solve()
    assert (result.status, result.values["market_share"]) == ("certain_ruin", approx(0.85))


def test_no_liability_is_fine_under_a_bound():
    assert problem(liability=0, cap=2000).solve().values["premium"] == approx(2000)
    assert problem(liability=0).solve().values["premium_max_drift"] == approx(474.22090414)


def test_identical_customers_pay_their_reservation_price():
    result = problem(frequency=0.1, risk_aversion=2).solve()
    assert (result.values["premium"], result.values["portfolio_size"]) == approx((94.672491323, 10000))


@pytest.mark.parametrize(
    ("key", "limit", "relaxed", "changes"),
    [
        ("share", 0.05, 0.049999, {}),
        ("share", 0.6, 0.599999, {"top": {"objective": "drift"}}),
        ("share", 1, 0.999999, AVERSE),
        ("share", 0.05, 0.049999, {"top": {"submarkets": TWO}}),
        ("cap", 2000, 2000.01, {}),
        ("cap", 2000, 2000.01, {"deductible": [0, 5000]}),
        ("cap", 1000, 1000.01, {"top": {"submarkets": TWO}}),
        ("cap", 2000, 2000.01, {"top": {"solve": {"solver": "clarabel"}}}),
    ],
)
def test_prices_agree_with_solving_again(key, limit, relaxed, changes):
    tight, looser = (problem(**changes, **{key: each}).solve() for each in (limit, relaxed))
    gain = (looser.values["objective"] - tight.values["objective"]) / abs(relaxed - limit)
    assert (tight.constraints[0].binding, tight.constraints[0].price) == (True, approx(gain, rel=1e-3))


def test_a_slack_constraint_changes_nothing():
    result = problem(cap=3000).solve()
    (cap,) = result.constraints
    assert (cap.name, cap.binding, cap.price, cap.slack) == ("premium", False, 0, approx(3000 - 2458.0626808))


@pytest.mark.parametrize("unit", [1e-6, 1e10])
@pytest.mark.parametrize(("ends", "solver"), [([1000], "clarabel"), ([1000], "ipopt"), ([0, 5000], "ipopt")])
def test_the_unit_of_money_does_not_matter(unit, ends, solver):
    def values(unit):
        claims = Lognormal(meanlog=1.6 + math.log(unit), sdlog=1.99)
        money = {"liability": 5000 * unit, "risk_aversion": 3 / unit, "cap": 3000 * unit}
        found = problem([end * unit for end in ends], claims=claims, **money).solve(solver=solver).values
        return found["premium"] / unit, found["deductible"] / unit, found["ratio"] * unit

    assert values(unit) == approx(values(1), rel=1e-6)


LAWS = [
    Exponential(mean=30),
    Gamma(shape=0.4, scale=500),
    Lognormal(meanlog=5, sdlog=1.2),
    Lomax(shape=2.7, scale=20),
    Pareto(shape=3, minimum=1e5),
    Weibull(shape=0.7, scale=10),
    Uniform(low=10, high=400),
    Discrete(values=[10, 50, 200]),
]


@pytest.mark.parametrize("seed", range(32))
def test_random_parameters_against_the_closed_form(seed):
    rng, law = np.random.default_rng(seed), LAWS[seed % 8]
    traits = [10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(0, 2.5) / law.mean]
    traits[seed // 16] = {"rate": 1 / traits[seed // 16]}
    result = problem(
        law.mean * rng.uniform(0, 1.5),
        claims=law,
        liability=law.mean * 10 ** rng.uniform(-2, 3),
        frequency=traits[0],
        risk_aversion=traits[1],
        share=10 ** rng.uniform(-3, 0) if rng.random() < 0.3 else None,
    ).solve(solver="clarabel" if seed % 3 == 0 else None)
    assert result.status in ("optimal", "certain_ruin")
    assert result.values["premium"] == approx(result.values["closed_form_premium"], rel=1e-5)


@pytest.mark.parametrize(
    ("rule", "shapes", "aversion"),
    [("variance", (0.6, 3), 2), ("standard_deviation", (2.5, 0.5), 2), ("expected_value", (30, 1), 0.4)],
)
def test_both_traits_random_against_direct_integration(rule, shapes, aversion):
    frequencies, aversions = (
        stats.gamma(shapes[0], scale=0.3 / shapes[0]),
        stats.gamma(shapes[1], scale=aversion / shapes[1]),
    )
    weighted = stats.gamma(shapes[0] + 1, scale=0.3 / shapes[0])
    traits = {"frequency": {"shape": shapes[0], "rate": shapes[0] / 0.3}}
    traits["risk_aversion"] = {"shape": shapes[1], "rate": shapes[1] / aversion}
    posed = problem(price_rule=rule, liability=50, **traits)
    price, (m1, m2) = posed.demands()[0].price, (5.1136571058, 47080.562806)

    def ratio(premium):
        def least_frequency(beta):
            return optimize.brentq(lambda alpha: price(alpha, beta, m1, m2) - premium, 0, 2 * premium / m1)

        roots = np.linspace(0, math.sqrt(aversions.isf(1e-14)), 801)[1:]
        least = np.array([least_frequency(root**2) for root in roots])
        density = aversions.pdf(roots**2) * 2 * roots * 10000
        size = integrate.simpson(frequencies.sf(least) * density, x=roots)
        losses = integrate.simpson(0.3 * weighted.sf(least) * density, x=roots)
        return (size * premium - losses * m1 - 50) / (losses * m2)

    values = posed.solve().values
    assert ratio(values["premium"]) == approx(values["ratio"], rel=1e-4)
    assert ratio(values["premium"]) > max(ratio(values["premium"] * 0.99), ratio(values["premium"] * 1.01))


def best_by_search(posed, deductible):
    def loss(log_position):
        return -Business(
            [Offer.at(posed.demands()[0], math.exp(log_position), deductible)], posed.market.liability
        ).ratio

    return -optimize.minimize_scalar(loss, bounds=(-3, 3), method="bounded", options={"xatol": 1e-10}).fun


@pytest.mark.parametrize(
    "changes",
    [
        {"frequency": 0.1, "risk_aversion": {"shape": 0.4, "rate": 0.5}},  # a false peak at the kink
        {"frequency": {"shape": 0.7, "rate": 2}, "price_rule": "standard_deviation", "deductible": [0, 3000]},
        {"frequency": {"shape": 3.5, "rate": 9}, "risk_aversion": {"rate": 0.5}, "deductible": [0, 3000]},
        {"claims": Discrete(values=[3, 8, 40, 900], weights=[50, 30, 10, 1]), "deductible": [0, 800]},
        {"claims": FIRE.sample(3000, np.random.default_rng(1)), "deductible": [0, 1000]},
    ],
)
def test_no_search_does_better(changes):
    posed = problem(**changes)
    values = posed.solve().values
    low, high = posed.deductible.amount
    trials = np.unique(
        np.clip(
            [*np.geomspace(0.1, 3000, 15), 8, 40, *values["deductible"] * np.array([0.99, 1, 1.01])],
            low,
            high,
        )
    )
    assert values["ratio"] == approx(max(best_by_search(posed, each) for each in trials), rel=1e-11)


def test_a_sub_market_that_adds_only_risk_is_closed():
    parts = [{"name": "Keen", "customers": 6000}, {"name": "cool", "customers": 4000, "risk_aversion": 1}]
    result = problem(top={"submarkets": parts}).solve()
    assert result.values["keen.premium"] == approx(problem(customers=6000).solve().values["premium"])
    assert (result.values["cool.premium"], result.values["cool.portfolio_size"]) == (math.inf, 0)
    assert result.status == "optimal"


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"share": 1.5}, "constraints.0.at_least"),
        ({"cap": -1}, "constraints.0.at_most"),
        ({"customers": 0}, "market.customers"),
        ({"customers": None}, "market.customers"),
        ({"customers": 9000, "top": {"submarkets": TWO}}, "market.customers"),
        ({"liability": -1}, "market.liability"),
        ({"interest": math.inf}, "market.interest"),
        ({"frequency": 0}, "market.frequency"),
        ({"frequency": {"rate": 0}}, "market.frequency.rate"),
        ({"frequency": {"shape": 0, "rate": 1}}, "market.frequency.shape"),
        ({"frequency": {"rat": 1}}, "market.frequency.rat"),
        ({"risk_aversion": -1}, "market.risk_aversion"),
        ({"risk_aversion": "high"}, "market.risk_aversion"),
        ({"price_rule": "varience"}, "market.price_rule"),
        ({"deductible": -1}, "deductible.amount"),
        ({"claims": Exponential(mean=1)}, "deductible.amount"),
        ({"claims": Lomax(shape=2, scale=1)}, "claims.shape"),
        ({"top": {"surplus": [-1]}}, "surplus"),
        (
            {"top": {"submarkets": [{"name": "a", "customers": 5000}, {"name": "A", "customers": 5000}]}},
            "submarkets.1.name",
        ),
        ({"top": {"solve": {"method": "lp"}}}, "solve.method"),
        ({"deductible": [0, 9], "top": {"solve": {"method": "conic"}}}, "solve.method"),
        ({"deductible": [0, 9], "top": {"solve": {"solver": "clarabel"}}}, "solve.solver"),
        ({"top": {"solve": {"solver": "osqp"}}}, "solve.solver"),
    ],
)
def test_bad_input_names_its_key(changes, key):
    with pytest.raises(InputError) as error:
        problem(**changes).solve()
    assert error.value.key == key


@pytest.mark.parametrize(
    ("changes", "row", "name", "expected"),
    [
        ({}, lambda m: m.portfolio_size >= 500, "premium", 1415.5139971),
        ({}, lambda m: m.premium >= 4000, "premium", 4000),
        ({}, lambda m: m.premium >= 20000, "premium", 20000),  # where the drift is flat
        ({}, lambda m: m.premium >= 1e6, "premium", 1e6),
        ({}, lambda m: m.drift >= 1e6, "drift", 1e6),
        (AVERSE, lambda m: m.premium <= 0.2, "premium", 0.2),
        ({"deductible": [0, 5000]}, lambda m: m.deductible >= 1000, "premium", 2458.0626808),
        ({"top": {"submarkets": TWO}}, lambda m: m.offers["1"].premium <= 3000, "1.premium", 3000),
        (
            {"claims": FIRE.sample(500, np.random.default_rng(1)), "deductible": [0, 1000]},
            lambda m: m.deductible >= 200,
            "deductible",
            200,
        ),
    ],
)
def test_a_users_own_row(changes, row, name, expected):
    program = problem(**changes).build()
    program.model.mine = pyo.Constraint(expr=row(program.model))
    result = program.solve()
    assert result.values[name] == approx(expected)
    assert [(each.name, each.binding) for each in result.constraints] == [("mine", True)]


@pytest.mark.parametrize(
    ("changes", "objective"),
    [({"cap": 2000}, 0.02382654599), ({"liability": 2e6}, 2e6 - 274262.24635), (AVERSE, 0.084763091954)],
)
def test_the_exported_model_has_the_same_optimum(changes, objective, tmp_path):
    model, _ = problem(**changes).build().algebraic()
    model.write(str(tmp_path / "premium.nl"))
    assert solve_model(model, SOLVERS["ipopt"]).objective == approx(objective, rel=1e-6)


def test_a_free_deductible_cannot_be_exported():
    with pytest.raises(InputError, match="free deductible"):
        problem([0, 5000]).build().algebraic()


@pytest.mark.parametrize(
    "changes", [{}, {"liability": 2e6}, {"frequency": 0.1}, {"top": {"submarkets": TWO}}]
)
def test_the_chart_peaks_at_the_answer(changes):
    line, point = pickle.loads(pickle.dumps(problem(**changes).solve())).charts()[0].series
    assert np.nanmax(line.y) == approx(point.y[0], rel=1e-3)
    assert np.nanmax(line.y) <= point.y[0]


def test_a_free_deductible_on_the_danish_claims(data):
    import pandas as pd

    posed = problem([0, 100], claims=pd.read_csv(data / "danish_fire.csv")["Total"], liability=50)
    result = posed.solve()
    assert result.values["ratio"] >= max(best_by_search(posed, each) for each in range(0, 101, 5)) * (
        1 - 1e-11
    )
    assert any("leans on the largest losses" in warning for warning in result.warnings)


def test_a_warning_about_a_sub_market_s_claims_comes_once_and_names_it():
    firms = {"name": "firms", "customers": 4000, "claims": [0, 0, 10, 20, 30, 400]}
    warnings = problem(0, top={"submarkets": [{"customers": 6000}, firms]}).solve().warnings
    for words in ("2 zero amounts", "leans on the largest losses"):
        assert [each[:7] for each in warnings if words in each] == ["firms: "]


def test_a_deductible_that_pays_otherwise_is_refused():
    class Coinsured(Deductible):
        def retain(self, claim, **levels):
            return 0.5 * claim.layer(levels["amount"])

    with pytest.raises(InputError, match="deductible: has its own `retain`"):
        problem().replace(deductible=Coinsured(amount=1000))
