"""A random rule is obeyed, or else truly refused or infeasible. benchmarks/random_rules.py runs hundreds."""

import numpy as np
import pytest
from pytest import approx

from ruinopt.models.results.result import Result
from ruinopt.models.static.program import StaticProgram

from .random_rules import trial
from .random_rules.subjects import SUBJECTS

CASES = {"prevention": 10, "premium": 6, "risk-bearing": 15, "ruin": 5}


@pytest.mark.parametrize(("problem", "seed"), [(name, seed) for name in CASES for seed in range(CASES[name])])
def test_a_random_rule(problem, seed):
    found = trial.run(problem, seed)
    assert found.as_promised, found


def test_the_judge_sees_a_dropped_rule(monkeypatch):
    monkeypatch.setattr(StaticProgram, "add", lambda *_: None)
    assert "breaks" in trial.run("prevention", 0).note


def test_the_judge_sees_a_false_claim_of_infeasibility(monkeypatch):
    feasible = trial.run("prevention", 1).feasible
    monkeypatch.setattr(StaticProgram, "solve", lambda *_, **__: Result("prevention", "infeasible"))
    assert (feasible, trial.run("prevention", 1).outcome) == (True, "wrong")


def test_the_judges_own_ruin_probability():
    """Without reinsurance, ψ(u) = exp(−θu/(1 + θ))/(1 + θ) for exponential claims of mean 1."""
    subject = SUBJECTS["ruin"][0]
    program = subject.build()
    subject.decision(program, program.solve())
    assert subject.quantities(np.ones(16))["ruin"] == approx(np.exp(-subject.surplus / 3) / 1.5, abs=1e-12)
