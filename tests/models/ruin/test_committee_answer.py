"""What the answer to a ruin problem says, and how it is shown and stored."""

import csv
import json
import math
import pickle

import numpy as np
import pytest

import ruinopt as ro
from ruinopt.models.ruin.words import probability_in_words

BOOK = {"claims": ro.Exponential(mean=1), "portfolio": {"loading": 0.2}, "surplus": [0, 5]}
HEAVY = {
    "claims": {"law": "pareto", "shape": 1.6, "minimum": 1.2},
    "portfolio": {"loading": 0.1},
    "surplus": 50,
}
CONSTANT = [{"kind": "constant"}]


def gross_ruin(surplus):
    """Cramér's formula for `BOOK`."""
    return math.exp(-surplus / 6) / 1.2


def said(result):
    return " ".join(result.summary)


@pytest.fixture(scope="module")
def two_lines():
    working = {
        "name": "Low_Layer",
        "retention": {"choices": [2, math.inf]},
        "limit": 3,
        "share": 0.5,
        "loading": 0.25,
    }
    line = {"claims": ro.Exponential(mean=1), "frequency": 1, "loading": 0.2}
    return ro.RuinProblem(
        lines=[
            line | {"name": "Fire_EU", "layers": [working], "quota_share": {"retained": 0.8, "loading": 0.2}},
            line
            | {"name": "motor", "excess_of_loss": {"retention": {"choices": [1, math.inf]}, "loading": 2}},
        ],
        constraints=CONSTANT,
        objective="capital",
        target_ruin=0.01,
        surplus=[0, 5],
        report={"title": "<b>Renewal</b> $x$", "money": "DKK m", "time": "year"},
    ).solve()


def test_it_says_what_to_buy_what_that_costs_and_what_it_recovers(two_lines):
    layer = 0.5 * (math.exp(-2) - math.exp(-5))
    shared = 0.2 * (1 - layer)
    assert two_lines.summary[0] == (
        "Buy 50% of 3 xs 2 (Fire_EU.Low_Layer) and a 20% quota share (Fire_EU). "
        "Do not buy the excess of loss (motor)."
    )
    assert [each["expected_recoveries"] for each in two_lines.covers] == pytest.approx([layer, shared, 0])
    assert two_lines.values["ceded_premium"] == pytest.approx(1.25 * layer + 1.2 * shared)
    assert two_lines.values["expected_recoveries"] == pytest.approx(layer + shared)
    assert two_lines.curve["ruin_gross"] == pytest.approx([gross_ruin(0), gross_ruin(5)], abs=1e-6)
    assert two_lines.values["capital_gross"] == pytest.approx(6 * math.log(100 / 1.2), rel=1e-4)
    assert "It costs 0.3049 DKK m per year" in said(two_lines)


def test_the_tower_shows_who_pays_each_stretch(two_lines):
    tower = two_lines._charts()[0]
    assert (tower.title, tower.row_edges) == ("The tower of Fire_EU", ["0", "2", "5", "unlimited"])
    widths = {each.role: each.width for each in tower.blocks if each.row == 1}
    assert widths == pytest.approx({"layer": 50, "quota_share": 10, "kept": 40})


