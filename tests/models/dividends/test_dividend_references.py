"""Dividends against values that were computed by other means, and at the edges of the problem."""

import math

import numpy as np
import pytest

import ruinopt
from ruinopt.discretize.dividends.mesh import Mesh
from ruinopt.models.dividends.methods import mesh_for

QUOTA_SHARE = {"quota_share": {"retained": [0.1, 1], "loading": 0.6}, "discount": 0.01}
QUICK = {"method": "policy-iteration"}


def check(result, values, bands=None, known_to=1e-6):
    gaps = np.abs(np.array(result.curve["dividends"]) - values)
    assert result.status == "optimal"
    assert (gaps <= 2e-4 * np.abs(values)).all()
    assert gaps.max() <= 3 * result.error + known_to
    assert result.error <= 2e-4 * np.abs(values).max()
    if bands:
        assert result.bands == pytest.approx(bands, rel=0.01)
        assert result.values["barrier"] == result.bands[-1]


@pytest.mark.parametrize("method", ["lp", "policy-iteration"])
def test_one_barrier(book, method):
    result = book().solve(method=method)
    check(result, [2.645846, 5.640649, 8.864931, 13.864945], [5.135055])  # Gerber's closed form
    assert (result.method, result.solver.name) == (method, "highs" if method == "lp" else "numpy")
    assert result.closed_form.difference == pytest.approx(8.864931 - result.curve["dividends"][2], abs=2e-6)


def test_two_bands(book, two_bands):
    result = book(**two_bands, surplus=[0, 2, 5, 10, 15]).solve()
    values = [2.118812, 4.141565, 7.377234, 12.455802, 17.455807]  # by matrix exponentials
    check(result, values, [0, 1.803019, 10.216107])
    assert result.closed_form.difference <= 3 * result.error


def test_quota_share(book):
    result = book(**QUOTA_SHARE).solve()
    check(result, [14.00201, 27.96144, 37.30296, 44.57124], [14.2975], 2e-5)  # an ODE with 901 shares
    shares = np.interp([1, 2, 4, 14.2], result.policy["surplus"], result.policy["quota_share"])
    assert shares == pytest.approx([1, 0.45, 0.66, 1], abs=0.01)


def test_forced_injections(book):
    result = book(injections={"cost": 1.5, "forced": True}, surplus=[-1, 0, 2, 10]).solve()
    check(result, [5.918477 - 1.5, 5.918477, 8.088874, 16.093319], [2.906681])  # in closed form


def test_danish_fire(book, data):
    claims = ruinopt.read_claims(data / "danish_fire.csv", column="Total")
    result = book(
        claims=claims, portfolio={"frequency": 197, "loading": 0.1}, surplus=[0, 100, 200, 400, 800]
    ).solve()
    check(result, [92.2401, 639.9316, 833.4412, 1102.7640, 1507.8178], [578.57], 1e-3)  # by Fourier inversion


@pytest.mark.parametrize(
    "keys",
    [
        {"claims": {"law": "lomax", "shape": 1.2, "scale": 0.2}},
        {"claims": [0.5] * 6 + [1.0] * 3 + [4.0]},
        {"excess_of_loss": {"retention": 2, "loading": 0.7}},
        {"deductible": {"amount": 1}, "portfolio": {"loading": 0}},
    ],
    ids=str,
)
def test_any_law_agrees_with_the_scale_function(book, keys):
    result = book(**keys).solve()
    assert "Fourier" in result.closed_form.name
    assert result.closed_form.difference <= 3 * result.error <= 6e-4 * result.curve["dividends"][-1]


def test_a_cap_on_discounted_ruin(book):
    result = book(cap=(5, 0.1), surplus=[0, 1]).solve()
    check(result, [5.726656], [12.45435])  # the closed form for the barrier that meets the cap
    assert result.curve["surplus"] == [5]
    assert "Only the surplus of 5" in result.warnings[0]
    lower, higher = (book(cap=(5, 0.1 + step)).solve(**QUICK).curve["dividends"][0] for step in (-1e-3, 1e-3))
    assert result.constraints[0].binding
    assert result.constraints[0].price == pytest.approx((higher - lower) / 2e-3, rel=0.03)


@pytest.mark.parametrize(
    ("retention", "values"),
    [  # the trapezium rule on the equation for V′, with retentions on nodes, at steps of 0.004 and 0.002
        ({"choices": [1, 2, math.inf]}, [16.69109, 31.93528, 39.63719, 45.87147]),
        ([0, math.inf], [18.03083, 33.02046, 40.38025, 46.43750]),
    ],
)
def test_excess_of_loss(book, retention, values):
    problem = book(excess_of_loss={"retention": retention, "loading": 0.7}, discount=0.01)
    result = problem.solve(tolerance=1e-3, **QUICK)
    assert result.curve["dividends"] == pytest.approx(values, rel=1e-3)
    assert result.curve["dividends"] == pytest.approx(values, abs=3 * result.error)


@pytest.mark.parametrize(
    "keys",
    [
        {"max_rate": 0.05},
        {"max_rate": 0.4},
        {"max_rate": 1.45},
        {"injections": {"cost": 1.5}},
        {"injections": {"cost": 2, "forced": True}, "portfolio": {"loading": -0.1}},
        {"discount": 1e-6},
    ],
    ids=str,
)
def test_variants_agree_with_their_closed_forms(book, keys):
    result = book(**keys).solve()
    assert result.status == "optimal"
    assert result.closed_form.difference <= 3 * result.error <= 6e-4 * np.abs(result.curve["dividends"]).max()


