import math
from pathlib import Path

import pandas as pd
import pytest

from ruinopt.analysis.bench import bench
from ruinopt.analysis.bench.page import orders, profile
from ruinopt.analysis.bench.plan import Choices, entries
from ruinopt.analysis.bench.suite import QUICK, SUITE
from ruinopt.inputs.scenario import PROBLEMS, load
from ruinopt.models.errors import InputError
from ruinopt.models.ipopt_choice import ipopt_sources
from ruinopt.solvers.registry import SOLVERS

ROGUES = """
import os, time
from ruinopt.solvers.base import Run
from ruinopt.solvers.nonlinear import NonlinearSolver, Point
from ruinopt.solvers.registry import register_solver

class Rogue(NonlinearSolver):
    def __init__(self, name):
        self.name = name

    def version(self):
        return "1"

    def solve(self, program, *, options=None, seconds=None):
        if self.name == "sleeper":
            time.sleep(600)
        if self.name == "dier":
            os._exit(1)
        point = program.lower.clip(-1, None) * 0.5 + program.upper.clip(None, 1) * 0.5
        return Point(Run("optimal" if self.name == "liar" else "failed"), point)

for name in ("liar", "quitter", "sleeper", "dier"):
    register_solver(Rogue(name))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RUINOPT_IPOPT", next(iter(ipopt_sources())))
    known = dict(SOLVERS)
    yield
    SOLVERS.clear()
    SOLVERS.update(known)


def test_a_smooth_case_converges_to_its_closed_form_at_second_order_and_resumes():
    runs = bench([SUITE["erlang"]], out="b", quick=True)
    assert set(runs["against"]) == {"closed form"}
    assert (runs["peak_megabytes"].fillna(99) > 20).all()
    ((_, order, _),) = orders(runs)
    assert order == pytest.approx(2, abs=0.1)
    assert f"{order:.2f}" in Path("b/index.html").read_text()
    pd.testing.assert_frame_equal(bench([SUITE["erlang"]], out="b", quick=True), runs)
    with pytest.raises(InputError, match="another scenario"):
        bench([SUITE["interest"]], out="b", quick=True)


def test_a_solver_that_lies_fails_hangs_or_dies_appears_as_just_that():
    Path("rogues.py").write_text(ROGUES)
    solvers = ["liar", "quitter", "sleeper", "dier", "ipopt"]
    runs = bench(
        [SUITE["franchise"]],
        out="b",
        methods="nlp",
        solvers=solvers,
        cells=20,
        starts="warm",
        time_limit=3,
        plugins="rogues.py",
    )
    assert runs["solver"].tolist() == solvers
    assert runs["verdict"].tolist() == ["wrong", "failed", "hung", "crashed", "solved"]
    assert runs["claim"][0] == "optimal"
    assert "Performance profile" in Path("b/index.html").read_text()


def test_the_suites_cover_every_problem_method_and_start():
    assert {SUITE[name]["problem"] for name in QUICK} == set(PROBLEMS)
    choices = Choices(quick=False, time_limit=1, methods=[], solvers=[], cells=[], starts=[])
    planned = [entry for table in SUITE.values() for entry in entries(load(table), choices)]
    assert {entry.method for entry in planned} == {None, "nlp", "nlp-full", "lp", "march", "policy-iteration"}
    assert {entry.method for entry in planned if entry.start == "cold"} == {"nlp", "nlp-full"}
    assert {entry.solver for entry in planned} == {
        None,
        *(name for name in SOLVERS if SOLVERS[name].version()),
    }


def test_a_quick_wrong_answer_earns_nothing_in_a_profile():
    runs = pd.DataFrame(
        [
            ("s", 1, "a", "solved", 2),
            ("s", 1, "b", "solved", 6),
            ("s", 2, "a", "wrong", 1),
            ("s", 2, "b", "solved", 8),
        ],
        columns=["scenario", "cells", "entrant", "verdict", "seconds"],
    )
    assert {name: ratios.tolist() for name, ratios in profile(runs).items()} == {
        "a": [1, math.inf],
        "b": [1, 3],
    }
