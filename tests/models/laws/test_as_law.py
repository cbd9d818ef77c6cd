import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ruinopt import InputError
from ruinopt.models import laws, limits
from ruinopt.models.laws import Discrete, Exponential, Gamma, Lognormal, Mixture, as_law

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("table", "frozen", "kind"),
    [
        ({"law": "Exponential", "RATE": 4}, stats.expon(scale=0.25), laws.Exponential),
        ({"law": "gamma", "shape": 2, "rate": 4}, stats.gamma(a=2, scale=0.25), laws.Gamma),
        ({"law": "gamma", "shape": 1.5, "scale": 2}, stats.chi2(3), laws.Gamma),
        ({"law": "log-normal", "meanlog": -1, "sdlog": 2}, stats.lognorm(2, 0, math.exp(-1)), laws.Lognormal),
        ({"law": "lomax", "shape": 3, "scale": 2}, stats.lomax(3, scale=2), laws.Lomax),
        ({"law": "pareto", "shape": 3, "minimum": 2}, stats.pareto(3, scale=2), laws.Pareto),
        ({"law": "weibull", "shape": 0.7, "scale": 2}, stats.weibull_min(0.7, scale=2), laws.Weibull),
        ({"law": "uniform", "low": 1, "high": 3}, stats.uniform(1, 2), laws.Uniform),
        ({"law": "discrete", "values": [2, 0, 1, 1]}, stats.binom(2, 0.5), laws.Discrete),
    ],
)
def test_tables_and_scipy_give_the_same_named_law(table, frozen, kind):
    t = np.array([0.1, 1, 2.5, 7])
    for law in (as_law(table), as_law(frozen)):
        assert type(law) is kind
        assert law.survival(t) == pytest.approx(frozen.sf(t))
        assert law.mean == pytest.approx(frozen.mean())
        assert "mean" in law.describe()


def test_a_lognormal_from_its_own_mean_and_sd():
    law = Lognormal(mean=1000, sd=3000)
    frozen = stats.lognorm(law.sdlog, scale=math.exp(law.meanlog))
    assert (frozen.mean(), frozen.std()) == pytest.approx((1000, 3000))


@pytest.mark.parametrize(
    "frozen",
    [
        stats.burr12(2, 1.5, loc=3, scale=1e6),
        stats.invgauss(0.3),
        stats.invgamma(2.05),
        stats.ncf(27, 27, 0.4),  # its density breaks down far out
        stats.beta(0.3, 0.2, scale=5),
        stats.truncpareto(1.1, 1e6),
        stats.pareto(3, loc=-1),
        stats.genpareto(-0.3, loc=2),
        stats.rv_histogram(([3, 0, 1], [1, 2, 2.7, 9]), density=False),
        stats.poisson(3, loc=0.1),
        stats.poisson(1e6),
        stats.nbinom(2, 0.01),
        stats.rv_discrete(values=([1, 2.5], [0.2, 0.8])),
    ],
    ids=lambda frozen: getattr(frozen, "dist", frozen).name,
)
def test_any_scipy_law_has_scipys_moments(frozen):
    law = pickle.loads(pickle.dumps(as_law(frozen)))
    assert law.mean == pytest.approx(frozen.mean(), rel=1e-9)
    assert law.second_moment == pytest.approx(frozen.var() + frozen.mean() ** 2, rel=1e-9)
    assert law.warnings() == []


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy's random variables came with version 1.15")
def test_scipys_newer_random_variables():
    assert as_law(stats.exp(stats.Normal())).second_moment == pytest.approx(math.exp(2), rel=1e-11)


@pytest.mark.parametrize(
    ("frozen", "mean"),
    [(stats.halfcauchy(), math.inf), (stats.fisk(2), math.pi / 2), (stats.invgamma(1.5), 2)],
)
def test_infinite_moments_are_detected(frozen, mean):
    law = as_law(frozen)
    assert (law.mean, law.second_moment, law.mgf_limit) == (pytest.approx(mean, rel=1e-11), math.inf, 0)


def test_a_discrete_power_law_keeps_its_tail():
    law = as_law(stats.zipf(3))
    assert (law.mean, law.second_moment) == (pytest.approx(special.zeta(2) / special.zeta(3)), math.inf)


def test_an_exponential_tail_is_recognised():
    # The inverse Gaussian's density falls like exp(−y/(2μ²)).
    assert as_law(stats.invgauss(0.5)).mgf_limit == pytest.approx(2, rel=1e-3)


