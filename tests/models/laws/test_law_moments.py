"""Every law against mpmath's quadrature of its survival function, written out here from its definition."""

import math
import pickle
from itertools import pairwise

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from ruinopt.models.laws import (
    Discrete,
    Exponential,
    Gamma,
    Lognormal,
    Lomax,
    Mixture,
    Pareto,
    Uniform,
    Weibull,
    as_law,
)
from ruinopt.models.laws.pareto import ParetoExcess

pytestmark = pytest.mark.filterwarnings("error")

FUNCTIONS = {"survival": 0, "limited_mean": 1, "limited_square": 2, "stop_loss": 1, "stop_loss_square": 2}


def gamma(a):
    return lambda y: mp.gammainc(a, y, mp.inf, regularized=True)


def lognormal(sigma):
    return lambda y: mp.ncdf(-mp.log(y) / sigma)


def lomax(shape):
    return lambda y: (1 + y) ** -mp.mpf(shape)


def weibull(shape):
    return lambda y: mp.exp(-min(y**shape, 10_000))


# For each: the law in a unit of money u, and its survival function for u = 1.
CASES = {
    "exponential": (lambda u: Exponential(mean=u), weibull(1)),
    **{f"gamma {a}": (lambda u, a=a: Gamma(shape=a, scale=u), gamma(a)) for a in (0.05, 3, 3.5, 16, 500)},
    **{f"weibull {k}": (lambda u, k=k: Weibull(shape=k, scale=u), weibull(k)) for k in (0.05, 1.5, 500)},
    **{
        f"lognormal {s}": (lambda u, s=s: Lognormal(meanlog=math.log(u), sdlog=s), lognormal(s))
        for s in (0.1, 3.5)
    },
    **{
        f"lomax {a}": (lambda u, a=a: Lomax(shape=a, scale=u), lomax(a))
        for a in (0.3, 1 - 1e-9, 1, 1.5, 2 - 1e-9, 2, 3, 1e4)
    },
    "pareto": (lambda u: Pareto(shape=2.5, minimum=u), lambda y: min(1, y**-2.5)),
    "uniform": (lambda u: Uniform(low=u, high=3 * u), lambda y: min(1, (3 - y) / 2)),
    "bounded tail": (lambda u: ParetoExcess(-0.25, u), lambda y: (1 - y / 4) ** 4),
    "nearly exponential tail": (
        lambda u: ParetoExcess(1e-12, u),
        lambda y: mp.exp(-mp.log1p(y * 1e-12) / 1e-12),
    ),
    "shifted gamma": (lambda u: as_law(stats.gamma(2, u, u)), lambda y: y * mp.exp(1 - y) if y > 1 else 1),
    "log-logistic": (lambda u: as_law(stats.fisk(3, scale=u)), lambda y: 1 / (1 + y**3)),
    "log-logistic 0.7": (lambda u: as_law(stats.fisk(0.7, scale=u)), lambda y: 1 / (1 + y**0.7)),
    "half-normal": (lambda u: as_law(stats.halfnorm(scale=u)), lambda y: 2 * mp.ncdf(-y)),
    "power law": (lambda u: as_law(stats.powerlaw(0.1, scale=u)), lambda y: 1 - y**0.1),
    "triangle": (
        lambda u: as_law(stats.triang(1 / 3, scale=3 * u)),
        lambda y: 1 - y**2 / 3 if y < 1 else (3 - y) ** 2 / 6,
    ),
}


def integral(function, points):
    """By Gauss's rule in log y. Each piece is scaled to size 1, for mpmath's tolerance is absolute."""
    total = 0
    for low, high in pairwise(points):
        size = max(function(mp.mpf(y)) * y for y in (low, math.sqrt(low) * math.sqrt(high), high))
        if size > 1e-18 * total:
            total += size * mp.quad(
                lambda v, size=size: function(mp.exp(v)) * mp.exp(v) / size,
                [mp.log(low), mp.log(high)],
                method="gauss-legendre",
                maxdegree=4,
            )
    return total


