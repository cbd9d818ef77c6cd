"""ψ under contracts that do not change with the surplus."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ruinopt as ro

TEN = {"claims": ro.Exponential(mean=10), "portfolio": {"loading": 0.1}, "surplus": [0, 3, 8, 25, 50, 100]}


def solve(**keys):
    return ro.RuinProblem(**keys).solve()


def mixture(rates, weights):
    return ro.Mixture(components=[ro.Exponential(rate=rate) for rate in rates], weights=weights)


@pytest.mark.parametrize(
    ("claims", "portfolio", "expected", "within"),
    [
        # Goffard, Loisel and Pommeret (2015), Table 1, where the surplus is rounded.
        (stats.gamma(2), {"premium": 5}, {0.654427: 0.320477, 2.18027: 0.173092, 5.33268: 0.043754}, 1e-6),
        # Gerber (1979), as on actuar's help page for `ruin`.
        (
            mixture([3, 7], [0.5, 0.5]),
            {"frequency": 3, "premium": 1},
            {x: (24 * math.exp(-x) + math.exp(-6 * x)) / 35 for x in (0, 0.3, 1, 4)},
            1e-6,
        ),
        # Miśta (2003), to five places.
        (mixture([0.2, 1.5], [0.3, 0.7]), {"loading": 0.3}, {1: 0.70156, 5: 0.55346, 10: 0.41986}, 6e-6),
        # Tijms, A First Course in Stochastic Models, Table 8.4.1.
        ([1.0], {"frequency": 0.2, "premium": 1}, {0.5: 0.11586, 1: 0.02288, 2: 0.00196}, 6e-6),
        ([1.0], {"frequency": 0.2, "premium": 1}, {5: 7.20e-7}, 6e-10),
        # The project's reference values, computed apart from this code on refined grids.
        (ro.Lomax(shape=2, scale=1), {"loading": 0.1}, {10: 0.627128, 100: 0.164859, 1000: 0.011344}, 1e-6),
        (
            ro.Exponential(mean=1),
            {"premium": 1.1, "interest": 0.05},
            {0: 0.790954, 1: 0.614392, 2: 0.465899, 5: 0.177611, 10: 0.024145},
            1e-6,
        ),
    ],
)
def test_published_values(claims, portfolio, expected, within):
    result = solve(claims=claims, portfolio=portfolio, surplus=list(expected))
    assert result.status == "evaluated"
    assert result.curve["ruin"] == pytest.approx(list(expected.values()), abs=within)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [  # From Ragulina's Theorems 1, 3 and 5, in the project's reference values.
        ({"franchise": 5}, [0.90909091, 0.89096399, 0.85491861, 0.74062041, 0.59970147, 0.39320043]),
        ({"limit": 20}, [0.90909091, 0.88019479, 0.8310337, 0.66239664, 0.47272938, 0.2406654]),
        (
            {"franchise": 5, "limit": 20},
            [0.90909091, 0.88744404, 0.84237735, 0.6832064, 0.50051338, 0.26855029],
        ),
        (
            {"franchise": 2, "limit": 6},
            [0.90909091, 0.84871542, 0.71668104, 0.40439047, 0.17439589, 0.03243453],
        ),
    ],
)
def test_franchise_and_limit(terms, expected):
    result = solve(**TEN, **{name: {"amount": amount} for name, amount in terms.items()})
    assert result.curve["ruin"] == pytest.approx(expected, abs=1e-6)
    assert "Ragulina" in result.closed_form.name
    assert result.closed_form.difference <= 3 * result.error <= 3e-6


def test_danish_claims(danish):
    result = solve(**danish, surplus=[0, 10, 50, 100, 200, 400], target_ruin=0.005)
    assert result.curve["ruin"] == pytest.approx(
        [0.9090909, 0.744733, 0.513236, 0.383824, 0.226673, 0.071149], abs=1e-6
    )
    assert result.values["capital"] == pytest.approx(861.4, abs=0.05)


@pytest.mark.parametrize(
    ("file", "column"),
    [("secura_re", "Loss"), ("fremtpl2sev", "ClaimAmount"), ("us_hurricane", "Normalized PL 2018")],
)
def test_the_error_is_honest_on_samples(data, file, column):
    problem = ro.RuinProblem(claims=pd.read_csv(data / f"{file}.csv")[column], portfolio={"loading": 0.1})
    usual, tight = problem.solve(), problem.solve(tolerance=2e-8)
    assert np.abs(np.subtract(usual.curve["ruin"], tight.curve["ruin"])).max() <= 3 * usual.error <= 3e-6


def test_a_light_tail_keeps_its_digits():
    surplus = np.array([100, 1000, 2000])
    result = solve(**TEN | {"surplus": surplus}, target_ruin=1e-8)
    assert result.curve["ruin"] == pytest.approx(np.exp(-surplus / 110) / 1.1, rel=1e-3)
    assert result.values["capital"] == pytest.approx(110 * math.log(1e8 / 1.1), rel=1e-5)
    assert result.values["adjustment_coefficient"] == pytest.approx(1 / 110, rel=1e-7)


def test_a_very_heavy_tail_follows_its_asymptote():
    # Embrechts and Veraverbeke (1982): ψ(x) ~ (tail of the equilibrium law)/η.
    result = solve(claims=ro.Lomax(shape=1.3, scale=1), portfolio={"loading": 0.5}, surplus=[1e12])
    assert result.curve["ruin"] == pytest.approx([1e12**-0.3 / 0.5], rel=2e-3)
    assert result.values["adjustment_coefficient"] is None


@pytest.mark.parametrize(("frequency", "loading"), [(197, 0.1), (10_000, 0), (197, -0.5), (1, -0.9)])
def test_interest_on_a_large_or_losing_book(frequency, loading):
    portfolio = {"frequency": frequency, "loading": loading, "interest": 0.05}
    result = solve(claims=ro.Exponential(mean=1), portfolio=portfolio, surplus=[0, 10, 20, 100, 1900, 2100])
    assert "Segerdahl" in result.closed_form.name
    assert result.closed_form.difference <= 3 * result.error <= 3e-6


@pytest.mark.parametrize("interest", [0.05, 2])
def test_a_negative_income_is_ruin_until_interest_covers_it(interest):
    # Segerdahl's formula with no premium, from where interest equals the shortfall of 0.07.
    start, above = 0.07 / interest, np.array([0.01, 0.2, 2.0])
    result = solve(
        claims=ro.Exponential(mean=1),
        portfolio={"loading": 0.1, "interest": interest},
        quota_share={"retained": 0.1, "loading": 0.3},
        surplus=[0.5 * start, *(start + above)],
    )
    assert result.curve["ruin"] == pytest.approx([1, *special.gammaincc(1 / interest, above / 0.1)], abs=1e-5)


def test_all_five_levers_act_in_order():
    # By hand: the policy pays 0, 0, 4, 8, 8; the insurer keeps half of at most 6.
    treaty = solve(
        claims=[1, 3, 5, 9, 30],
        portfolio={"loading": 0.5},
        franchise={"amount": 3},
        deductible={"amount": 1},
        limit={"amount": 8},
        excess_of_loss={"retention": 6, "loading": 0.75},
        quota_share={"retained": 0.5, "loading": 0.25},
        surplus=[0, 2.5, 10],
    )
    net = 1.5 * 4 - 1.75 * 0.8 - 1.25 * 1.6
    plain = solve(claims=[2, 3, 3], portfolio={"frequency": 0.6, "premium": net}, surplus=[0, 2.5, 10])
    assert treaty.curve["ruin"] == pytest.approx(plain.curve["ruin"], abs=1e-7)
    assert treaty.values["profit"] == pytest.approx(net - 1.6)


def test_given_cells_are_used_and_the_error_says_what_they_cost():
    problem = ro.RuinProblem(**TEN | {"surplus": [50, 100]})
    coarse, fine = (problem.solve(cells=cells) for cells in (50, 100))
    assert coarse.closed_form.difference / fine.closed_form.difference == pytest.approx(4, rel=0.02)
    assert coarse.error == pytest.approx(coarse.closed_form.difference, rel=0.01)
    assert "above the tolerance" in coarse.warnings[-1]
    assert problem.solve(cells=50, tolerance=1e-7).status == "inaccurate"


@pytest.mark.parametrize("seed", range(12))
def test_ruin_is_a_falling_probability_whatever_the_unit_of_money(seed):
    rng = np.random.default_rng(seed)
    shape, loading, levels = rng.uniform(0.2, 2), rng.uniform(0.05, 0.6), rng.uniform(0.1, 1, 3)
    interest = rng.choice([0, 0.05])

    def in_units(unit):
        laws = [
            ro.Gamma(shape=shape, scale=unit),
            ro.Lognormal(meanlog=math.log(unit), sdlog=1.5 * shape),
            ro.Lomax(shape=1.1 + shape, scale=unit),
            ro.Discrete(values=unit * np.array([0.3, 1, 7 * shape])),
        ]
        return solve(
            claims=laws[seed % 4],
            portfolio={"loading": loading, "interest": interest},
            franchise={"amount": 0.5 * unit * levels[0]},
            quota_share={"retained": 0.5 + levels[1] / 2, "loading": 1.2 * loading},
            surplus=unit * np.array([0, 0.1, 1, 10, 1000 * levels[2]]),
        ).curve["ruin"]

    ruin = in_units(1.0)
    assert 1 > ruin[0] > ruin[1] > ruin[2] > ruin[3] >= ruin[4] >= 0
    for unit in (1e-6, 1e10):
        assert in_units(unit) == pytest.approx(ruin, abs=1e-6)


@pytest.mark.parametrize("target", [0.6, 0.05, 1e-4])
def test_the_capital_for_two_exponentials(target):
    """Gerber (1979): ψ(x) = (24e⁻ˣ + e⁻⁶ˣ)/35, whose logarithm bends near zero and is straight far out."""
    book = {"claims": mixture([3, 7], [0.5, 0.5]), "portfolio": {"frequency": 3, "premium": 1}}
    capital = solve(**book, target_ruin=target).values["capital"]
    assert (24 * math.exp(-capital) + math.exp(-6 * capital)) / 35 == pytest.approx(target, rel=1e-6)


@pytest.mark.parametrize("target", [0.7, 0.3, 0.02])
@pytest.mark.parametrize("claims", [[1.0], [1.0] * 99 + [37.3], ro.Lomax(shape=2.5, scale=1)])
def test_ruin_at_the_capital_is_the_target_despite_kinks_and_heavy_tails(claims, target):
    book = {"claims": claims, "portfolio": {"loading": 0.2}}
    capital = solve(**book, target_ruin=target).values["capital"]
    there = solve(**book, surplus=[capital], solve={"tolerance": 1e-8})
    assert there.curve["ruin"][0] == pytest.approx(target, abs=1e-6)
