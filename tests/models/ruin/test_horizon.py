"""Ruin up to a horizon under a fixed contract, against values that come from elsewhere."""

import math

import numpy as np
import pytest
from scipy import special, stats

import ruinopt
from ruinopt.discretize.horizon.curve import horizon_curve
from ruinopt.discretize.horizon.steps import Steps
from ruinopt.models.closed_forms.finite_time import (
    ExponentialByHorizon,
    ExponentialWithInterest,
    ruin_from_zero,
)
from ruinopt.models.watch import checkpoint

EXPONENTIAL = {"law": "exponential", "mean": 1}
LOMAX = {"law": "lomax", "shape": 1.5, "scale": 0.5}


def problem(horizon, surplus, claims=EXPONENTIAL, portfolio=(), **keys):
    portfolio = {"loading": 0.1, **dict(portfolio)}
    return ruinopt.RuinProblem(claims=claims, portfolio=portfolio, horizon=horizon, surplus=surplus, **keys)


def assert_ruin(result, expected, good_to=1e-8, tolerance=1e-6):
    """Within the tolerance, and within three times the stated error."""
    assert result.status == "evaluated"
    missed = np.abs(np.array(result.curve["ruin"]) - expected).max()
    assert result.error <= tolerance
    assert missed <= min(tolerance, 3 * result.error + good_to)


# From the integral for exponential claims, and the linear equations with interest, in a separate program.
@pytest.mark.parametrize(
    ("horizon", "interest", "surplus", "expected"),
    [
        (1, 0, [0, 5, 10], [0.46340066, 0.01384250, 0.00030837]),
        (10, 0, [0, 5, 10], [0.78542684, 0.19056684, 0.03190302]),
        (100, 0, [0, 10, 50], [0.88998574, 0.26053065, 0.00017779]),
        (10, 0.05, [0, 2, 5, 10], [0.75545267, 0.40005005, 0.12622748, 0.01219947]),
    ],
)
def test_exponential_claims(horizon, interest, surplus, expected):
    result = problem(horizon, surplus, portfolio={"interest": interest}).solve()
    assert_ruin(result, expected)
    assert "exponential" in result.closed_form.name
    assert result.closed_form.difference < 1e-6
    form = (
        ExponentialWithInterest(1, 1, 1.1, horizon, 20)
        if interest
        else ExponentialByHorizon(1, 1, 1.1, horizon)
    )
    assert form.ruin(surplus) == pytest.approx(expected, abs=1e-8)


def test_a_heavy_tail_does_not_wrap_around():
    """A separate program found these by inversion and by steps, and simulation confirmed them."""
    result = problem(100, [0, 10, 100], LOMAX).solve()
    assert_ruin(result, [0.7738929, 0.3552270, 0.0363868], good_to=1e-7)
    assert "ballot" in result.closed_form.name
    assert result.closed_form.difference < 1e-6
    assert_ruin(problem(1e5, [0], LOMAX).solve(), [0.9026969], good_to=1e-7)


def test_one_danish_year(danish):
    """From the same program."""
    year = ruinopt.RuinProblem(**danish, horizon=1, surplus=[0, 100, 200, 400], target_ruin=0.005)
    result = year.solve()
    assert_ruin(result, [0.8712125, 0.2033073, 0.0854190, 0.0086135], good_to=2e-7, tolerance=2e-5)
    assert result.values["capital"] == pytest.approx(447.66, abs=0.01)
    assert result.values["adjustment_coefficient"] is None
    long, ever = (year.replace(horizon=horizon, target_ruin=None).solve() for horizon in (500, None))
    assert_ruin(long, ever.curve["ruin"], good_to=ever.error, tolerance=2e-5)


def test_a_million_claims_at_a_steady_loss():
    """By the Wiener–Hopf factors, the largest deficit has the transform of the last one times 1 − s/ρ.

    ρ is the other root of Lundberg's equation, and what this leaves out is exp(−600). Gil-Pelaez inverts it.
    """
    claims, income, surplus = 1e6, 0.95, np.array([48_000, 50_000, 53_000])
    s = -1j * (np.arange(4000) + 0.5) * 2e-6
    root = 1 / (income * (1 + s)) - 1
    transform = np.exp(claims * s * (income - 1 / (1 + s)) + s * surplus[:, None]) * (1 - s / root)
    expected = 0.5 + (transform.imag / (np.arange(4000) + 0.5)).sum(axis=1) / math.pi
    assert_ruin(problem(1, surplus, portfolio={"frequency": claims, "loading": -0.05}).solve(), expected)


@pytest.mark.parametrize(
    ("frequency", "income", "surplus"), [(10, 0.05, [50, 65]), (40, 44, [0, 10])], ids=["slight", "ample"]
)
def test_hundreds_of_claims_with_interest(frequency, income, surplus):
    portfolio = {"frequency": frequency, "premium": income, "loading": None, "interest": 0.1}
    expected = ExponentialWithInterest(1, frequency, income, 10, 10 * frequency).ruin(surplus)
    assert_ruin(problem(10, surplus, portfolio=portfolio).solve(), expected)


