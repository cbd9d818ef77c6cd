import math
from types import SimpleNamespace

import numpy as np
import pytest

from ruinopt.analysis.simulation import simulate
from ruinopt.analysis.simulation.stopping import RuinBound
from ruinopt.analysis.simulation.surplus_process import SurplusProcess
from ruinopt.inputs.scenario import load
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.line import Line
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.contracts.reinsurance import QuotaShare
from ruinopt.models.laws import Exponential, Lomax


def ruin(surplus, claims, portfolio, **tables):
    claims = claims if isinstance(claims, dict) else {"law": "exponential", "mean": claims}
    return load({"problem": "ruin", "surplus": surplus, "claims": claims, "portfolio": portfolio, **tables})


def agrees(found, expected):
    curve = found.curve
    gaps = np.abs(np.subtract(curve["ruin"], expected))
    assert (gaps <= 4 * np.array(curve["standard_error"])).all(), (curve, expected)


OPTIMAL = {
    "franchise": ([0, 5, 20, 100], 10, {"loading": 0.1}, {"franchise": {"amount": [0, 10]}}),
    "quota share with interest": (
        [0, 1, 2, 3, 3.5, 4, 9],
        1,
        {"loading": 0.1, "interest": 0.05},
        {"quota_share": {"retained": [0, 1], "loading": 0.3}},
    ),
    "excess of loss": (
        [0, 1, 2, 5],
        1,
        {"loading": 0.5},
        {"excess_of_loss": {"retention": [0, math.inf], "loading": 0.7}},
    ),
    "heavy tail": (
        [0, 2, 10, 40],
        {"law": "lomax", "shape": 2.5, "scale": 1.5},
        {"loading": 0.5},
        {"quota_share": {"retained": [0, 1], "loading": 0.7}},
    ),
    "prevention with quota share": (
        [0, 10, 30, 60],
        10,
        {"frequency": 0.5, "premium": 6.5},
        {
            "prevention": {"spend": [0, 3], "floor": 0.25, "decay": 1},
            "quota_share": {"retained": [0, 1], "loading": 1},
        },
    ),
}


@pytest.mark.parametrize("name", OPTIMAL)
def test_simulation_agrees_with_the_solver_on_optimal_policies(name):
    *given, levers = OPTIMAL[name]
    found = simulate(ruin(*given, **levers), paths=10_000)
    agrees(found, found.curve["solver_ruin"])
    assert found.summary[0] == "The simulation agrees with the solver within four standard errors."


def test_simulation_agrees_with_the_solver_on_the_danish_claims(data):
    claims = {"file": str(data / "danish_fire.csv"), "column": "Total"}
    cover = {"retention": [0, math.inf], "loading": 0.3}
    found = simulate(
        ruin([0, 10, 50, 100, 200], claims, {"frequency": 197, "loading": 0.1}, excess_of_loss=cover),
        paths=4000,
    )
    agrees(found, found.curve["solver_ruin"])
    assert found.bias_bound < min(found.curve["standard_error"])


def test_a_wrong_curve_is_caught():
    problem = ruin([0, 5], 1, {"loading": 0.5})
    result = problem.solve()
    result.curve["ruin"] = [value + 0.03 for value in result.curve["ruin"]]
    assert "DISAGREES" in simulate(problem, result).summary[0]


def test_an_infinite_variance_leaves_no_bias():
    found = simulate(ruin([10, 100, 1000], {"law": "lomax", "shape": 2, "scale": 1}, {"loading": 0.1}))
    agrees(found, [0.627128, 0.164859, 0.011344])  # from the Pollaczek–Khinchine formula on refined grids
    assert found.bias_bound == 0


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_fixed_levers_is_priced_as_the_solver_prices_it(seed):
    draw = np.random.default_rng(seed).uniform
    problem = ruin(
        [0, 2, 8],
        {"law": "gamma", "shape": draw(0.5, 3), "scale": 2},
        {"loading": 0.6, "frequency": 2, "interest": 0.04 * (seed % 2)},
        franchise={"amount": draw(0, 2)},
        deductible={"amount": draw(0, 2)},
        limit={"amount": draw(5, 9)},
        excess_of_loss={"retention": draw(3, 7), "loading": 0.8},
        quota_share={"retained": draw(0.6, 1), "loading": 0.7},
        prevention={"spend": 0.1, "floor": 1.5, "decay": 2},
    )
    found = simulate(problem, seed=seed)
    agrees(found, found.curve["solver_ruin"])


