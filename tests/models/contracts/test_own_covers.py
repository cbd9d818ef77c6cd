"""Users' covers and prices work wherever ours do."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import ruinopt
from ruinopt.cli.main import app
from ruinopt.models.contracts.lever import LEVERS

PLUGIN = """
import ruinopt

class Corridor(ruinopt.Reinsurance):
    kind = "corridor"
    start: ruinopt.Level

    def ceded(self, claim, start):
        return (claim.layer(start) - claim.layer(2 * start)) / 2

class SharedTop(ruinopt.Reinsurance):
    kind = "shared_top"
    above: ruinopt.Level
    placed: ruinopt.Level

    def ceded(self, claim, above, placed):
        return placed * claim.layer(above)

class RootMeanSquare(ruinopt.Price):
    principle = "root_mean_square"
    loading: float

    def premium(self, ceded, frequency):
        return frequency * ceded.mean + frequency * self.loading * ceded.second_moment**0.5
"""
SCENARIO = """
problem = "ruin"
surplus = [0, 2, 5]
claims = { law = "exponential", mean = 1 }
portfolio = { loading = 0.3 }
corridor = { start = 1, price = { principle = "root_mean_square", loading = 0.2 } }
"""
RMS = {"principle": "root_mean_square", "loading": 0.2}
FEW_CELLS = {"cells": 60}


@pytest.fixture(scope="module", autouse=True)
def _own_classes():
    shipped = dict(LEVERS)
    exec(PLUGIN, {"__name__": __name__})
    yield
    LEVERS.clear()
    LEVERS.update(shipped)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("covers.py").write_text(PLUGIN)
    Path("book.toml").write_text(SCENARIO)


def ruin(**tables):
    claims = {"law": "exponential", "mean": 1}
    book = {"problem": "ruin", "surplus": [0, 2, 5], "claims": claims, "portfolio": {"loading": 0.3}}
    return ruinopt.load(book | tables)


def ruin_from_nothing(start):
    """ψ(0) = λ·E Z / c, with the corridor's moments integrated by hand for exponential claims."""
    mean = math.exp(-start) * (1 - math.exp(-start)) / 2
    square = math.exp(-start) * (1 - (1 + start) * math.exp(-start)) / 2
    return (1 - mean) / (1.3 - mean - 0.2 * math.sqrt(square))


def simulation_agrees(problem, result):
    curve = ruinopt.simulate(problem, result).curve
    gaps = np.abs(np.subtract(curve["ruin"], result.curve["ruin"]))
    assert (gaps <= 4 * np.array(curve["standard_error"])).all(), curve


def test_a_fixed_cover_at_its_own_price():
    problem = ruin(corridor={"start": 1, "price": RMS})
    result = problem.solve()
    assert result.curve["ruin"][0] == pytest.approx(ruin_from_nothing(1), rel=1e-6)
    simulation_agrees(problem, result)


def test_an_optimised_cover_beats_fixed_ones_and_a_constant_one_lies_between():
    cover = {"start": [0.5, 4], "price": RMS | {"loading": 0.1}}
    problem = ruin(corridor=cover, solve=FEW_CELLS)
    free = problem.solve()
    constant = ruin(
        corridor=cover,
        solve=FEW_CELLS,
        constraints=[{"kind": "constant", "lever": "corridor"}],
        objective_surplus=5,
    ).solve()
    fixed = min(ruin(corridor=cover | {"start": start}).solve().curve["ruin"][2] for start in (0.5, 1, 2, 4))
    assert free.answered and constant.answered
    assert np.ptp(constant.policy["corridor"]) < 1e-6 < np.ptp(free.policy["corridor"])
    assert free.curve["ruin"][2] < constant.curve["ruin"][2] <= 1.002 * fixed
    simulation_agrees(problem, free)


@pytest.mark.parametrize("level", [2, [0.2, 6]])
def test_a_cover_that_is_an_excess_of_loss_gives_the_same_ruin(level):
    ours = ruin(excess_of_loss={"retention": level, "loading": 0.5}, solve=FEW_CELLS).solve()
    own = ruin(shared_top={"above": level, "placed": 1, "loading": 0.5}, solve=FEW_CELLS).solve()
    assert own.curve["ruin"] == pytest.approx(ours.curve["ruin"], rel=1e-3)


