"""A user's own classes reach the workers, wherever they were defined."""

import json
import subprocess
import sys

import pytest

import ruinopt

CLASSES = """
import ruinopt

UNIT = 0.1

class Floor(ruinopt.Constraint):
    problem = "ruin"
    kind = "own_floor"
    tenths: float

    def rows(self, program):
        for kept in program.model.quota_share.values():
            yield kept >= UNIT * self.tenths

class Mine(type(ruinopt.models.solving.SOLVERS["ipopt"])):
    name = "mine"

ruinopt.register_solver(Mine())
"""
SCRIPT = """
import json, ruinopt
table = {"constraints": [{"kind": "own_floor", "tenths": 1}], "solve": {"solver": "mine", "cells": 16}}
problem = ruinopt.load("quota-share", {**table, "objective_surplus": 2})
vary = {"constraints.0.tenths": [8, 9]}
rows = [ruinopt.sweep(problem, vary, **how) for how in (runner, {})]
print(json.dumps([each.to_dict("list") for each in rows]))
"""
LOAD = "from ruinopt.inputs.plugins import Plugin; Plugin.load_all('mine.py')"
DEFINED = {
    "script": CLASSES,
    "plugin": f"{LOAD}; runner['plugins'] = ['mine.py']",
    "earlier plugin": LOAD,
    "module": "import mine",
}
CLUSTER = """
import distributed
cluster = distributed.LocalCluster(
    n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
)
runner = {"scheduler": distributed.Client(cluster)}
"""


@pytest.mark.parametrize(
    ("where", "runner"),
    [*((where, "runner = {'jobs': 1}") for where in DEFINED), ("script", CLUSTER)],
    ids=[*DEFINED, "cluster"],
)
def test_a_constraint_and_a_solver_reach_the_workers(where, runner, tmp_path):
    if runner == CLUSTER:
        pytest.importorskip("distributed")
    (tmp_path / "mine.py").write_text(CLASSES)
    (tmp_path / "script.py").write_text("\n".join([runner, DEFINED[where], SCRIPT]))
    ran = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    rows, serial = json.loads(ran.stdout)
    assert rows.get("ruin_at_2") == pytest.approx(serial["ruin_at_2"]), rows
    assert rows["ruin_at_2"][0] < rows["ruin_at_2"][1] - 0.01  # the floor binds


def test_a_subclass_that_its_keys_would_not_bring_back_is_refused():
    class Careful(ruinopt.Portfolio):
        pass

    problem = ruinopt.RuinProblem(claims=ruinopt.Exponential(mean=1), portfolio=Careful(loading=0.1))
    with pytest.raises(ruinopt.InputError, match="cannot make Careful again"):
        ruinopt.sweep(problem, {"portfolio.loading": [0.1, 0.2]})


COVER = """
import json, ruinopt

class Corridor(ruinopt.Reinsurance):
    kind = "corridor"
    start: ruinopt.Level

    def ceded(self, claim, start):
        return 0.5 * claim.layer(retention=start, limit=start)

class RootMeanSquare(ruinopt.Price):
    principle = "root_mean_square"
    loading: float

    def premium(self, ceded, frequency):
        return frequency * (ceded.mean + self.loading * ceded.second_moment**0.5)

book = {"surplus": [0], "claims": {"law": "discrete", "values": [4]}, "portfolio": {"loading": 0.5}}
keys = {"start": 1, "price": {"principle": "root_mean_square", "loading": 0.2}}
table = {"problem": "ruin", **book, "corridor": keys}
made = ruinopt.RuinProblem(**book, corridor=Corridor(start=1, price=RootMeanSquare(loading=0.2)))
rows = [ruinopt.sweep(source, {"corridor.start": [1, 2]}, jobs=1) for source in (table, made)]
print(json.dumps([each.to_dict("list") for each in rows]))
"""


def test_a_cover_and_a_price_reach_the_workers(tmp_path):
    ran = subprocess.run([sys.executable, "-c", COVER], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    for rows in json.loads(ran.stdout):
        # ψ(0) is the mean claim kept over the income. Every claim is 4, and half of `start` is ceded.
        assert rows.get("ruin_at_0") == pytest.approx([3.5 / (6 - 0.6), 3 / (6 - 1.2)]), rows
