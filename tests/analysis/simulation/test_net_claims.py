import math

import numpy as np
import pytest

import ruinopt
from ruinopt.analysis.simulation.net_claims import NetClaims
from ruinopt.analysis.simulation.payment import Payment
from ruinopt.analysis.simulation.surplus_process import SurplusProcess
from ruinopt.models.contracts.integrals import ClaimIntegrals

LAW = ruinopt.Gamma(shape=2, scale=1.5)
CLAIMS = LAW.exceeded((np.arange(100_000) + 0.5) / 100_000)  # equally likely, for the midpoint rule
FRANCHISE, RETENTION = np.array([0, 1, 4, 2.0]), np.array([2, math.inf, 1, 0])  # by cell


def kept():
    """A franchise, of which half of the layer 3 xs the retention is ceded."""
    claim = Payment.whole_claim(LAW)
    paid = claim.layer(FRANCHISE) + FRANCHISE * claim.exceeds(FRANCHISE)
    return paid - 0.5 * paid.layer(RETENTION, 3)


def kept_by_hand():
    paid = CLAIMS[:, None] * (CLAIMS[:, None] > FRANCHISE)
    return paid - 0.5 * np.clip(paid - RETENTION, 0, 3)


@pytest.fixture(autouse=True)
def _without_the_solver_s_integrals(monkeypatch):
    monkeypatch.delattr(ClaimIntegrals, "first")
    monkeypatch.delattr(ClaimIntegrals, "second")


def test_moments_are_those_of_quadrature():
    payment, sizes = kept(), kept_by_hand()
    assert payment.mean == pytest.approx(sizes.mean(axis=0), rel=1e-4)
    assert payment.second_moment == pytest.approx((sizes**2).mean(axis=0), rel=1e-3)
    for t in (0, 0.7, 2.2, 6):
        assert payment.survival(t) == pytest.approx((sizes > t).mean(axis=0), abs=1e-4)
        assert payment.stop_loss(t) == pytest.approx(np.maximum(sizes - t, 0).mean(axis=0), abs=1e-4)


@pytest.mark.parametrize("cell", range(4))
def test_claims_and_ladder_heights_are_drawn_from_their_laws(cell):
    claims, sizes = NetClaims(kept(), np.ones(4)), kept_by_hand()[:, cell]
    cells, rng = np.full(40_000, cell), np.random.default_rng(cell)
    drawn, heights = claims.sample(cells, rng), claims.ladder_heights(cells, rng)
    for t in (0.7, 2.2, 6):
        assert (drawn > t).mean() == pytest.approx((sizes > t).mean(), abs=0.01)
        assert (heights < t).mean() == pytest.approx(np.minimum(sizes, t).mean() / sizes.mean(), abs=0.01)


def test_the_income_is_the_premium_less_each_cover_s_price_and_the_spend():
    book = ruinopt.RuinProblem(
        surplus=[0],
        claims=ruinopt.Exponential(mean=1),
        portfolio={"frequency": 2, "loading": 0.5},
        deductible={"amount": 1},
        excess_of_loss={"retention": 2, "loading": 0.8},
        quota_share={"retained": 0.75, "loading": 0.6},
        prevention={"spend": 0.1, "floor": 1, "decay": 3},
    ).book
    process = SurplusProcess.under(book, [0], {})
    rate, paid, excess = 1 + math.exp(-0.3), math.exp(-1), math.exp(-3)
    covers = rate * (1.8 * excess + 1.6 * 0.25 * (paid - excess))
    assert process.income == pytest.approx([3 * paid - covers - 0.1])
    assert process.frequency * process.claims.mean == pytest.approx([rate * 0.75 * (paid - excess)])
