"""Where Ipopt comes from: what pip installs on each platform, and which source a solve uses."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import ruinopt as ro
from ruinopt.solvers.ipopt_sources import SOURCES

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
WITH_BOTH_WHEELS = [("linux", "x86_64"), ("linux", "aarch64"), ("win32", "AMD64"), ("darwin", "arm64")]


def installed_by_pip(python, system, machine):
    platform = {
        "platform_python_implementation": "CPython",
        "python_version": python,
        "sys_platform": system,
        "platform_machine": machine,
    }
    required = map(Requirement, PROJECT["dependencies"])
    return [
        r.name for r in required if r.name in ("casadi", "cyipopt-wheels") and r.marker.evaluate(platform)
    ]


@pytest.mark.parametrize(
    ("python", "source"),
    [("3.11", "cyipopt-wheels"), ("3.13", "cyipopt-wheels"), ("3.14", "casadi"), ("3.15", "casadi")],
)
def test_pip_brings_one_source_wherever_there_is_a_wheel(python, source):
    for system, machine in WITH_BOTH_WHEELS:
        assert installed_by_pip(python, system, machine) == [source]
    assert installed_by_pip(python, "darwin", "x86_64") == ["casadi"]
    assert installed_by_pip(python, "linux", "s390x") == []  # a build from source would fail the install


@pytest.mark.parametrize("source", SOURCES)
def test_the_environment_chooses_the_source_and_the_result_names_it(source, monkeypatch):
    if not SOURCES[source]():
        pytest.skip(f"{source} is not installed")
    monkeypatch.setenv("RUINOPT_IPOPT", source)
    result = ro.load("quota-share").solve()
    assert result.solver.name == "ipopt"
    assert re.fullmatch(rf"3\.\d+\.\d+ \({source} \S+\)", result.solver.version)
    assert result.curve["ruin"][2] == pytest.approx(0.266596, abs=2e-5)  # as in the manual


def test_casadi_serves_where_cyipopt_is_absent(monkeypatch):
    pytest.importorskip("casadi")
    monkeypatch.delenv("RUINOPT_IPOPT", raising=False)
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    result = ro.load("prevention").solve()
    assert result.solver.name == "ipopt" and "casadi" in result.solver.version
    assert not any("not installed" in warning for warning in result.warnings)


@pytest.mark.parametrize(("choice", "reason"), [("casadi", "not installed"), ("coin", "cyipopt or casadi")])
def test_a_source_that_cannot_be_had_is_refused_and_not_replaced(choice, reason, monkeypatch):
    monkeypatch.setenv("RUINOPT_IPOPT", choice)
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ro.InputError, match=f"RUINOPT_IPOPT.*{reason}"):
        ro.load("quota-share").solve(cells=8)