def test_a_users_own_law_needs_only_a_density_or_only_a_cdf():
    class ByDensity(stats.rv_continuous):
        def _pdf(self, y):
            return y * np.exp(-y)

    class ByCdf(stats.rv_continuous):
        def _cdf(self, y):
            return 1 - (1 + y) ** -3

    law = pickle.loads(pickle.dumps(as_law(ByDensity(a=0, name="expon")())))
    assert (law.mean, law.stop_loss(50)) == pytest.approx((2, 52 * math.exp(-50)), rel=1e-9, abs=0)
    rough = as_law(ByCdf(a=0)())
    assert rough.mean == pytest.approx(0.5, rel=1e-7)
    assert "inexact" in rough.warnings()[0]


@pytest.mark.parametrize(
    "losses",
    [
        [3, 0, None, 1.0, 2],
        np.array([3, 0, np.nan, 1, 2]),
        np.ma.array([3, 0, 99, 1, 2], mask=[0, 0, 1, 0, 0]),
        pd.Series([3, 0, None, 1, 2], index=list("abcde")),
        pd.Series([3, 0, None, 1, 2], dtype="Int64"),
        pd.Series([3, 0, pd.NA, 1, 2], dtype=object),
    ],
)
def test_a_sample_leaves_out_zero_and_missing_amounts_and_says_so(losses):
    law = as_law(losses)
    assert law.describe() == "3 losses; mean 2, largest 3; left out: 1 zero amount, 1 missing amount"
    zero, missing = law.warnings()
    assert "frequency" in zero and "0.75" in zero
    assert "frequency" in missing and "0.8" in missing


def test_a_mixture_lands_on_its_atoms_and_names_its_heavy_part():
    law = as_law(
        {
            "law": "mixture",
            "components": [
                {"law": "discrete", "values": [1, 2], "weight": 0.8},
                {"law": "gamma", "shape": 1, "rate": 1, "weight": 0},
                {"law": "pareto", "shape": 0.9, "minimum": 5, "weight": 0.2},
            ],
        }
    )
    assert law.exceeded([0.7, 0.3, 0.1]).tolist() == [1, 2, pytest.approx(5 * 2 ** (1 / 0.9))]
    assert [part.tolist() for part in (*law.atoms(), law.corners())] == [[1, 2], [0.4, 0.4], [5]]
    assert (law.mean, law.tail_key) == (math.inf, "claims.components.2.shape")


def test_weights_that_miss_one_are_rescaled_with_a_warning_unless_they_are_counts():
    law = Mixture(components=[Exponential(mean=1), stats.expon(scale=4)], weights=[0.3, 0.6])
    assert law.mean == pytest.approx(3)
    assert "add up to 0.9" in law.warnings()[0]
    assert Discrete(values=[1, 2], weights=[30, 60]).warnings() == []


def nested(depth):
    table = {"law": "exponential", "mean": 1}
    for _ in range(depth):
        table = {"law": "mixture", "components": [{**table, "weight": 1}]}
    return table


def test_mixtures_nest_up_to_the_limit():
    deepest = as_law(nested(limits.MIXTURE_DEPTH))
    assert deepest.mean == 1
    for make in (lambda: as_law(nested(5000)), lambda: Mixture(components=[deepest])):
        with pytest.raises(InputError, match="more than 8 deep"):
            make()