def test_a_barrier_on_an_atom(book):
    # Holding at 1, every claim of 1 leaves 0, where the income is held until the next claim ruins.
    result = book(claims=[1.0], discount=0.2, surplus=[0, 1]).solve()
    check(result, [1.5 / 1.2, (1.5 + 1.5 / 1.2) / 1.2])
    assert result.bands[-1] == pytest.approx(1, rel=1e-9)


def test_two_like_lines_are_one(book):
    line = {"claims": {"law": "exponential", "mean": 1}, "frequency": 0.5, "premium": 0.75}
    check(
        book(claims=None, portfolio=None, lines=[line, line]).solve(),
        [2.645846, 5.640649, 8.864931, 13.864945],
    )


@pytest.mark.parametrize("premium", [0.7, 1.0, 1.1])
def test_with_little_or_no_profit_all_is_paid_at_once(book, premium):
    result = book(portfolio={"premium": premium}, surplus=[-1, 0, 3]).solve()  # c·λ ≤ μ·(λ + δ)²
    assert (result.status, result.bands) == ("optimal", [0])
    assert result.curve["dividends"] == pytest.approx([0, premium / 1.05, 3 + premium / 1.05])


def test_owners_who_may_walk_away_do_better(book):
    keys = {"portfolio": {"loading": -0.1}, "surplus": [-5, -0.1, 0]}
    forced, free = (book(**keys, injections={"cost": 2, "forced": each}).solve() for each in (True, False))
    at_zero = free.curve["dividends"][2]
    assert forced.curve["dividends"][2] < 0 < at_zero
    assert free.curve["dividends"][:2] == pytest.approx([0, at_zero - 0.2])
    assert free.values["largest_injection"] == pytest.approx(at_zero / 2)


@pytest.mark.parametrize("method", ["lp", "policy-iteration"])
def test_a_cap_below_ruin_with_no_dividends_cannot_be_met(book, method):
    result = book(cap=(5, 0.088)).solve(method=method)
    assert result.status == "infeasible"
    assert "0.0889" in result.message  # 0.088949 in closed form


def test_a_loose_cap_costs_nothing(book):
    result = book(cap=(5, 0.9)).solve()
    check(result, [8.864931])
    assert (result.constraints[0].binding, result.constraints[0].price) == (False, 0)


def test_a_lottery_between_two_policies_is_declared(book, two_bands):
    result = book(**two_bands, cap=(1, 0.94)).solve()
    assert "lottery" in result.warnings[0]
    assert result.values["dividends_without_lottery"] < result.curve["dividends"][0] < 1 + 21.4 / 10.1


def test_a_short_grid_is_lengthened(book, two_bands, monkeypatch):
    problem, true_check = book(**two_bands), Mesh.pays_beyond
    assert not mesh_for(problem).pays_beyond(5, 5 + 21.4 / 10.1)
    # The first guess of the length rests on V(x) ≥ x. Let it pass too soon.
    monkeypatch.setattr(
        Mesh, "pays_beyond", lambda mesh, end, value: end == value or true_check(mesh, end, value)
    )
    check(problem.solve(**QUICK), [2.118812, 4.141565, 7.377234, 12.455802])


def test_few_cells_say_how_wrong_they_are(book):
    result = book().solve(cells=21)
    assert len(result.policy_edges) == 22
    assert 2e-3 < result.closed_form.difference <= 3 * result.error
    assert "above the tolerance" in result.warnings[0]
    assert book().solve(cells=21, tolerance=1e-4).status == "inaccurate"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"discount": 0}, "discount"),
        ({"injections": {"cost": 1}}, "injections.cost: must be above 1"),
        ({"max_rate": 1.5}, "max_rate: must be below the income"),
        ({"max_rate": 0.3, **QUOTA_SHARE}, "narrow the levers"),
        ({"portfolio": {"premium": 1.5, "fixed_costs": 2}}, "never rises"),
        ({"portfolio": {"premium": 1.5, "interest": 0.01}}, "portfolio.interest: cannot go with dividends"),
        ({"portfolio": {"premium": 1.5, "volatility": 1}}, "portfolio.volatility: .* Brownian"),
        ({"portfolio": {"premium": 1.5, "frequency_cv": 1}}, "frequency_cv: .* no period"),
        ({"excess_of_loss": {"retention": 1, "limit": 1, "loading": 1, "reinstatements": 1}}, "no period"),
        ({"horizon": 5}, "horizon: cannot go with dividends"),
        ({"Period": 1}, "cannot go with dividends"),
        ({"investment": {"amount": 1}}, "investment: .* Brownian"),
        ({"constraints": [{"kind": "discounted_ruin", "surplus": 1, "at_most": 0.5}] * 2}, "second cap"),
        ({"constraints": [{"kind": "discounted_ruin", "surplus": 1, "at_most": 0}]}, "injections.forced"),
        ({"constraints": [{"kind": "ruin", "surplus": 1, "at_most": 0.5}]}, "discounted_ruin"),
        ({"solve": {"method": "nlp"}}, "solve.method"),
        ({"solve": {"solver": "ipopt"}}, "does not fit"),
        ({"solve": {"solver": "highs", **QUICK}}, "solve.solver: is for the linear program"),
        ({"solve": {"options": {"no_such_option": 1}}}, "rejects the option"),
        ({"solve": {"cells": 10**6}}, "solve.cells"),
    ],
)
def test_refusals(book, keys, words):
    with pytest.raises(ruinopt.InputError, match=words):
        book(**keys).solve()


def test_a_cap_out_of_reach_is_infeasible_though_the_solver_breaks_down_on_it():
    cap = {"kind": "discounted_ruin", "surplus": 5, "at_most": 0.6}
    assert ruinopt.load("dividend-bands", {"constraints": [cap]}).solve().status == "infeasible"
