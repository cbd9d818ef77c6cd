"""What was released keeps working. The stored files were written by 0.1.0, and are never regenerated."""

import inspect
import json
import shutil
from functools import reduce
from math import inf
from pathlib import Path

import pandas as pd
import pydantic
import pytest

import ruinopt

CALLS = Path(__file__).with_name("released-0.1.0.txt").read_text().splitlines()
STORED = Path(__file__).parents[1] / "analysis" / "stored"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def signature(thing):
    if not (inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel)):
        return inspect.signature(thing)
    keys = {field.alias or name: field.is_required() for name, field in thing.model_fields.items()}
    kind, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
    return inspect.Signature([inspect.Parameter(k, kind, default=empty if keys[k] else ...) for k in keys])


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.partition("(")[0])
def test_a_released_call_still_fits(call):
    name, _, arguments = call.partition("(")
    assert name.split(".")[0] in ruinopt.__all__
    then = inspect.signature(eval(f"lambda {arguments[:-1]}: None", {"inf": inf})).parameters
    now = signature(reduce(getattr, name.split("."), ruinopt))
    named = [each for each in then.values() if each.kind != each.VAR_KEYWORD]
    now.bind(**{each.name: None for each in named})
    now.bind(**{each.name: None for each in named if each.default is each.empty})
    positional = [each.name for each in named if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert now.bind_partial(*positional).arguments == {each: each for each in positional}
    for each in named:
        if each.default not in (each.empty, ...):
            assert now.parameters[each.name].default == each.default


def holds(now, then):
    """Whether all that was stored is still there. Tables may have gained keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], part) for key, part in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("name", ["", "-risk-bearing", "-prevention", "-premium"])
def test_a_result_of_each_problem_opens_whole(name, stored):
    path = Path(f"result-1{name}.json")
    result, then = ruinopt.load_result(path), json.loads(path.read_text(encoding="utf-8"))
    assert holds(result.to_dict(), then)
    assert result.solver.gain is None
    assert all(sentence in str(result) for sentence in then["summary"])
    assert result.to_frame().shape[1] == len(then["curve"])


def from_python():
    return ruinopt.RuinProblem(
        surplus=[0, 2],
        objective_surplus=2,
        claims=ruinopt.Exponential(mean=1),
        portfolio=ruinopt.Portfolio(loading=0.3),
        quota_share=ruinopt.QuotaShare(retained=[0, 1], loading=0.4),
        constraints=[{"kind": "constant", "lever": "quota_share"}],
    )


def with_samples():
    body = ruinopt.Mixture(
        components=[ruinopt.Discrete(values=[1, 2]), [0, 1, 2, 4, 4, 4, 4]], weights=[1, 1]
    )
    claims = {"law": "mixture", "components": [body, ruinopt.as_law([3, 5.5])], "weights": [0.75, 0.25]}
    return {"problem": "ruin", "surplus": [0, 2], "claims": claims, "portfolio": {"loading": 0.3}}


@pytest.mark.parametrize(
    ("name", "source", "vary"),
    [
        ("sweep-1-file.csv", lambda: "book.toml", {"excess_of_loss.retention": [4, 6, 8]}),
        ("sweep-1-problem.csv", from_python, {"portfolio.loading": [0.3, 0.35]}),
        ("sweep-1-samples.csv", with_samples, {"portfolio.loading": [0.3, 0.35]}),
    ],
)
def test_an_unfinished_sweep_resumes(name, source, vary, stored):
    then, told = pd.read_csv(name), []
    rows = ruinopt.sweep(source(), vary, out=name, progress=lambda done, total: told.append(done))
    assert told == [len(then), len(then) + 1]
    assert rows["ruin_at_0"].notna().all()
    pd.testing.assert_frame_equal(pd.read_csv(name)[:-1][then.columns], then, check_dtype=False)


def test_a_benchmark_keeps_its_runs_and_takes_more(stored):
    then = pd.read_csv(Path("bench-1.csv").rename("runs.csv"))
    ruinopt.bench(["book.toml"], cells=[250, 500, 1000], out=".")
    now = pd.read_csv("runs.csv")
    pd.testing.assert_frame_equal(now[:-1][then.columns], then, check_dtype=False)
    assert now["verdict"].tolist() == ["solved"] * 3
    assert {"started_from", "gain", "stationarity"} <= set(now.columns)