@pytest.mark.parametrize("name", CASES)
def test_moments_keep_their_relative_accuracy_from_zero_to_the_far_tail(name):
    make, survival = CASES[name]
    law = make(1.0)
    deepest = 1e-40 if law.largest == math.inf else 1e-3
    points = [min(1e-9, law.exceeded(0.6)), *law.exceeded([0.5, deepest])]
    # The quantiles only place the pieces; the values come from the definition.
    levels = np.concatenate([1 - np.logspace(-15, -1, 5), [0.1], deepest * np.logspace(35, -130, 34)])
    breaks = np.concatenate([law.exceeded(levels), np.logspace(-3, 3, 4), [1], law.corners(), points])
    breaks = np.unique(breaks[(breaks > 0) & (breaks <= min(law.largest, 1e200))])
    with mp.workdps(20):
        for t in points:
            start = min(t, 1) * 1e-16
            inside = [*np.geomspace(start, t, 8)[:-1], *breaks[(breaks > start) & (breaks <= t)]]
            inside, outside = sorted(inside), list(breaks[breaks >= t])
            expected = {
                "survival": survival(mp.mpf(t)),
                "limited_mean": integral(survival, inside),
                "limited_square": integral(lambda y: 2 * y * survival(y), inside),
                "stop_loss": integral(survival, outside) if law.mean < math.inf else math.inf,
                "stop_loss_square": integral(lambda y, t=t: 2 * (y - t) * survival(y), outside)
                if law.second_moment < math.inf
                else math.inf,
            }
            for function, value in expected.items():
                assert getattr(law, function)(t) == pytest.approx(float(value), rel=2e-11, abs=0), (
                    function,
                    t,
                )


