import csv
import json
import math
import pickle
from functools import partial
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ruinopt.models.errors import InputError
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.result import Comparison, Price, Result, SolverFacts
from ruinopt.models.results.text import csv_cell, csv_lines, csv_text, printable

NAME = r"_<b>cap</b> $\frac{$ & 100%"


@pytest.fixture
def result():
    series = [Series(NAME, [0, 1, 2], [0.5, 0.1, 0]), Series("none", [0, 2], [0.6, math.inf], "baseline")]
    return Result(
        "ruin",
        "optimal",
        "nlp",
        SolverFacts("ipopt", "3.14", 7, 0.5, 40, 1),
        values={"capital": 243.2, "safe_level": None},
        curve={
            "surplus": [100, 0],
            "ruin": [2e-9, 0.8],
            "excess_of_loss": [12.8, math.inf],
            "ruin_without": [0.4, 0.9],
        },
        policy={"surplus": [1, 3], "excess_of_loss": [math.inf, 12.8]},
        policy_edges=[0, 2, 4],
        error=1e-5,
        closed_form=Comparison("a formula", 2e-6),
        constraints=[Price(NAME, True, 0.0, 0.25)],
        warnings=[NAME],
        summary=["Buy cover."],
        inputs={NAME: NAME},
        charts=partial(list, [Chart(NAME, NAME, NAME, series, log_y=True)]),
    )


def test_the_text_sets_ruin_beside_ruin_without_the_levers(result):
    lines = [line.split() for line in str(result).splitlines()]
    assert ["0", "0.800000", "0.900000", "no", "cover"] in lines
    assert ["100", "2.00e-09", "0.400000", "12.8"] in lines
    assert ["Capital", "243.2"] in lines


def test_names_stay_text_in_a_notebook(result):
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//b") is None
    assert "".join(page.itertext()).count(NAME) == 4


def test_names_stay_text_in_a_picture(result):
    picture = pickle.loads(pickle.dumps(result)).plot()
    assert picture.axes[0].get_yscale() == "log"
    assert "".join(ElementTree.fromstring(picture.render("svg")).itertext()).count(NAME) == 4
    assert picture._repr_png_().startswith(b"\x89PNG")


def test_frames(result):
    assert result.to_frame()["ruin"].tolist() == [2e-9, 0.8]
    assert result.to_frame("policy")["excess_of_loss"].tolist() == [math.inf, 12.8]
    assert result.to_frame("constraints").loc[0, "price"] == 0.25
    assert result.to_frame("values").loc[0, "capital"] == 243.2
    with pytest.raises(InputError, match="Did you mean 'policy'"):
        result.to_frame("polcy")


def test_json_gives_the_same_result_back_with_pictures_of_its_own(result):
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    back = Result.from_dict({**stored, "a_later_key": 1})
    assert back == result
    assert [axes.lines[0].get_xdata().tolist() for axes in back.plot().axes] == [[0, 100], [1, 3]]


@pytest.mark.parametrize(
    "change", [{"format": 2}, {"status": "fine"}, {"curve": [1]}, {"solver": {"x": 1}}, {"error": "x"}]
)
def test_a_foreign_or_damaged_result_is_refused(result, change):
    with pytest.raises(InputError):
        Result.from_dict({**result.to_dict(), **change})


def test_no_answer_has_no_picture():
    with pytest.raises(InputError, match="no answer"):
        Result("ruin", "failed").plot()


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text(" '=+-@\t\r\n\",a1\x1b"))
def test_text_in_a_cell_is_no_formula_and_comes_back(text):
    (line,) = csv_lines([[text, -1.5]]).splitlines()
    cell, number = next(csv.reader([line]))
    assert not cell.strip().startswith(("=", "+", "-", "@"))
    assert (csv_text(cell), number) == (printable(text), "-1.5")
    assert cell == csv_cell(text)


def test_an_infinite_level_comes_back_whatever_it_is_called(result):
    result.policy["corridor"] = result.curve["corridor"] = [math.inf, 3.0]
    result.curve["ruin_bound"] = [math.nan, 0.5]
    back = Result.from_dict(json.loads(json.dumps(result.to_dict())))
    assert back.policy["corridor"] == back.curve["corridor"] == [math.inf, 3]
    assert math.isnan(back.curve["ruin_bound"][0])


@pytest.mark.parametrize(
    ("gain", "words"), [(2e-8, "improved the objective by 2.0e-08"), (0.0, "did not improve the objective")]
)
def test_the_solvers_own_part_is_shown(result, gain, words):
    assert "Stationarity" not in str(result)
    result.solver.start, result.solver.gain, result.solver.stationarity = "march", gain, 3e-7
    assert Result.from_dict(result.to_dict()).solver == result.solver
    for page in (str(result), result._repr_html_()):
        assert f"march; the solver {words}" in page
        assert "3.0e-07" in page
