"""Laws and tails of greatest likelihood, against SciPy's densities and its own optimisers."""

import numpy as np
import pytest
from scipy import stats

import ruinopt
from ruinopt import as_law, read_claims

SCIPY = {
    "exponential": (lambda mean: stats.expon(scale=mean), {"mean": 3}),
    "gamma": (lambda shape, scale: stats.gamma(shape, scale=scale), {"shape": 2.5, "scale": 2}),
    "lognormal": (
        lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
        {"meanlog": 1, "sdlog": 1},
    ),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), {"shape": 0.8, "scale": 3}),
    "lomax": (lambda shape, scale: stats.lomax(shape, scale=scale), {"shape": 2.5, "scale": 6}),
    "pareto": (lambda shape: stats.pareto(shape, scale=0.5), {"shape": 1.5}),
    "generalised_pareto": (lambda xi, scale: stats.genpareto(xi, 0.5, scale), {"xi": -0.2, "scale": 3}),
    "burr": (
        lambda power, shape, scale: stats.burr12(power, shape, scale=scale),
        {"power": 2, "shape": 1.5, "scale": 4},
    ),
}


@pytest.mark.parametrize("name", SCIPY)
def test_a_fit_with_weights_censoring_and_a_threshold(name):
    make, truth = SCIPY[name]
    rng = np.random.default_rng(5)
    losses = make(**truth).rvs(600, random_state=rng)
    losses = losses[losses > 0.5]
    weights, cap = rng.uniform(0.5, 2, len(losses)), np.quantile(losses, 0.93)
    losses = np.minimum(losses, cap)
    table = {"values": losses, "weights": weights, "capped_at": cap, "fit": name, "reported_above": 0.5}
    law = as_law(table)
    found = [law.facts()["fit"][key] for key in truth]

    def cost(keys):
        trial = make(*keys)
        each = np.where(losses < cap, trial.logpdf(losses), trial.logsf(cap)) - trial.logsf(0.5)
        return -np.average(each, weights=weights)

    steps = 1e-5 * np.eye(len(found))
    assert [(cost(found + step) - cost(found - step)) / 2e-5 for step in steps] == pytest.approx(
        [0] * len(found), abs=2e-7
    )
    assert cost(found) < cost([*truth.values()])
    assert law.facts()["log_likelihood"] == pytest.approx(-len(losses) * cost(found))
    whole, points = make(*found), np.array([0.2, 0.7, 3, 9])
    assert law.survival(points) == pytest.approx(np.minimum(whole.sf(points) / whole.sf(0.5), 1), rel=1e-9)
    in_cents = as_law({**table, "values": 1e6 * losses, "capped_at": 1e6 * cap, "reported_above": 5e5})
    assert in_cents.limited_mean(1e7) == pytest.approx(1e6 * law.limited_mean(10), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "keys", "fit"),  # recomputed with SciPy
    [
        ("danish_fire", {"column": "Total", "fit": "lognormal"}, {"meanlog": 0.78695, "sdlog": 0.71655}),
        (
            "danish_fire",
            {"column": "Total", "fit": "lomax", "reported_above": 1},
            {"shape": 1.6358, "scale": 0.5245},
        ),
        (
            "loss_alae",
            {"column": "Loss", "fit": "lomax", "censored": "Censored"},
            {"shape": 1.1348, "scale": 14443},
        ),
    ],
)
def test_fits_to_real_claims(data, name, keys, fit):
    assert read_claims(data / f"{name}.csv", **keys).facts()["fit"] == pytest.approx(fit, rel=1e-4)


def test_a_cap_hides_the_tail_unless_it_is_declared():
    losses = stats.genpareto(0.6).ppf((np.arange(1000) + 0.5) / 1000)
    cap = stats.genpareto(0.6).isf(0.02)
    losses = np.minimum(losses, cap)
    blind = as_law(losses).with_tail(2)
    assert blind.xi < 0.3
    assert "20 largest losses are tied" in blind.warnings()[0]
    law = as_law({"values": losses, "capped_at": cap, "tail_above": 2})
    excess = losses[losses > 2] - 2
    xi, _, beta = stats.genpareto.fit(stats.CensoredData.right_censored(excess, excess == cap - 2), floc=0)
    assert (law.xi, law.beta) == pytest.approx((xi, beta), rel=1e-3)
    assert law.xi == pytest.approx(0.6, abs=0.01)
    assert not any("tied" in each or "censored" in each for each in law.warnings())
    assert as_law(losses[:-20].round()).warnings()[1:] == []  # ties from rounding; the first is of zeros


def test_the_product_limit_estimate_is_scipys():
    rng = np.random.default_rng(2)
    losses, flags = rng.integers(1, 30, 300).astype(float), rng.random(300) < 0.3
    points = np.arange(0.5, 29)
    theirs = stats.ecdf(stats.CensoredData.right_censored(losses, flags)).sf.evaluate(points)
    assert as_law({"values": losses, "censored": flags}).survival(points) == pytest.approx(theirs)


def test_each_loss_has_the_threshold_of_its_own_year(tmp_path):
    losses, years = 1 + np.random.default_rng(0).pareto(2, 200), np.repeat([2000, 2010], 100)
    (tmp_path / "a.csv").write_text("Year,Loss\n" + "".join(map("{},{}\n".format, years, losses)))
    law = read_claims(tmp_path / "a.csv", "Loss", date="Year", inflation=0.1, fit="pareto", reported_above=1)
    assert law.facts()["fit"]["shape"] == pytest.approx(1 / np.log(losses).mean())  # Hill's estimator


def test_doubtful_fits_are_warned_of():
    rng = np.random.default_rng(1)
    assert "limiting case" in as_law(rng.uniform(1, 2, 200)).fitted("lomax").warnings()[0]
    assert "far lighter tail" in as_law(rng.pareto(1.5, 500)).fitted("exponential").warnings()[0]


def test_closed_forms_apply_to_a_fitted_law():
    claims = {"values": [1, 2, 6], "fit": "exponential"}
    result = ruinopt.RuinProblem(claims=claims, portfolio={"loading": 0.25}, surplus=[6]).solve()
    assert result.curve["ruin"] == pytest.approx([0.8 * np.exp(-0.4)], abs=1e-6)
    assert result.closed_form.name == "exponential claims"
