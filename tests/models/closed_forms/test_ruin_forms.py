"""The closed forms for ruin, against published values and against formulas in extended precision."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from pytest import approx

from ruinopt.models.closed_forms.ruin import matching
from ruinopt.models.closed_forms.safe_level import near_safe_level
from ruinopt.models.laws import Discrete, Exponential, Gamma, Lognormal, Lomax, Mixture
from ruinopt.models.table import Span

TEN = Exponential(mean=10)


def form(law=TEN, *, frequency=1.0, premium=None, loading=0.1, interest=0.0, reinsurer=0.3, **levers):
    return matching(
        law,
        frequency=frequency,
        premium=premium,
        loading=None if premium else loading,
        interest=interest,
        levers={name: Span(*np.broadcast_to(level, 2).tolist()) for name, level in levers.items()},
        reinsurer_loadings={"quota_share": reinsurer, "excess_of_loss": reinsurer},
    )


def test_exponential_claims_with_neutral_levers():
    plain = form(franchise=0, limit=math.inf, quota_share=1, excess_of_loss=math.inf, prevention=0)
    assert plain.name == "exponential claims"
    assert plain.ruin([-1, 0, 110, math.inf]) == approx([1, 1 / 1.1, math.exp(-1) / 1.1, 0])


def test_mixture_of_gerber():
    law = Mixture(components=[Exponential(rate=3), Exponential(rate=7)], weights=[0.5, 0.5])
    x = np.array([0, 0.3, 2, 100])
    exact = (24 * np.exp(-x) + np.exp(-6 * x)) / 35  # Gerber (1979)
    assert form(law, frequency=3, premium=1).ruin(x) == approx(exact, rel=1e-11, abs=0)


def test_erlang_of_goffard_loisel_pommeret():
    found = form(Gamma(shape=2, scale=1), premium=5).ruin([0.654427, 2.18027, 5.33268])
    assert found == approx([0.320477, 0.173092, 0.043754], abs=2e-6)  # their Table 1


@pytest.mark.parametrize(
    "parts",
    [
        [(0.5, 1, 1e6), (0.5, 1, 1e-6)],
        [(0.2, 3, 2.0), (0.5, 1, 2.0), (0.3, 6, 0.7)],
        [(0.5, 2, 1.0), (0.5, 2, 1 + 1e-13)],
        [(1 - 1e-18, 1, 1.0), (1e-18, 1, 0.5)],
        [(1.0, 25, 3.0)],
    ],
)
def test_erlang_mixtures_against_the_laplace_transform(parts):
    law = Mixture(components=[Gamma(shape=k, rate=b) for _, k, b in parts], weights=[w for w, _, _ in parts])
    with mp.workdps(50):
        income = 1.1 * law.mean

        def transform(s):
            return 1 / s - (income - law.mean) / (
                income * s - sum(w - w * (b / (b + s)) ** k for w, k, b in parts)
            )

        exact = [float(mp.invertlaplace(transform, x * law.mean, method="dehoog")) for x in (0.5, 8)]
    assert form(law).ruin(np.array([0.5, 8]) * law.mean) == approx(exact, abs=1e-10)


def test_a_deductible_and_a_quota_share_keep_the_family():
    # Past a deductible of 1, an Erlang-2 claim has one or two phases left, with equal chances.
    excess = Mixture(components=[Gamma(shape=1, scale=0.8), Gamma(shape=2, scale=0.8)], weights=[0.5, 0.5])
    expected = form(excess, loading=(1.1 - 1.3 * 0.2) / 0.8 - 1).ruin([0, 3, 40])
    assert form(Gamma(shape=2, scale=1), deductible=1, quota_share=0.8).ruin([0, 3, 40]) == approx(expected)


def test_segerdahl_reference():
    found = form(Exponential(mean=1), interest=0.05).ruin([0, 1, 2, 5, 10])
    assert found == approx([0.790954, 0.614392, 0.465899, 0.177611, 0.024145], abs=1e-6)


@pytest.mark.parametrize("shape", [0.01, 3, 4000, 1e7])
@pytest.mark.parametrize("deviations", [-4.6, -0.05, 0, 4.9, 5.2, 60])
def test_segerdahl_against_quadrature(shape, deviations):
    start = max(shape + deviations * math.sqrt(shape), shape / 2)
    reach = [0, 0.3 * math.sqrt(shape), 2 * math.sqrt(shape)]
    with mp.workdps(25):

        def tail(y):
            steps = [y + k * math.sqrt(shape + 1) for k in (0, 0.01, 0.1, 1, 3, 6, 12, 60)]
            rest = mp.quad(lambda t: mp.exp((shape - 1) * mp.log1p((t - y) / (start + y)) + y - t), steps)
            return rest * mp.exp((shape - 1) * mp.log1p(y / start) - y)

        exact = [float(tail(y) / (tail(0) + start / shape)) for y in reach]
    found = form(Exponential(mean=1), premium=start / shape, interest=1 / shape).ruin(reach)
    assert found == approx(exact, rel=1e-7, abs=0)


def test_segerdahl_with_a_negative_net_premium():
    # The net premium is 1.1 − 3·0.5 = −0.4, so interest covers it only above a surplus of 4.
    ruin = form(Exponential(mean=1), interest=0.1, quota_share=0.5, reinsurer=2).ruin([0, 4, 9])
    assert ruin == approx([1, 1, float(mp.gammainc(10, 10, regularized=True))])


@pytest.mark.parametrize(
    ("levers", "expected"),
    [
        ({"franchise": 5}, [0.89096399, 0.85491861, 0.74062041, 0.59970147, 0.39320043]),
        ({"limit": 20}, [0.88019479, 0.8310337, 0.66239664, 0.47272938, 0.2406654]),
        ({"franchise": 5, "limit": 20}, [0.88744404, 0.84237735, 0.6832064, 0.50051338, 0.26855029]),
        ({"franchise": 2, "limit": 6}, [0.84871542, 0.71668104, 0.40439047, 0.17439589, 0.03243453]),
    ],
)
def test_ragulina_reference(levers, expected):
    assert form(**levers).ruin([3, 8, 25, 50, 100]) == approx(expected, abs=2e-8)


def by_explicit_pieces(mean, franchise, limit, loading, x):
    """Expand the Laplace transform in the two delays, and invert each term by its two residues."""
    with mp.workdps(60):
        mean, d, x = mp.mpf(mean), mp.mpf(franchise), mp.mpf(x)
        q = mp.exp((d - limit) / mean)
        paid = mean + d - mean * q
        gamma = (1 + mp.mpf(loading)) * paid

        def residue(pole, order, other, other_order, power, t):
            series = [t**i / mp.factorial(i) for i in range(order)]
            for centre, exponent in ((pole - other, -other_order), (pole, power)):
                factor = [mp.binomial(exponent, i) * centre ** (exponent - i) for i in range(order)]
                series = [mp.fdot(series[: i + 1], factor[i::-1]) for i in range(order)]
            return mp.exp(pole * t) * series[-1] if order else 0

        total = 0
        for k in range(int(x / limit) + 1):
            for j in range(int((x - k * limit) / d) + 1):
                t, n = x - j * d - k * limit, j + k
                both = residue(1 / gamma, n + 1, -1 / mean, n, k, t) + residue(
                    -1 / mean, n, 1 / gamma, n + 1, k, t
                )
                total += mp.binomial(n, k) * (-1) ** n * (q * mean) ** k / mean**n / gamma ** (n + 1) * both
        return float(1 - (gamma - paid) * total)


def test_ragulina_pieces_against_their_explicit_form():
    rng = np.random.default_rng(3)
    for _ in range(8):
        mean, loading = 10 ** rng.uniform(-3, 5), 10 ** rng.uniform(-2, 0.3)
        franchise = mean * 10 ** rng.uniform(-1.5, 1.3)
        limit = franchise * rng.uniform(1, 6)
        points = franchise * rng.uniform(0, 14, 3)
        exact = [by_explicit_pieces(mean, franchise, limit, loading, x) for x in points]
        found = form(Exponential(mean=mean), loading=loading, franchise=franchise, limit=limit).ruin(points)
        assert found == approx(exact, abs=1e-11)


@pytest.mark.parametrize("franchise", [0, 1e-9, 0.01, 3, 400])
@pytest.mark.parametrize("room", [1e-6, 0.37, 25, 900, math.inf])
def test_ragulina_reaches_any_surplus(franchise, room):
    ruin = form(franchise=franchise, limit=franchise + room).ruin(np.r_[0, np.geomspace(1e-9, 1e9, 200)])
    assert ruin[0] == approx(1 / 1.1)
    assert (np.diff(ruin) < 1e-11).all()
    assert ruin[-1] == 0


def test_a_limit_below_the_franchise_makes_every_claim_alike():
    found = form(franchise=3, limit=1, loading=4).ruin([0.5, 1, 2, 5])
    assert found == approx([0.11586, 0.02288, 0.00196, 7.20e-7], rel=3e-3)  # Tijms, Table 8.4.1


def test_excess_of_loss_is_a_limit_at_another_premium():
    net = 11 - 1.3 * 10 * math.exp(-2)
    assert form(excess_of_loss=20).ruin([5, 70]) == approx(form(limit=20, premium=net).ruin([5, 70]))


def test_controlled_franchise():
    best = pickle.loads(pickle.dumps(form(franchise=(0, 10))))
    assert best.switch == approx(55 / 8 * math.log(11 / 3))  # Ragulina, Example 1
    assert best.ruin([0, 5, 20, 100]) == approx([0.88895119, 0.86061462, 0.75356911, 0.36414349], abs=1e-8)


@pytest.mark.parametrize(("loading", "largest"), [(0.02, 0.1), (0.1, 8), (3, 2)])
def test_controlled_franchise_satisfies_the_hjb_equation(loading, largest):
    from scipy.integrate import quad

    best = form(Exponential(mean=1), loading=loading, franchise=(0, largest))

    def survival(x):
        return 1 - float(best.ruin(x))

    def slope_under(d, x):
        kink = [x - d - best.switch] if x - d > best.switch else None
        after = quad(lambda y: survival(x - d - y) * math.exp(-y), 0, max(x - d, 0), points=kink)[0]
        return (survival(x) - after) / ((1 + loading) * (1 + d))

    for x in (0.6 * best.switch, (best.switch + largest) / 2, 2 * largest):
        least = min(slope_under(d, x) for d in np.linspace(0, largest, 9))
        assert least == approx((survival(x + 1e-6) - survival(x - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    "case",
    [
        {"law": Lognormal(meanlog=0, sdlog=1)},
        {"law": Gamma(shape=2.5, scale=1)},
        {"law": Gamma(shape=2, scale=1), "limit": 3},
        {"loading": -0.1},
        {"limit": 5, "interest": 0.1},
        {"franchise": (1, 5)},
        {"franchise": (0, math.inf)},
        {"franchise": math.inf},
        {"franchise": 1e6},
        {"deductible": 1e6},
        {"limit": 0},
        {"quota_share": 0},
        {"quota_share": (0, 1)},
        {"prevention": 1},
    ],
)
def test_no_form(case):
    assert form(**case) is None


def test_near_the_safe_level():
    found = near_safe_level(Exponential(mean=1), frequency=1, reinsurer_loading=0.3, interest=0.05)
    assert found == approx((0.351999, 1.510193), abs=1e-6)


@pytest.mark.parametrize("interest", [1e-4, 0.05, 3])
def test_near_the_safe_level_for_claims_of_one_size(interest):
    kappa, gamma = near_safe_level(
        Discrete(values=[2]), frequency=3, reinsurer_loading=0.4, interest=interest
    )
    assert (1 + 2 * kappa) ** (gamma - 1) == approx(1.4)
    assert 3 * ((1 + 2 * kappa) ** gamma - 1) == approx(gamma * (kappa * 1.4 * 6 - interest))


def test_near_the_safe_level_stays_below_a_heavy_tails_shape():
    _, gamma = near_safe_level(Lomax(shape=2.5, scale=1), frequency=1, reinsurer_loading=0.3, interest=0.02)
    assert 1 < gamma < 2.5