LAWS = {name: make for name, (make, _) in CASES.items()} | {
    "discrete": lambda u: Discrete(values=[0, u, 4 * u], weights=[1, 2, 1]),
    "mixture": lambda u: Mixture(components=[Exponential(mean=u), [2 * u]], weights=[0.3, 0.7]),
    "spliced": lambda u: as_law(u * np.random.default_rng(1).pareto(3, 300)).with_tail(0.5 * u),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_ends_and_the_shapes(name):
    law = pickle.loads(pickle.dumps(LAWS[name](1.0)))
    ends = np.array([[0], [math.inf]])
    assert law.survival(ends).tolist() == [[pytest.approx(0.75 if name == "discrete" else 1)], [0]]
    assert law.limited_mean(ends).ravel() == pytest.approx([0, law.mean], rel=1e-13)
    assert law.limited_square(ends).ravel() == pytest.approx([0, law.second_moment], rel=1e-13)
    assert law.stop_loss(ends).ravel() == pytest.approx([law.mean, 0], rel=1e-13)
    assert law.stop_loss_square(ends).ravel() == pytest.approx([law.second_moment, 0], rel=1e-13)
    assert law.exceeded([1, 0]).tolist() == [0, law.largest]
    assert law.mgf_slope(0) == law.mean
    for function in FUNCTIONS:
        assert getattr(law, function)(np.empty((0, 2))).shape == (0, 2)
        assert isinstance(getattr(law, function)(1), float)
        assert (getattr(law, function)(np.logspace(-320, 308, 315)) >= 0).all()


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("unit", [1e-6, 1e10])
def test_the_unit_of_money_does_not_matter(name, unit):
    law, scaled = LAWS[name](1.0), LAWS[name](unit)
    t = law.exceeded([0.99, 0.5, 0.01]) * 0.999
    for function, power in FUNCTIONS.items():
        expected = getattr(law, function)(t) * unit**power
        assert getattr(scaled, function)(t * unit) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("name", LAWS)
def test_second_differences_are_smooth_and_agree(name):
    """That of E (Y − t)₊² is an average of twice the survival function, so it lies between its ends."""
    law = LAWS[name](1.0)
    t, step = np.linspace(0, 1.5 * law.exceeded(1e-4), 5001, retstep=True)
    survival = law.survival(t)
    slopes = np.diff(law.limited_mean(t)) / step
    assert (slopes <= survival[:-1] + 1e-11).all()
    assert (slopes >= survival[1:] - 1e-11).all()
    if law.second_moment < math.inf:
        squares = law.stop_loss_square(t)
        bends, noise = np.diff(squares, 2) / step**2 / 2, 1e-12 * squares[1:-1] / step**2
        assert (bends <= survival[:-2] + noise + 1e-300).all()
        assert (bends >= survival[2:] - noise - 1e-300).all()
        whole = law.limited_square(t) + 2 * t * law.stop_loss(t) + squares
        assert whole == pytest.approx(law.second_moment, rel=1e-12)


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_samples_follow_the_survival_function(name):
    law, levels = LAWS[name](1.0), np.array([0.701, 0.401, 0.0501, 1e-5])
    t = law.exceeded(levels)
    assert (law.survival(t) <= levels * (1 + 1e-9)).all()
    assert (law.survival(t * (1 - 1e-7)) > levels).all()
    claims = law.sample(20_000, np.random.default_rng(0))
    assert (claims[:, None] > t).mean(axis=0) == pytest.approx(law.survival(t), abs=0.015)


@pytest.mark.parametrize(
    ("name", "s"),
    [
        ("exponential", 0.9),
        ("gamma 3", 1e-12),
        ("gamma 3", 0.5),
        ("weibull 1.5", 3),
        ("weibull 500", 2),
        ("uniform", 1e-9),
        ("uniform", 5),
        ("bounded tail", 2),
        ("shifted gamma", 0.5),
        ("half-normal", 3),
        ("triangle", 10),
    ],
)
def test_mgf_slope_is_the_integral_of_the_tilted_survival_function(name, s):
    make, survival = CASES[name]
    law = make(1.0)
    points = [y for y in (0, 0.9, 0.99, 1, 1.01, 1.1, 3, 4, 10, 50, 500) if y <= law.largest]
    expected = mp.quad(lambda y: mp.exp(s * y) * survival(y), points)
    assert law.mgf_slope(s) == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.parametrize("name", LAWS)
def test_mgf_slope_overflows_to_infinity(name):
    law = LAWS[name](1.0)
    assert law.mgf_slope(min(law.mgf_limit, 1e6) or 1e-3) == math.inf


@pytest.mark.parametrize("gap", [1e-12, 1e-6])
def test_moments_that_barely_exist(gap):
    # Klugman, Panjer and Willmot, Loss Models, appendix A: θ/(α − 1) and 2θ²/((α − 1)(α − 2)).
    one, two = 1 + gap, 2 + gap
    assert Lomax(shape=one, scale=3).mean == pytest.approx(3 / (one - 1), rel=1e-14)
    assert Lomax(shape=two, scale=3).second_moment == pytest.approx(18 / (two - 1) / (two - 2), rel=1e-14)
    assert Lomax(shape=one, scale=1).limited_mean(9) == pytest.approx(math.log(10), rel=2 * gap)
    assert Lomax(shape=two, scale=1).limited_square(9) == pytest.approx(2 * math.log(10) - 1.8, rel=2 * gap)


def test_a_discrete_law_agrees_with_plain_sums():
    rng = np.random.default_rng(2)
    values, weights = np.round(rng.lognormal(0, 2, 400), 1), rng.dirichlet(np.ones(400))
    law, t = Discrete(values=values, weights=weights), np.append(values, rng.lognormal(0, 3, 200))[:, None]
    sums = {
        "survival": values > t,
        "limited_mean": np.minimum(values, t),
        "limited_square": np.minimum(values, t) ** 2,
        "stop_loss": np.maximum(values - t, 0),
        "stop_loss_square": np.maximum(values - t, 0) ** 2,
    }
    for function, terms in sums.items():
        assert getattr(law, function)(t.ravel()) == pytest.approx(terms @ weights, rel=1e-13, abs=0)
    assert law.mgf_slope(0.01) == pytest.approx((weights @ np.exp(0.01 * values) - 1) / 0.01)
