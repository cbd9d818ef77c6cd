"""Piecewise linear losses, against quadrature of the same function written out by hand."""

import numpy as np
import pytest
from scipy import integrate

import ruinopt as ro
from ruinopt.models.contracts.integrals import ClaimIntegrals, TabulatedIntegrals
from ruinopt.models.contracts.loss import Loss, NotRising

EXACT = ClaimIntegrals(ro.Exponential(mean=1))
TABULATED = TabulatedIntegrals(EXACT, 1.0)


def contract(claim, franchise, start, width, share, cap):
    paid = (claim.layer(franchise) + franchise * claim.exceeds(franchise)).layer(0.0, cap)
    return paid - share * paid.layer(start, width)


def by_hand(y, franchise, start, width, share, cap):
    paid = min(y * (y > franchise), cap)
    return paid - share * min(max(paid - start, 0), width)


def drawn(seed):
    terms = np.random.default_rng(seed).uniform([0, 0, 0.1, 0, 0.3], [2, 2, 2, 1, 4])
    return [*terms[:3], terms[3] if seed % 2 else 1.0, terms[4] if seed % 3 else np.inf]


@pytest.mark.parametrize("seed", range(12))
def test_moments_against_quadrature(seed):
    terms, t = drawn(seed), np.array([0, 0.1, 0.9, 2.2])
    loss = contract(Loss(TABULATED), *terms)

    def moment(power, at):
        def integrand(y):
            return max(by_hand(y, *terms) - at, 0) ** power * np.exp(-y)

        corners = [terms[0], terms[1], terms[1] + terms[2], min(terms[4], 50)]
        return integrate.quad(integrand, 0, 60, points=corners, epsabs=1e-11, limit=200)[0]

    assert loss(np.linspace(0, 6, 50)) == pytest.approx([by_hand(y, *terms) for y in np.linspace(0, 6, 50)])
    assert loss.stop_loss(t) == pytest.approx([moment(1, at) for at in t], abs=1e-6)
    second, area = loss.second_stop_loss_and_integral(t)
    assert second == pytest.approx([moment(2, at) / 2 for at in t], abs=1e-7)
    assert loss.second_stop_loss(t) == pytest.approx(second, abs=1e-12)
    assert np.diff(area) == pytest.approx(-np.diff([moment(3, at) / 6 for at in t]), abs=1e-7)
    exact = contract(Loss(EXACT), *terms)
    assert exact.second_moment == pytest.approx(moment(2, 0), abs=1e-7)
    both = [[moment(power, at) / power for at in t] for power in (1, 2)]
    assert exact.stop_loss_moments(t) == pytest.approx(np.array(both), abs=1e-6)


def test_a_menu_of_levels_gives_what_each_gives_alone():
    menu, t = np.array([drawn(seed) for seed in range(12)]), np.linspace(0, 4, 9)
    together = contract(Loss(TABULATED), *menu.T[:, :, None])
    alone = [contract(Loss(TABULATED), *terms) for terms in menu]
    for moment in ("survival", "stop_loss", "second_stop_loss"):
        expected = [getattr(each, moment)(t) for each in alone]
        assert getattr(together, moment)(t) == pytest.approx(np.array(expected), abs=1e-12)


def test_a_heavy_tail_has_an_infinite_second_moment_unless_it_is_capped():
    claim = Loss(ClaimIntegrals(ro.Lomax(shape=1.5, scale=1)))
    assert claim.layer(3).second_moment == np.inf
    # E min(Y, 3)² = ∫₀³ 2y·(1 + y)^−1.5 dy = 2.
    assert claim.layer(0, 3).second_moment == pytest.approx(2)


def test_a_loss_that_falls_is_refused():
    claim = Loss(EXACT)
    with pytest.raises(NotRising):
        _ = (claim - 2 * claim.layer(1)).mean