def test_a_horizon_follows_the_ballot_theorem():
    """Takács: from nothing, survival to T has the probability E(1 − S/cT)₊, for claims S until then."""
    problem = ruin([0], {"law": "discrete", "values": [1]}, {"premium": 0.8})
    exact = 1 - sum(math.exp(-5) * 5**n / math.factorial(n) * (1 - n / 4) for n in range(4))
    agrees(simulate(problem, horizon=5, paths=50_000), [exact])
    assert simulate(problem).curve["ruin"] == [1]


def test_the_prevention_problem_is_simulated_at_its_best_spend():
    table = {"problem": "prevention", "surplus": [0, 10], "claims": {"law": "exponential", "mean": 10}}
    table |= {"portfolio": {"frequency": 0.5, "premium": 10}, "prevention": {"floor": 0.25, "decay": 1}}
    agrees(simulate(load(table)), [0.354743345, 0.186072783])  # Gauchon et al., equation 38, at their p*


def test_a_seed_repeats_and_the_order_of_the_surplus_is_kept():
    problem = ruin([3, -1, 0, 3, 1e6], 1, {"loading": 0.5})
    first, again, other = (simulate(problem, paths=2000, seed=seed) for seed in (1, 1, 2))
    assert first.to_dict() == again.to_dict() != other.to_dict()
    agrees(first, [math.exp(-1) / 1.5, 1, 1 / 1.5, math.exp(-1) / 1.5, 0])
    assert first.to_frame()["surplus"].tolist() == [3, -1, 0, 3, 1e6]


def test_all_risk_ceded_at_a_loss_is_safe_only_where_interest_pays_for_it():
    """The income is 0.05·x − 0.2, so from below 4 the surplus falls to zero, in 20·ln(4/(4 − x))."""
    problem = ruin(
        [1, 3, 4, 5], 1, {"loading": 0.1, "interest": 0.05}, quota_share={"retained": 0, "loading": 0.3}
    )
    solved = problem.solve()
    assert simulate(problem, solved, paths=50).curve["ruin"] == [1, 1, 0, 0]
    assert simulate(problem, solved, paths=50, horizon=27.7).curve["ruin"] == [1, 0, 0, 0]
    assert simulate(problem, solved, paths=50, horizon=27.8).curve["ruin"] == [1, 1, 0, 0]


def test_between_claims_the_surplus_moves_at_each_cell_s_own_rate():
    """The incomes are 2, 1 and −0.5, so a path climbs to 3 and rests there."""
    levers = {"quota_share": QuotaShare(retained=[0, 1], loading=1.5)}
    book = Book((Line(Exponential(mean=1), Portfolio(premium=2), levers),))
    process = SurplusProcess.under(book, [0, 1, 3], {"quota_share": [1, 0.6, 0]})
    hazards = SimpleNamespace(standard_exponential=lambda count: np.array([0.25, 1.5, 9, 9, 1]))
    surplus, time, _, claimed = process.flow(np.array([0, 0, 0, 4, 4.0]), hazards)
    assert surplus.tolist() == pytest.approx([0.5, 2, 3, 3, 3.5])
    assert time.tolist() == pytest.approx([0.25, 1.5, 2.5, 9, 1])
    assert claimed.tolist() == [True, True, False, True, True]


@pytest.mark.parametrize(
    ("law", "portfolio", "exact"),
    [
        (Exponential(mean=10), Portfolio(loading=0.1), {x: math.exp(-x / 110) / 1.1 for x in (50, 1000)}),
        (Lomax(shape=2, scale=1), Portfolio(loading=0.1), {100: 0.164859, 1000: 0.011344}),
        (
            Exponential(mean=1),
            Portfolio(premium=1.1, interest=0.05),
            {5: 0.177611, 10: 0.024145},
        ),  # Segerdahl
    ],
)
def test_the_bound_on_the_bias_holds_and_is_not_idle(law, portfolio, exact):
    bound = RuinBound(SurplusProcess.under(Book((Line(law, portfolio),)), [0], {}))
    for surplus, value in exact.items():
        assert value <= bound(surplus) <= 12 * value
