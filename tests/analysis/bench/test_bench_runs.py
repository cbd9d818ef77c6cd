import math
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from ruinopt.analysis.batch.ledger import Ledger
from ruinopt.analysis.batch.parcel import Parcel
from ruinopt.analysis.bench import bench, score
from ruinopt.analysis.bench.page import orders, profile
from ruinopt.analysis.bench.plan import Choices, Entry, entries, family_of
from ruinopt.analysis.bench.subject import Subject
from ruinopt.analysis.bench.suite import QUICK, SUITE
from ruinopt.analysis.bench.trial import Attempt, Trial
from ruinopt.inputs.scenario import PROBLEMS, load, read
from ruinopt.models.errors import InputError
from ruinopt.models.ipopt_choice import ipopt_sources
from ruinopt.models.laws import Gamma
from ruinopt.models.results.result import Result, SolverFacts
from ruinopt.solvers.registry import SOLVERS

RELEASED = "v1-e4d4b9565259e93b"  # written by release 0.1 for franchise, nlp, ipopt, 50 cells, warm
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
    monkeypatch.delenv("RUINOPT_IPOPT", raising=False)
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
        [SUITE["quota-share-interest"]],
        out="b",
        methods="nlp",
        solvers=solvers,
        cells=20,
        starts="cold",  # from a warm start, the trust region keeps even a liar near the answer
        time_limit=4,
        plugins="rogues.py",
    )
    sources = list(ipopt_sources())
    assert runs["solver"].tolist() == [*solvers[:-1], *["ipopt"] * len(sources)]
    assert runs["ipopt_source"].dropna().tolist() == sources
    assert runs["verdict"].tolist() == ["wrong", "failed", "hung", "crashed", *["solved"] * len(sources)]
    assert runs["claim"][0] == "optimal"
    assert "Performance profile" in Path("b/index.html").read_text()


def test_the_suites_cover_every_problem_method_and_start():
    assert {SUITE[name]["problem"] for name in QUICK} == set(PROBLEMS)
    planned = [entry for table in SUITE.values() for entry in entries(load(table), choices())]
    assert len({family_of(load(table)).name for table in SUITE.values()}) == 11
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


def choices(**given):
    return Choices(
        **{"quick": False, "time_limit": 20, "methods": [], "solvers": [], "cells": [], "starts": []} | given
    )


def test_a_method_that_cannot_fit_is_planned_only_if_it_is_named():
    linked = load(SUITE["slope"])
    assert {entry.method for entry in entries(linked, choices())} == {"nlp", "nlp-full"}
    assert {entry.method for entry in entries(linked, choices(methods=["march"]))} == {"march"}


def test_the_environment_chooses_one_source_of_ipopt_or_is_refused_before_any_run(monkeypatch):
    source = list(ipopt_sources())[-1]
    monkeypatch.setenv("RUINOPT_IPOPT", source)
    planned = entries(load(SUITE["prevention"]), choices(solvers=["ipopt"]))
    assert [entry.ipopt_source for entry in planned] == [source]
    monkeypatch.setenv("RUINOPT_IPOPT", "coin")
    with pytest.raises(InputError, match="RUINOPT_IPOPT is 'coin'"):
        bench(out="b", solvers="ipopt")
    assert not Path("b").exists()


def test_a_trial_solves_with_its_own_source_of_ipopt(monkeypatch):
    monkeypatch.setenv("RUINOPT_IPOPT", "")  # so that it is put back
    for source in ipopt_sources():
        trial = Trial(Parcel(read(SUITE["prevention"]), [], []), {}, None, source)
        assert source in trial().result.solver.version


def test_a_released_row_of_ipopt_stands_for_cyipopt_alone():
    subject = Subject("franchise", read(SUITE["franchise"]), [], choices())
    run = {"method": "nlp", "solver": "ipopt", "cells": 50, "start": "warm"}
    ledger = Ledger(None, [], [], [])
    ledger.add(RELEASED, {"scenario": "franchise", **run})
    subject.resume(ledger)
    assert ledger.rows[RELEASED]["ipopt_source"] == "cyipopt"
    assert subject.fingerprint(Entry(**run, ipopt_source="cyipopt")) == RELEASED
    assert subject.fingerprint(Entry(**run, ipopt_source="casadi")) != RELEASED


def test_a_law_is_the_same_subject_after_it_has_been_used():
    law = Gamma(shape=2, scale=1)
    scenario = read({**SUITE["erlang"], "claims": law})
    before = Subject("s", scenario, [], choices()).fingerprint(Entry())
    scenario.problem().solve()
    assert Subject("s", scenario, [], choices()).fingerprint(Entry()) == before


@pytest.mark.parametrize(
    ("seconds", "last", "cells", "skipped"),
    [
        ((19, 20), "limit", [], True),
        ((19, 20), "limit", [50, 100, 200], False),
        ((2, 3), "limit", [], False),  # of iterations
        ((2, 7), "solved", [], True),  # 24.5 s next
        ((2, 6), "solved", [], False),  # 18 s next
        ((0.01, 2), "solved", [], False),  # at most 8 times as long next
    ],
)
def test_a_grid_of_ours_is_skipped_if_it_would_only_use_up_the_time(seconds, last, cells, skipped):
    subject = Subject("s", read(SUITE["franchise"]), [], choices(cells=cells))
    ledger = Ledger(None, [], [], [])
    for count, verdict, spent in zip((50, 100), ("solved", last), seconds, strict=True):
        row = {"verdict": verdict, "seconds": spent, "cpu_seconds": spent}
        ledger.add(subject.fingerprint(Entry("march", cells=count)), row)
    hanging = SimpleNamespace(run=lambda trial: Attempt(fault="hung"))
    row = subject.run(Entry("march", cells=200), hanging, ledger)
    assert row["verdict"] == ("skipped" if skipped else "hung")


def answer(ruin, status="locally_optimal", start="march", error=1e-6):
    facts = SolverFacts("ipopt", "1", start=start)
    return Result("ruin", status, "nlp", facts, {"objective": ruin}, error=error)


@pytest.mark.parametrize(
    ("result", "usual", "verdict"),
    [
        (answer(0.3004), answer(0.3), "solved"),
        (answer(0.31), answer(0.3), "wrong"),
        (answer(0.31, start="cold"), answer(0.3), "local"),
        (answer(0.31, "optimal", "cold"), answer(0.3), "wrong"),
        (answer(0.29), answer(0.3), "unscored"),  # it shows up the reference
        (answer(0.31), answer(0.31, error=0.01), "solved"),  # the grid is too coarse, and says so
        (answer(0.31), answer(0.31), "wrong"),  # the default solver cannot vouch for itself
        (answer(math.nan), answer(0.3), "wrong"),
        (answer(0.3, "infeasible"), answer(0.3), "wrong"),
    ],
)
def test_a_linked_policy_is_scored_on_its_objective(result, usual, verdict):
    assert score.row(load(SUITE["slope"]), Attempt(result), answer(0.3), usual)["verdict"] == verdict