def test_two_levels_are_optimised_together():
    cover = {"above": [0, 4], "placed": [0, 1], "price": RMS | {"loading": 0.3}}
    problem = ruin(shared_top=cover, solve=FEW_CELLS)
    both, one = problem.solve(), ruin(shared_top=cover | {"placed": 0.5}, solve=FEW_CELLS).solve()
    assert {"shared_top", "shared_top.placed"} <= both.policy.keys() & both.curve.keys()
    assert both.curve["ruin"][2] < one.curve["ruin"][2]
    simulation_agrees(problem, both)


def test_a_cover_acts_after_the_excess_of_loss_and_before_the_quota_share():
    """Of a claim of 10, these leave 6, then 6 − 4/2, then half of that."""
    levers = {
        "quota_share": {"retained": 0.5, "loading": 0},
        "shared_top": {"above": 2, "placed": 0.5, "loading": 0},
        "excess_of_loss": {"retention": 6, "loading": 0},
    }
    result = ruin(claims={"law": "discrete", "values": [10]}, **levers).solve()
    assert result.curve["ruin"][0] == pytest.approx(2 / (13 - 8))


def test_the_command_takes_a_plugin_and_sets_a_level(files):
    words = "run book.toml --plugin covers.py --set corridor.start=2 --json"
    ran = CliRunner().invoke(app, words.split())
    assert ran.exit_code == 0, ran.output
    assert json.loads(ran.stdout)["curve"]["ruin"][0] == pytest.approx(ruin_from_nothing(2), rel=1e-6)


def test_a_sweep_takes_the_cover_to_its_workers(files):
    rows = ruinopt.sweep("book.toml", {"corridor.start": [1, 2]}, jobs=2, plugins=["covers.py"])
    assert rows["ruin_at_0"].tolist() == pytest.approx([ruin_from_nothing(1), ruin_from_nothing(2)], rel=1e-6)


def test_a_saved_result_opens_whole_and_can_be_simulated(files):
    problem = ruin(shared_top={"above": [0, 4], "placed": 0.5, "price": RMS}, solve=FEW_CELLS)
    result = problem.solve()
    ruinopt.save(result, "result.json")
    opened = ruinopt.load_result("result.json")
    assert opened.to_dict() == result.to_dict()
    simulation_agrees(problem, opened)


def test_a_field_that_nothing_uses_is_refused():
    class Placed(ruinopt.ExcessOfLoss):
        placed: float

    with pytest.raises(ruinopt.InputError, match=r"placed.*nothing uses"):
        Placed(retention=2, placed=0.5, loading=0.5)


def test_a_subclass_that_overrides_what_is_ceded_is_obeyed():
    class Placed(ruinopt.ExcessOfLoss):
        placed: float

        def ceded(self, claim, retention):
            return self.placed * claim.layer(retention)

    problem = ruin(excess_of_loss=Placed(retention=1, placed=0.5, loading=0.5))
    result, ceded = problem.solve(), 0.5 * math.exp(-1)
    assert result.curve["ruin"][0] == pytest.approx((1 - ceded) / (1.3 - 1.5 * ceded), rel=1e-6)
    simulation_agrees(problem, result)


@pytest.mark.parametrize("level", [1, [0.5, 2]])
@pytest.mark.parametrize(
    ("part", "reason"),
    [
        (lambda claim, start: claim.layer(0, start) - claim.layer(start, start), "falls"),
        (lambda claim, start: 2 * claim.layer(start), "falls"),
        (lambda claim, start: 1 / 0, "division by zero"),
        (lambda claim, start: {}["missing"], "missing"),
        (lambda claim, start: 0.5, "must return a part of `claim`"),
    ],
    ids=["ceded falls", "kept falls", "divides by zero", "lacks a key", "returns a number"],
)
def test_a_faulty_cover_is_refused_by_name(part, reason, level):
    class Faulty(ruinopt.Reinsurance):
        kind = "faulty"
        start: ruinopt.Level

        def ceded(self, claim, start):
            return part(claim, start)

    with pytest.raises(ruinopt.InputError, match=f"faulty.*{reason}"):
        ruin(faulty={"start": level, "loading": 0.5}).solve()
