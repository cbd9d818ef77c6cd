import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from ruinopt import InputError
from ruinopt.inputs.claims import reader
from ruinopt.inputs.scenario import example_text, examples, load, parse_value, read
from ruinopt.models import limits

TEXT = """problem = "prevention"  # € Inf
surplus = [0, 10]
[claims]
file = "données/losses.csv"
column = "Coût"
[portfolio]
frequency = 2
loading = 0.2
[prevention]
response = "exponential"
floor = 1
decay = 1
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "données").mkdir()
    (tmp_path / "données" / "losses.csv").write_text("Coût,Net\n2,1\n6,3\n", encoding="utf-8")
    (tmp_path / "s.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "s.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_case_and_line_ending(path, encoding):
    text = TEXT.replace("[claims]", "[Claims]").replace('problem = "prevention"', 'PROBLEM\xa0= "Prevention"')
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    problem = load(path)
    assert (problem.name, problem.claims.mean) == ("prevention", 4)


def test_a_claims_file_is_found_from_the_scenario_whatever_the_working_folder(path, monkeypatch):
    monkeypatch.chdir(path.parent.parent)
    scenario = read(Path(path.parent.name, path.name))
    monkeypatch.chdir(path.parent / "données")
    assert scenario.problem().claims.mean == 4
    assert scenario.with_overrides({"claims.file": "données\\losses.csv"}).problem().claims.mean == 4


def test_a_mixture_may_hold_a_file(path):
    parts = [{"file": "données/losses.csv", "column": "net", "weight": 3}, {"values": [10], "weight": 1}]
    assert load(path, {"claims": {"law": "mixture", "components": parts}}).claims.mean == 4


def test_a_sweep_reads_its_claims_once_and_a_new_load_sees_a_change(path, monkeypatch):
    scenario = read(path)
    first, fingerprint = scenario.problem().claims, scenario.fingerprint()
    with monkeypatch.context() as patch:
        patch.delattr(reader, "read_whole")
        assert scenario.with_overrides({"portfolio.loading": 0.3}).problem().claims is first
    assert read(path).fingerprint() == fingerprint != scenario.with_overrides({"surplus": 1}).fingerprint()
    (path.parent / "données" / "losses.csv").write_text("Coût,Net\n4,1\n6,3\n", encoding="utf-8")
    assert load(path).claims.mean == 5
    assert read(path).fingerprint() != fingerprint


def test_a_fingerprint_sees_every_loss_of_a_long_array():
    losses = np.ones(5000)
    other = np.where(np.arange(5000) == 2500, 2.0, 1)
    assert read({"claims": losses}).fingerprint() != read({"claims": other}).fingerprint()


def test_a_portable_scenario_works_without_the_file(path):
    scenario = read(path)
    fingerprint, carried, bare = (
        scenario.fingerprint(),
        pickle.dumps(scenario.portable()),
        pickle.dumps(scenario),
    )
    shutil.rmtree(path.parent / "données")
    assert pickle.loads(carried).fingerprint() == fingerprint
    assert pickle.loads(carried).with_overrides({"claims.column": "Net"}).problem().claims.mean == 2
    with pytest.raises(InputError, match=r"claims\.file: there is no file"):
        pickle.loads(bare).problem()


def test_overrides_reach_list_entries_by_place_name_or_kind():
    constraints = [{"kind": "ruin"}, {"kind": "ruin"}, {"kind": "ruin", "Name": "99.5% cap"}]
    scenario = read({"surplus": [1, 2], "constraints": constraints, "portfolio": {"premium": 3}})
    changes = {
        "constraints.0.at_most": 1,
        "constraints.ruin_2.at_most": 2,
        "Constraints.99.5% cap.At-Most": 3,
        "surplus.1": 5,
        "portfolio.premium": None,
        "solve.options.MaxIter": 7,
    }
    table = scenario.with_overrides(changes).table
    assert [entry["at_most"] for entry in table["constraints"]] == [1, 2, 3]
    assert (table["surplus"], table["portfolio"], table["solve"]) == ([1, 5], {}, {"options": {"MaxIter": 7}})
    assert scenario.table["constraints"][0] == constraints[0] == {"kind": "ruin"}
    with pytest.raises(InputError, match="Count from 0 to 2"):
        scenario.with_overrides({"constraints.3.at_most": 1})


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"portfolio.premium": 9}, "both `loading` and `premium`"),
        ({"portfolio.loadng": 1}, "portfolio.loadng: is not a key here. Did you mean 'loading'?"),
        ({"portfolio.loading": math.nan}, "portfolio.loading: must be a finite number"),
        ({"portfolio.loading": "20%"}, "Write 30% as 0.3"),
        ({"prevention.spend": [3, 1]}, "prevention.spend: the range is reversed"),
        ({"portfolio.loading.low": 1}, "portfolio.loading: is 0.2"),
        ({"portfolio..loading": 1}, "dotted path"),
        ({"constraints.0.at_most": 1}, "constraints: has no entries"),
        ({"problem": "premum"}, "Did you mean 'premium'?"),
        ({"problem": None}, "problem: is missing"),
        ({"problem": None, "claims.problem": "ruin"}, "Move it above"),
        ({"claims.colum": "x"}, "claims.colum: is not a key of a claims file. Did you mean 'column'?"),
        ({"claims.law": "gamma"}, "both `file` and `law`"),
        ({"claims.file": "données"}, "is a folder"),
        ({"claims.file": "données/Loses.csv"}, "Did you mean 'losses.csv'?"),
        ({"claims.file": "a\x00b"}, "claims.file: cannot read"),
        ({"claims.file": 3}, "claims.file: must be the name"),
        ({"claims.sheet": "A"}, "claims.sheet: losses.csv is a text file"),
        ({"claims.decimal": ";"}, "claims.decimal: must be"),
        ({"claims.tail_above": 100}, "claims.tail_above: a tail needs"),
    ],
)
def test_bad_keys_are_named(path, overrides, words):
    with pytest.raises(InputError) as caught:
        load(path, overrides)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a = 1\nloading = 0,1", "line 2"),
        ("loading = 0,1", "decimal point"),
        ("loading = 10%", "fraction"),
        ("loading = .5", "both sides"),
        ("law = gamma", "in quotes"),
        ("law = “gamma”", "straight quotes"),
        ('file = "C:\\Users\\losses.csv"', "write /"),
        ("[constraints]\n[constraints]", "double brackets"),
        ("a = 1\nA = 2", "given twice"),
        ("a = " + "[" * 5000, "too deeply"),
        ("a." * 100 + "b = 1", "too deeply"),
        ("".join(map(chr, range(128))) * 4, "is not text"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_what_is_not_toml_gets_a_remedy(path, content, words):
    path.write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=words):
        read(path)


def test_wrong_sources(path, monkeypatch):
    with pytest.raises(InputError, match="is a folder"):
        read(path.parent)
    with pytest.raises(InputError, match="write a scenario that names it"):
        read(path.parent / "données" / "losses.csv")
    with pytest.raises(InputError, match="no file or shipped scenario"):
        read("no-such-thing")
    monkeypatch.setattr(limits, "SCENARIO_BYTES", 10)
    with pytest.raises(InputError, match="the limit is 10"):
        read(path)


def test_values_on_the_command_line():
    texts = [
        "3",
        " .5",
        "1e6",
        "[0, Inf]",
        "True",
        "{ rate = 3 }",
        '"12"',
        "Claim #1",
        "2020-01-31",
        ",",
        "0,5",
    ]
    values = [3, 0.5, 1e6, [0, math.inf], True, {"rate": 3}, "12", "Claim #1", "2020-01-31", ",", "0,5"]
    assert list(map(parse_value, texts)) == values


def test_every_shipped_scenario_is_described_and_loads():
    assert examples()
    for name, description in examples().items():
        assert example_text(name.upper()).startswith(f"# {description}")
        assert load(name.replace("-", "_")).name == read(name).table["problem"]