def test_names_stay_as_typed_and_a_stored_result_says_the_same(two_lines, tmp_path):
    text = str(two_lines)
    assert text.startswith("<b>Renewal</b> $x$")
    assert "Fire_EU.Low_Layer.retention" in text
    assert "no cover" in text.partition("Alternatives")[2]
    for kind in ("json", "html", "csv"):
        ro.save(two_lines, tmp_path / f"answer.{kind}")
    page = (tmp_path / "answer.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert 'alt="The tower of Fire_EU"' in page
    assert 'alt="Profit against capital' in page
    with (tmp_path / "answer.csv").open(encoding="utf-8") as rows:
        assert next(csv.DictReader(rows))["motor.excess_of_loss"] == "inf"
    stored = json.loads((tmp_path / "answer.json").read_text(encoding="utf-8"))
    assert stored["alternatives"][-1]["levels"]["motor.excess_of_loss"] is None
    again = ro.load_result(tmp_path / "answer.json")
    assert (again.alternatives, again.covers, str(again)) == (two_lines.alternatives, two_lines.covers, text)
    assert again._charts()[:2] == two_lines._charts()[:2]
    assert again.to_frame("alternatives").shape[0] == 4
    assert str(pickle.loads(pickle.dumps(two_lines))) == text


@pytest.mark.parametrize(
    "part", [{"alternatives": [{}]}, {"covers": [{"name": "a"}]}, {"policies": [3]}, {"report": 1}]
)
def test_a_damaged_treaty_is_refused(two_lines, part):
    with pytest.raises(ro.InputError, match="damaged"):
        ro.Result.from_dict(two_lines.to_dict() | part)


def test_periods_bands_and_intervals_are_stored_and_shown():
    periods = [{"surplus": [1.0, 3.0], "a.retention": [math.inf, level]} for level in (4.0, 7.0)]
    result = ro.Result(
        "dividends",
        "optimal",
        values={"capital": 256.0, "capital_low": 156.0, "capital_high": None},
        curve={"surplus": [0.0, 3.0], "ruin": [0.5, 0.25], "ruin_low": [0.4, 0.2], "ruin_high": [0.6, 0.3]},
        policy=periods[0],
        policy_edges=[0.0, 2.0, 4.0],
        policies=periods,
        bands=[0.0, 1.8, 10.2],
        error=1e-4,
    )
    again = ro.Result.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert again == result
    text = " ".join(str(again).split())
    for words in (
        "2 a.retention no cover 7",
        "0 1.8 pay dividends 1.8 10.2 pay nothing 10.2 and above pay dividends",
        "256 (156 to infinite",
        "0.250000 0.200000 to 0.300000",
        "in the dividends",
    ):
        assert words in text


def test_a_saving_is_the_treatys_own_whether_it_is_held_or_optimised(danish):
    results = [
        ro.RuinProblem(
            **danish,
            limit={"amount": 100},
            excess_of_loss={"retention": retention, "loading": 0.3},
            target_ruin=0.005,
            surplus=100,
        ).solve(method="march")
        for retention in (10, [9.9, 10.1])
    ]
    gross = ro.RuinProblem(**danish, limit={"amount": 100}, target_ruin=0.005, surplus=100).solve()
    for result in results:
        assert result.values["capital_gross"] == pytest.approx(gross.values["capital"], rel=1e-4)
        assert float(result.summary[-1].split()[-2]) == pytest.approx(214, abs=2)


def test_the_gross_book_keeps_policy_terms_that_were_optimised():
    keys = {"deductible": {"amount": [0, 1]}, "target_ruin": 0.01, "objective_surplus": 5}
    book = BOOK | {"claims": ro.Gamma(shape=3, scale=1)}
    result = ro.RuinProblem(
        **book, **keys, quota_share={"retained": 0.8, "loading": 0.3}, constraints=CONSTANT
    ).solve(cells=20)
    gross = ro.RuinProblem(**book, deductible={"amount": result.curve["deductible"][0]}).solve()
    assert result.curve["deductible"][0] > 0
    assert result.curve["ruin_gross"] == pytest.approx(gross.curve["ruin"], abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "ruin at any time in the future"),
        ({"target_ruin": 0.01}, "ruin at any time in the future"),
        ({"portfolio": {"loading": -0.1}}, "over all time"),
        ({"horizon": 5, "report": {"time": "year"}}, "5 years"),
    ],
)
def test_every_answer_states_its_horizon(keys, words):
    assert words in said(ro.RuinProblem(**BOOK | keys).solve())


def test_a_policy_says_that_its_breaks_are_surpluses():
    result = ro.load("quota-share").solve(method="march", cells=40)
    assert result.summary[0].startswith("Quota share: no cover up to a surplus of ")


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [(0.298891, 1e-7, "0.2989"), (0.298891, 4e-4, "0.299"), (1.2e-14, 2e-6, "below 1e-05"), (0.0, 0.0, "0")],
)
def test_a_probability_has_no_digits_below_its_error(value, error, words):
    assert probability_in_words(value, error) == words


def test_a_ruin_probability_too_small_to_rank_treaties_is_flagged():
    cover = {"retention": {"choices": [1, 2]}, "loading": 0.25}
    result = ro.RuinProblem(**BOOK, excess_of_loss=cover, constraints=CONSTANT, objective_surplus=500).solve()
    assert "too small to tell treaties apart" in result.warnings[0]


def test_a_figure_that_rests_on_the_far_tail_is_no_headline():
    covered = ro.RuinProblem(
        **HEAVY, excess_of_loss={"retention": 10, "loading": 0.3}, target_ruin=0.005
    ).solve()
    assert covered.values["capital_gross"] > 1e5
    assert "saved" not in said(covered)
    assert [each.partition(" rests on the far tail")[0] for each in covered.warnings] == [
        "The capital without cover"
    ]
    assert "roughly 180,000, a figure that rests on" in said(
        ro.RuinProblem(**HEAVY, target_ruin=0.005).solve()
    )


def test_a_fitted_tail_is_far_beyond_the_largest_loss():
    losses = (1 - (np.arange(400) + 0.5) / 400) ** -0.6
    result = ro.RuinProblem(
        **HEAVY | {"claims": {"values": losses, "tail_above": 2}}, target_ruin=0.005
    ).solve()
    assert any(f"above {losses.max():.3g}, the largest loss on record" in each for each in result.warnings)


def test_a_tail_that_is_long_but_harmless_is_not_flagged():
    result = ro.RuinProblem(
        **BOOK | {"claims": {"law": "lognormal", "mean": 1, "sd": 0.5}}, target_ruin=0.005
    ).solve()
    assert "far tail" not in str(result)