def ruin_by_equal_claims(surplus, income, horizon):
    """Claims of 1 at the rate 1: the k-th ruins if it comes before (k − u)/c. `alive` is by count."""
    alive, now = np.ones(1), 0.0
    for claims in range(math.floor(surplus) + 1, math.ceil(surplus + income * horizon) + 1):
        until = min((claims - surplus) / income, horizon)
        alive, now = np.convolve(alive, stats.poisson.pmf(np.arange(claims), until - now))[:claims], until
    return 1 - alive.sum()


@pytest.mark.parametrize("horizon", [0.5, 1, 1.6, 10, 60])
def test_equal_claims_put_kinks_in_time(horizon):
    """At T = 10, u + cT is whole: a total that leaves zero at the end was ruin just before."""
    surplus = [0, 0.5, 1, 2.3, 5]
    expected = [ruin_by_equal_claims(each, 1.1, horizon) for each in surplus]
    assert_ruin(problem(horizon, surplus, [1.0, 1.0]).solve(tolerance=1e-6), expected)


def test_equal_claims_with_interest():
    """No claim after the first can be paid by T = 0.8, and the first only from the time `able` on."""
    rate, surplus, horizon = 0.2, np.array([0.2, 0.5, 0.8]), 0.8
    able = np.log((1 + 1.1 / rate) / (surplus + 1.1 / rate)) / rate
    assert (surplus.max() + 1.1 / rate) * math.exp(rate * horizon) - 1.1 / rate < 2
    expected = 1 - math.exp(-horizon) * (1 + horizon - able)
    result = problem(horizon, surplus, [1.0, 1.0], {"interest": rate}).solve(tolerance=1e-6)
    assert_ruin(result, expected)


@pytest.mark.parametrize("horizon", [1.6, 8])
def test_a_retention_that_caps_many_claims(horizon):
    capped = problem(horizon, [0], excess_of_loss={"retention": 1, "loading": 0.15})
    assert_ruin(capped.solve(), [ruin_from_zero(capped.book.at({}), horizon)])


@pytest.mark.parametrize(("loading", "horizon"), [(0, 30), (-0.3, 30), (-0.9, 3), (0, 1e5), (-0.1, 1000)])
def test_no_profit_is_not_certain_ruin(loading, horizon):
    surplus = [0, 1.1, 5, 0.1 * horizon]
    expected = ExponentialByHorizon(1, 1, 1 + loading, horizon).ruin(surplus)
    assert_ruin(problem(horizon, surplus, portfolio={"loading": loading}).solve(), expected)


@pytest.mark.parametrize("costs", [1.1, 1.6])
def test_without_income_ruin_is_the_tail_of_the_total(costs):
    surplus, counts = np.array([0.5, 1, 2.5, 3, 8]), np.arange(1, 60)[:, None]
    room, chances = surplus + (1.1 - costs) * 2 + 1e-12, stats.poisson.pmf(counts, 2)
    tail = (chances * special.gammaincc(counts, np.maximum(room, 0))).sum(axis=0)
    assert_ruin(problem(2, surplus, portfolio={"fixed_costs": costs}).solve(), np.where(room < 0, 1, tail))
    # A surplus of exactly zero at the end is not ruin.
    equal = problem(2, surplus, [1.0, 1.0], {"fixed_costs": costs}).solve()
    assert_ruin(equal, stats.poisson.sf(np.floor(room), 2))


def test_a_negative_income_with_interest():
    """With λ = r, the discounted total is 0 with the chance exp(−rT), and otherwise exponential."""
    surplus, paid = np.array([0.1, 1, 2, 6]), -math.expm1(-3)
    result = problem(3, surplus, portfolio={"interest": 1, "fixed_costs": 1.6}).solve()
    room = surplus - 0.5 * paid
    assert_ruin(result, np.where(room < 0, 1, paid * np.exp(-room)))


@pytest.mark.parametrize(("premium", "ratio", "horizon"), [(0.001, 10, 3), (1.1, 2, 1000), (3, 200, 170)])
def test_interest_with_a_slow_income_or_a_long_horizon(premium, ratio, horizon):
    surplus, portfolio = [0, 1.1, 5], {"loading": premium - 1, "interest": 1 / ratio}
    expected = ExponentialWithInterest(1, 1, premium, horizon, ratio).ruin(surplus)
    assert_ruin(
        problem(horizon, surplus, portfolio=portfolio).solve(tolerance=2e-5), expected, tolerance=2e-5
    )


