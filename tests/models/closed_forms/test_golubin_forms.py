"""The general formulas against those for exponential claims, and against quadrature."""

import math

import pytest
from scipy.integrate import quad
from scipy.special import lambertw

from ruinopt.models.closed_forms import golubin
from ruinopt.models.laws import Exponential, Lomax

LAW = Exponential(mean=10)


@pytest.mark.parametrize("q", [1, 8, 40])
def test_both_roots_for_exponential_claims(q):
    b = -math.expm1(-q / 10)
    free = golubin.best_limit(LAW, "variation", loading=0.5, max_retained=q)
    held = golubin.best_limit(LAW, "variance", loading=0.5, max_retained=q, mean_retained=2)
    assert free == pytest.approx(10 * (1 + lambertw(-b / math.e).real), rel=1e-10)
    assert held == pytest.approx(max(0, 10 * math.log(b * 10 / 2)), rel=1e-10)


def test_cover_and_premium_hold_the_limit_down():
    utility = {"loading": 0.5, "variance_weight": 0.02}
    assert golubin.best_limit(LAW, "utility", cover=5, **utility) == 5
    assert golubin.best_limit(LAW, "utility", premium=7.5, **utility) == pytest.approx(10 * math.log(2))


def test_moments_by_quadrature():
    contract = golubin.Layers("", ((1, 2, 1), (6, math.inf, 0.5)))

    def moment(power):
        pieces = ((0, 1), (1, 3), (3, 6), (6, math.inf))
        return sum(
            quad(lambda y: contract(y) ** power * 0.8 * (1 + y / 5) ** -5, *ends)[0] for ends in pieces
        )

    assert contract.moments(Lomax(shape=4, scale=5)) == pytest.approx((moment(1), moment(2)), rel=1e-8)


def test_the_layer_meets_its_two_equations():
    ((start, width, _),) = golubin.best_layer(LAW, 0.95, 15).layers
    beyond = 10 * math.exp(-(start + width) / 10)
    assert (start + beyond / 0.05, 10 * math.exp(-start / 10) - beyond) == pytest.approx((15, 0.05 * width))
    assert golubin.best_layer(LAW, 0.95, 40).layers == ()  # the claims' own CVaR is 10(1 + ln 20)