@pytest.mark.parametrize(
    ("given", "key", "words"),
    [
        ({}, "law", "is missing"),
        ({"lwa": "gamma"}, "lwa", "'law'"),
        ({"law": "gama"}, "law", "'gamma'"),
        ({"law": "Pareto II"}, "law", "'lomax'"),
        ({"law": "gamma", "shap": 1, "scale": 1}, "shap", "'shape'"),
        ({"law": "gamma", "shape": 1}, "scale", "is missing"),
        ({"law": "gamma", "shape": 1, "scale": 1, "rate": 1}, "", "`scale` and `rate`"),
        ({"law": "gamma", "shape": 1, "beta": 1}, "beta", "shape / rate"),
        ({"law": "exponential", "scale": 2}, "scale", "A scale is the `mean`"),
        ({"law": "exponential", "mean": 0}, "mean", "greater than 0"),
        ({"law": "exponential", "mean": math.inf}, "mean", "finite"),
        ({"law": "exponential", "mean": math.nan}, "mean", "finite"),
        ({"law": "exponential", "mean": "1"}, "mean", "must be a number"),
        ({"law": "exponential", "mean": True}, "mean", "must be a number"),
        ({"law": "exponential", "mean": 1, "tail_above": 3}, "tail_above", "needs a `file`"),
        ({"law": "pareto", "shape": 2, "scale": 1}, "scale", 'law = "lomax"'),
        ({"law": "lomax", "shape": 2, "minimum": 1}, "minimum", 'law = "pareto"'),
        ({"law": "lognormal", "mu": 1, "sigma": 1}, "mu", "logarithm"),
        ({"law": "lognormal", "mean": 1, "sdlog": 1}, "", "do not go together"),
        ({"law": "lognormal", "meanlog": 5000, "sdlog": 1}, "meanlog", "`mean` and `sd`"),
        ({"law": "weibull", "shape": 1e-3, "scale": 1}, "shape", "too large"),
        ({"law": "uniform", "low": 3, "high": 1}, "high", "reversed"),
        ({"law": "uniform", "low": -1, "high": 1}, "low", "negative"),
        ({"law": "discrete", "values": [1, -2]}, "values", "entry 2 is -2"),
        ({"law": "discrete", "values": [1, math.nan]}, "values", "finite"),
        ({"law": "discrete", "values": [0]}, "values", "above zero"),
        ({"law": "discrete", "values": [1, 2], "weights": [1]}, "weights", "1 weights for 2"),
        ({"law": "discrete", "values": [1], "probs": [1]}, "probs", "`weights`"),
        ({"law": "mixture", "components": []}, "components", "list of laws"),
        ({"law": "mixture", "components": [{"values": [1]}]}, "components.0.weight", "is missing"),
        ({"law": "mixture", "components": [{"law": "lomax", "weight": 1}]}, "components.0.shape", "missing"),
        ([], "", "from 1 to"),
        ([1, "2"], "", "entry 2"),
        (np.array([True]), "", "must be a number"),
        (np.ones((3, 2)), "", "one column"),
        (pd.Series(pd.to_datetime(["2020-01-01"])), "", "must be a number"),
        (3.0, "", "must be a table"),
        (stats.norm(4, 1), "", "floc=0"),
        (stats.expon(loc=-1), "", "negative claims"),
        (stats.gamma(-1), "", "does not accept"),
        (stats.gamma, "", "needs its parameters"),
        (stats.gamma([1, 2]), "", "array of distributions"),
    ],
)
def test_bad_input_names_its_key_and_remedy(given, key, words):
    with pytest.raises(InputError) as caught:
        as_law(given)
    assert caught.value.key == key
    assert words in caught.value.reason


def test_constructors_are_as_strict_as_tables():
    with pytest.raises(InputError, match="Did you mean 'scale'"):
        Gamma(shape=2, scael=1)


@pytest.mark.parametrize(
    ("given", "light"),
    [(stats.lognorm(1.2, -0.004, 20), False), (stats.gamma(3, -0.01, 2), True), (stats.norm(100, 10), True)],
)
def test_a_negligible_chance_of_a_negative_claim_is_left_out_with_a_warning(given, light):
    law = as_law(given)
    assert (law.mean, law.second_moment) == pytest.approx((given.mean(), given.moment(2)), rel=1e-6)
    assert law.survival(0) == pytest.approx(1, abs=1e-10)
    assert (law.mgf_limit > 0) == light
    assert ["floc=0" in warning for warning in law.warnings()] == [True]


def test_one_column_in_two_dimensions_is_a_sample():
    frame = pd.DataFrame({"Loss": [1, 2, None, 6]})
    assert as_law(frame).facts() == as_law(frame.to_numpy()).facts() == as_law(frame["Loss"]).facts()


def test_censored_losses_give_the_kaplan_meier_estimate():
    # By hand: 1 takes a quarter, and the loss censored at 2 shares its quarter between 3 and 5.
    law = as_law(stats.CensoredData(uncensored=[1, 3, 5], right=[2]))
    assert (law.values.tolist(), law.weights.tolist()) == ([1, 3, 5], [0.25, 0.375, 0.375])
    assert (law.warnings(), law.facts()["censored"]) == ([], 1)
    capped = as_law(stats.CensoredData(uncensored=[1, 3], right=[4, 4]))
    assert capped.mean == pytest.approx(3)
    assert "50.00% of claims" in capped.warnings()[0]
    assert as_law(stats.CensoredData([1, 1, 0, 4])).facts() == as_law([1, 1, 0, 4]).facts()
    with pytest.raises(InputError, match="Only right censoring"):
        as_law(stats.CensoredData([1], left=[2]))