def test_no_time_is_no_ruin():
    result = problem(0, [-1, 0, 1], portfolio={"fixed_costs": 5}, target_ruin=0.005).solve()
    assert (result.curve["ruin"], result.values["capital"], result.warnings) == ([1, 0, 0], 0, [])
    assert_ruin(problem(1e-7, [0, 1]).solve(), [1e-7, 1e-7 / math.e], good_to=0)


def test_full_cover_is_safe_from_its_cost_on(danish):
    cover = {"retained": 0, "loading": 0.3}
    keys = {"horizon": 1, "surplus": [133, 134], "target_ruin": 0.005, "quota_share": cover}
    result = ruinopt.RuinProblem(**danish, **keys).solve()
    assert (result.status, result.curve["ruin"]) == ("evaluated", [1, 0])
    assert result.values["capital"] == pytest.approx(0.2 * 197 * danish["claims"].mean())


@pytest.mark.parametrize(("money", "time"), [(1e9, 365), (1e-6, 1e-3)])
def test_units_change_nothing(money, time):
    claims, surplus = {"law": "exponential", "mean": money}, money * np.array([0, 5, 10])
    result = problem(10 / time, surplus, claims, {"frequency": time}).solve()
    assert_ruin(result, [0.78542684, 0.19056684, 0.03190302])


def test_two_lines_are_one_mixed_line():
    lines = [
        {"name": name, "claims": EXPONENTIAL, "frequency": frequency, "loading": 0.1}
        for name, frequency in (("fire", 0.3), ("motor", 0.7))
    ]
    result = ruinopt.RuinProblem(lines=lines, horizon=10, surplus=[0, 5, 10]).solve()
    assert_ruin(result, [0.78542684, 0.19056684, 0.03190302])


@pytest.mark.parametrize("seed", range(4))
def test_ruin_grows_with_the_horizon_towards_that_for_all_time(seed):
    rng = np.random.default_rng(seed)
    laws = {"law": "gamma", "shape": rng.uniform(0.5, 4), "scale": 1}, rng.lognormal(size=300)
    cover = {"retention": rng.uniform(2, 6), "loading": 0.4}
    book = problem(None, [0, 2, 8], laws[seed % 2], {"loading": rng.uniform(0.3, 0.6)}, excess_of_loss=cover)
    horizons = [*np.sort(10 ** rng.uniform(0, 2, 3)), 1e6, None]
    ruin = np.array([book.replace(horizon=each).solve(tolerance=2e-5).curve["ruin"] for each in horizons])
    assert np.diff(ruin, axis=0).min() > -2e-5
    assert ruin[-2] == pytest.approx(ruin[-1], abs=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_inversion_agrees_with_steps(seed):
    rng = np.random.default_rng(seed)
    claims, horizon = {"law": "lognormal", "mean": 1, "sd": rng.uniform(0.7, 3)}, rng.uniform(10, 20)
    layer = {"name": "working", "retention": rng.uniform(2, 4), "limit": 3, "loading": 0.3}
    book = problem(horizon, [0, 1, 5], claims, {"loading": rng.uniform(-0.2, 0.3)}, layers=[layer])
    steps = Steps(book.book.at({}), horizon, checkpoint)
    coarse, fine = (steps.cell_by_cell(1 / cells, 5 * cells)[[0, cells, 5 * cells]] for cells in (32, 64))
    assert_ruin(book.solve(), fine + (fine - coarse) / 3, good_to=np.abs(fine - coarse).max() / 8)


def test_cells_are_obeyed():
    few, more = (problem(10, [5]).solve(cells=cells) for cells in (16, 32))
    missed = [abs(each.curve["ruin"][0] - 0.19056684) for each in (few, more)]
    assert missed[0] / missed[1] == pytest.approx(4, rel=0.05)
    assert few.error == pytest.approx(missed[0], rel=0.01)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"portfolio": {"frequency": 1e5, "interest": 0.05}}, "horizon.*Add `period`"),
        ({"portfolio": {"frequency": 1e11}}, "horizon.*Leave it out"),
        ({"target_ruin": 1e-9}, "target_ruin.*at least"),
        ({"solve": {"cells": 4_000_000}}, "solve.cells.*too many"),
        ({"solve": {"method": "lp"}}, "solve.method"),
        ({"portfolio": {"volatility": 1}}, "cannot go with a `horizon`"),
    ],
)
def test_what_is_beyond_a_horizon_is_refused(keys, says):
    with pytest.raises(ruinopt.InputError, match=says):
        problem(1, [1], **keys).solve()


def test_a_surplus_beyond_grids_that_stopped_at_half_their_range():
    curve = horizon_curve(problem(100, [0]).book.at({}), 100, 1e-8, checkpoint)
    surplus = np.array([3.0, 10.0, 25.0, 45.0])
    one_by_one = [curve.ruin([each])[0][0] for each in surplus]
    assert one_by_one == pytest.approx(ExponentialByHorizon(1, 1, 1.1, 100).ruin(surplus), abs=2e-8)
