"""Layers, prices and lines. Values are the project's references, from a march on refined grids."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import ruinopt as ro

EXPONENTIAL = {"claims": ro.Exponential(mean=1), "portfolio": {"loading": 0.2}}
ANY = [0, math.inf]
VARIANCE = {"principle": "variance", "loading": 0.3}
TWO_LINES = [
    {
        "name": "one",
        "claims": ro.Exponential(mean=1),
        "frequency": 4,
        "loading": 0.15,
        "excess_of_loss": {"retention": ANY, "loading": 0.3},
    },
    {
        "name": "two",
        "claims": ro.Gamma(shape=2, scale=2.5),
        "frequency": 0.5,
        "loading": 0.2,
        "excess_of_loss": {"retention": ANY, "loading": 0.6},
    },
]


def solved(**keys):
    result = ro.RuinProblem(**keys).solve()
    assert result.answered, result.message
    return result


def agrees(result, expected, good_to, tolerance):
    assert result.error <= tolerance
    assert result.curve["ruin"] == pytest.approx(expected, abs=3 * result.error + good_to)


def test_a_limited_layer():
    result = solved(
        **EXPONENTIAL, layers=[{"retention": 1, "limit": 2, "loading": 0.4}], surplus=[0, 2, 5, 20]
    )
    agrees(result, [0.903583, 0.625205, 0.364116, 0.024809], 1e-6, 1e-6)
    alone = solved(**EXPONENTIAL, excess_of_loss={"retention": 2, "limit": 3, "loading": 0.3}, surplus=5)
    assert alone.curve["ruin"] == pytest.approx([0.27784], abs=1e-5)
    assert alone.closed_form is None


def test_a_retention_under_a_fixed_top(danish):
    cover = {"retention": [0, 150], "up_to": 150, "loading": 0.3}
    result = solved(**danish, excess_of_loss=cover, surplus=[0, 50, 100, 200], target_ruin=0.005)
    agrees(result, [0.8765, 0.3417, 0.1875, 0.0533], 1e-4, 5e-4)
    assert result.values["capital"] == pytest.approx(387.8, abs=0.3)


def test_a_quota_share_priced_by_variance():
    keys = EXPONENTIAL | {"portfolio": {"loading": 0.25}, "surplus": [0, 1, 2, 5, 10]}
    result = solved(**keys, quota_share={"retained": [0.25, 1], "price": VARIANCE})
    agrees(result, [0.732305, 0.538205, 0.383087, 0.136300, 0.024348], 3e-6, 2e-5)
    assert result.curve["quota_share"][::4] == pytest.approx([1, 0.56], abs=0.01)


def test_a_retention_priced_by_variance():
    keys = EXPONENTIAL | {"portfolio": {"loading": 0.15}, "surplus": [0, 1, 2, 5, 10]}
    result = solved(**keys, excess_of_loss={"retention": ANY, "price": VARIANCE | {"loading": 0.25}})
    agrees(result, [0.86245, 0.75031, 0.65189, 0.42735, 0.21145], 2e-5, 5e-4)
    assert result.policy["excess_of_loss"][-1] == pytest.approx(2.88, abs=0.01)


def test_two_lines_tend_to_the_retentions_with_the_largest_adjustment_coefficient():
    result = solved(lines=TWO_LINES, surplus=[0, 5, 10, 20])
    agrees(result, [0.71693, 0.47762, 0.31691, 0.13949], 2e-5, 5e-4)
    last = [result.policy[f"{line}.excess_of_loss"][-1] for line in ("one", "two")]
    assert last == pytest.approx([3.19701, 5.72718], rel=0.005)
    assert result.values["adjustment_coefficient"] == pytest.approx(0.0820654, rel=1e-4)


def paid(**keys):
    """The ceded premium of a fixed contract."""
    return float(ro.RuinProblem(**EXPONENTIAL | keys).book.at({}).ceded_premium)


def test_each_price_against_quadrature():
    law = stats.lognorm(0.9)
    keys = {"claims": ro.Lognormal(meanlog=0, sdlog=0.9), "portfolio": {"loading": 0.2, "frequency": 3}}

    def of(integrand, limit):
        return integrate.quad(lambda t: integrand(t, law.sf(2 + 2 * t)), 0, limit / 2, limit=200)[0]

    for limit in (5, math.inf):
        mean, square = of(lambda _, chance: chance, limit), of(lambda t, chance: 2 * t * chance, limit)
        prices = [
            (VARIANCE, 3 * (mean + 0.3 * square)),
            (VARIANCE | {"principle": "standard_deviation"}, 3 * mean + 0.3 * math.sqrt(3 * square)),
            (
                {"principle": "proportional_hazard", "index": 1.25},
                3 * of(lambda _, chance: chance**0.8, limit),
            ),
        ]
        for price, expected in prices:
            layer = {"retention": 2, "limit": limit, "share": 0.5, "price": price}
            assert paid(**keys, layers=[layer]) == pytest.approx(expected, rel=1e-7)


def test_proportional_hazard_on_a_sample_and_on_a_power_tail():
    price = {"principle": "proportional_hazard", "index": 2}
    cover = {"excess_of_loss": {"retention": 1.5, "price": price}}
    assert paid(claims=[1, 2, 3, 7], **cover) == pytest.approx(0.5 * 0.75**0.5 + 0.5**0.5 + 4 * 0.25**0.5)
    # ∫ (1 + y)^−1.1 dy from 1.5.
    assert paid(claims=ro.Lomax(shape=2.2, scale=1), **cover) == pytest.approx(10 * 2.5**-0.1, rel=1e-6)


def test_quotes_original_terms_expenses_and_fixed_costs():
    portfolio = {"premium": 2, "expenses": 0.1, "fixed_costs": 0.05}
    layers = [{"retention": 2, "limit": 3, "share": 0.5, "premium": 0.4}]
    result = solved(
        claims=ro.Exponential(mean=1),
        portfolio=portfolio,
        layers=layers,
        quota_share={"retained": 0.8, "commission": 0.25},
        surplus=0,
    )
    income = 2 * 0.9 - 0.05 - 0.2 - 0.2 * 0.75 * (2 - 0.2)
    kept = 0.8 * (1 - 0.5 * (math.exp(-2) - math.exp(-5)))
    assert result.values["profit"] == pytest.approx(income - kept)
    assert result.curve["ruin"] == pytest.approx([kept / income], abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
class TestEquivalentBooks:
    @pytest.fixture
    def drawn(self, seed):
        rng = np.random.default_rng(seed)
        claims = [ro.Gamma(shape=rng.uniform(0.5, 3), scale=1), ro.Lomax(shape=rng.uniform(2, 4), scale=2)][
            seed % 2
        ]
        book = {"claims": claims, "portfolio": {"loading": 0.3, "frequency": 2}, "surplus": [0, 3, 12]}
        return book, *rng.uniform(1, 3, 3)

    @staticmethod
    def same(one, other):
        assert one.curve["ruin"] == pytest.approx(other.curve["ruin"], abs=one.error + other.error)

    def test_two_layers_that_touch_are_one(self, drawn):
        book, start, lower, upper = drawn
        both = [
            {"retention": start, "limit": lower, "loading": 0.4},
            {"retention": start + lower, "limit": upper, "loading": 0.4},
        ]
        self.same(solved(**book, layers=both), solved(**book, layers=[both[0] | {"limit": lower + upper}]))

    def test_a_share_of_zero_is_no_layer(self, drawn):
        book, start, limit, _ = drawn
        self.same(
            solved(**book, layers=[{"retention": start, "limit": limit, "share": 0, "premium": 9}]),
            solved(**book),
        )

    def test_a_line_split_in_two_is_the_same_book(self, drawn):
        book, start, limit, part = drawn
        layers = [{"retention": start, "limit": limit, "loading": 0.4}]
        lines = [
            {"claims": book["claims"], "frequency": each, "loading": 0.3, "layers": layers}
            for each in (part / 2, 2 - part / 2)
        ]
        self.same(solved(lines=lines, surplus=book["surplus"]), solved(**book, layers=layers))

    def test_a_further_optional_layer_never_hurts(self, drawn):
        book, start, limit, loading = drawn
        whole = {"share": {"choices": [0, 1]}}
        layers = [
            whole | {"retention": start, "limit": limit, "loading": 0.4},
            whole | {"retention": start + limit, "loading": loading / 3},
        ]
        fewer, more = (
            solved(**book, layers=layers[:count], solve={"cells": 40, "method": "march"}) for count in (1, 2)
        )
        assert set(more.policy["layer_2.share"]) <= {0, 1}
        assert (
            np.array(more.curve["ruin"]) <= np.array(fewer.curve["ruin"]) + fewer.error + more.error
        ).all()


def test_a_level_with_choices_takes_only_those_and_beats_each():
    def ruin(retention):
        return solved(**EXPONENTIAL, excess_of_loss={"retention": retention, "loading": 0.3}, surplus=5)

    chosen = ruin({"choices": [0.7, 2, math.inf]})
    assert set(chosen.policy["excess_of_loss"]) == {0.7, math.inf}
    assert (
        ruin(ANY).curve["ruin"][0]
        < chosen.curve["ruin"][0]
        < min(ruin(each).curve["ruin"][0] for each in (0.7, 2, math.inf))
    )


TOWER = [
    {"name": "working", "retention": 1, "limit": 2, "share": 0.6, "price": VARIANCE | {"loading": 0.1}},
    {"name": "top", "retention": [3, 8], "up_to": 12, "loading": 0.5},
]


@pytest.mark.parametrize(
    "keys",
    [
        {
            "claims": ro.Lomax(shape=3, scale=2),
            "portfolio": {"loading": 0.4, "expenses": 0.05},
            "layers": TOWER,
        },
        {"lines": TWO_LINES, "portfolio": {"fixed_costs": 0.1}},
    ],
    ids=["tower", "lines"],
)
def test_simulation_agrees(keys):
    curve = ro.simulate(ro.RuinProblem(**keys, surplus=[0, 5], solve={"cells": 40}), paths=20_000).curve
    assert (
        np.abs(np.subtract(curve["ruin"], curve["solver_ruin"])) < 4 * np.array(curve["standard_error"])
    ).all()


def test_a_layer_and_a_line_are_found_by_name():
    line = {"name": "Fire", "claims": {"law": "exponential", "mean": 1}, "loading": 0.3, "layers": TOWER[:1]}
    scenario = {"problem": "ruin", "surplus": 2, "lines": [line]}
    rows = ro.sweep(scenario, {"lines.fire.layers.working.share": [0, 0.6]})
    assert list(rows["status"]) == ["evaluated"] * 2
    assert ro.load(scenario, {"lines.fire.layers.working.share": 0.25}).solve().curve[
        "Fire.working.share"
    ] == [0.25]


LAYER = {"retention": 1, "limit": 2, "loading": 0.3}
LINE = {"claims": ro.Exponential(mean=1), "loading": 0.2}


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"layers": [LAYER, LAYER | {"retention": [2.5, 4]}]}, "layers.layer_2.retention"),
        (
            {"layers": [LAYER | {"share": 0.6}], "excess_of_loss": LAYER | {"share": [0, 0.5]}},
            "layers.layer_1.retention",
        ),
        ({"layers": [LAYER | {"up_to": 5}]}, "layers.0.up_to"),
        ({"layers": [LAYER | {"share": 50}]}, "layers.0.share"),
        ({"layers": [LAYER | {"premium": 1}]}, "layers.0.premium"),
        ({"layers": [{"retention": [1, 2], "premium": 1}]}, "layers.0.retention"),
        ({"layers": [LAYER | {"name": "a"}, LAYER | {"name": "A", "retention": 9}]}, "layers.1.name"),
        ({"layers": LAYER}, "layers"),
        ({"layers": [LAYER | {"reinstatements": 1}]}, "layers.layer_1.reinstatements"),
        ({"excess_of_loss": LAYER | {"commission": 0.2}}, "excess_of_loss.commission"),
        ({"excess_of_loss": LAYER | {"retention": {"choices": []}}}, "excess_of_loss.retention.choices"),
        (
            {"claims": ro.Lomax(shape=1.8, scale=1), "excess_of_loss": {"retention": ANY, "price": VARIANCE}},
            "excess_of_loss.price",
        ),
        ({"lines": [LINE], "portfolio": None}, "claims"),
        ({"lines": [LINE], "claims": None}, "portfolio.loading"),
        ({"lines": [LINE], "claims": None, "portfolio": {}, "excess_of_loss": LAYER}, "excess_of_loss"),
        ({"lines": [LINE | {"premium": 2}], "claims": None, "portfolio": {}}, "lines.line_1"),
        ({"lines": [LINE | {"interest": 0.1}], "claims": None, "portfolio": {}}, "lines.0.interest"),
    ],
)
def test_bad_input_names_its_key(keys, key):
    with pytest.raises(ro.InputError) as refusal:
        ro.RuinProblem(**EXPONENTIAL | keys)
    assert refusal.value.key == key
