import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ruinopt import InputError
from ruinopt.models.laws import Discrete, as_law

pytestmark = pytest.mark.filterwarnings("error")


def test_the_danish_tail(data):
    # McNeil (1997), ASTIN Bulletin 27(1), has ξ = 0.497 and β = 6.98 from these 109 losses.
    law = as_law(pd.read_csv(data / "danish_fire.csv")["Total"]).with_tail(10)
    tail = law.facts()["tail"]
    assert (tail["count"], tail["xi"], tail["beta"]) == pytest.approx((109, 0.49698, 6.9755), rel=3e-5)
    assert "ξ = 0.497, β = 6.98" in law.describe()
    assert law.warnings() == law.tail_warnings() == []


@pytest.mark.parametrize("xi", [-0.4, 0, 0.3, 1.5, 4])
@pytest.mark.parametrize("count", [30, 1000])
def test_the_fit_is_at_least_as_likely_as_scipys(xi, count):
    excesses = stats.genpareto(xi, scale=3).rvs(count, random_state=count)
    law = as_law(excesses).with_tail(0)
    shape, _, scale = stats.genpareto.fit(excesses, xi, floc=0, scale=3)
    assert stats.genpareto.nnlf((law.xi, 0, law.beta), excesses) <= stats.genpareto.nnlf(
        (shape, 0, scale), excesses
    )
    assert (law.xi, law.beta) == pytest.approx((shape, scale), rel=1e-3, abs=1e-3)


def test_the_body_is_kept_and_the_tail_has_the_probability_of_the_losses_it_replaces():
    losses = np.random.default_rng(3).pareto(2, 500)
    law = as_law({"law": "discrete", "values": losses, "tail_above": 1})
    assert law.survival([0.2, 1]) == pytest.approx([np.mean(losses > 0.2), np.mean(losses > 1)])
    assert law.survival(500) == pytest.approx(
        np.mean(losses > 1) * stats.genpareto.sf(500, law.xi, 1, law.beta)
    )


def test_weights_count_as_repeated_losses():
    values, counts = [0, 2, 3, 5, 9, 30], [50, 9, 6, 4, 2, 1]
    weighted = Discrete(values=values, weights=counts).with_tail(1)
    repeated = Discrete(values=np.repeat(values, counts)).with_tail(1)
    assert (weighted.xi, weighted.tail_count) == (pytest.approx(repeated.xi), 22)


def test_doubtful_tails_warn_and_impossible_ones_are_refused():
    even = as_law(np.arange(1.0, 101))
    few, bounded = even.with_tail(90).warnings()
    assert "Only 10 losses" in few
    assert "ends at 100" in bounded
    assert "whole sample" in even.with_tail(0.5).warnings()[0]
    wild = as_law(np.random.default_rng(0).pareto(0.5, 200)).with_tail(1)
    assert (wild.mean, wild.tail_key) == (math.inf, "claims.tail_above")
    assert "mean of a claim is infinite" in wild.warnings()[0]
    with pytest.raises(InputError, match=r"tail_above: .* The largest is 100"):
        even.with_tail(99)


def test_an_answer_leans_on_the_largest_losses_only_while_they_are_exposed():
    light = np.random.default_rng(0).exponential(1, 1000)
    heavy = as_law(np.append(light, [40, 50, 90]))
    assert "tail_above" in heavy.tail_warnings()[0]
    assert heavy.tail_warnings(cap=60)
    assert heavy.tail_warnings(cap=10) == heavy.tail_warnings(cap=0) == as_law(light).tail_warnings() == []
    assert Discrete(values=[1, 1000]).tail_warnings() == []
