"""Periods simulated claim by claim, beside the transforms and the recursion."""

import json
import math

import numpy as np
import pytest

import ruinopt
from ruinopt import RuinProblem

BOOK = {"claims": {"law": "lognormal", "meanlog": 0, "sdlog": 0.8}, "period": 1, "surplus": [0, 4]}
PORTFOLIO = {"frequency": 6, "loading": 0.15}
PAID = {"reinstatements": 1, "reinstatement_rate": 1}
ROUGH = {"tolerance": 1e-3}

CASES = {
    "a renewed policy with interest": {
        "portfolio": PORTFOLIO | {"interest": 0.1},
        "excess_of_loss": {"retention": [0.5, math.inf], "loading": 0.3},
        "horizon": 3,
        "solve": ROUGH | {"cells": 16},
    },
    "a tower with reinstatements on two layers": {
        "portfolio": PORTFOLIO | {"frequency_cv": 0.3},
        "layers": [
            {"retention": 1, "limit": 1, "share": 0.7, "loading": 0.2, "aggregate_deductible": 0.5, **PAID},
            {"retention": 2, "limit": 3, "premium": 0.9, **PAID},
        ],
        "quota_share": {"retained": 0.8, "commission": 0.1},
        "horizon": 2,
    },
    "two lines under a stop loss": {
        "claims": None,
        "lines": [
            {"claims": BOOK["claims"], **PORTFOLIO, "franchise": {"amount": 0.5}},
            {
                "claims": {"law": "exponential", "mean": 2},
                "frequency": 1,
                "loading": 0.2,
                "excess_of_loss": {"retention": 1, "limit": 2, "loading": 0.1, "reinstatement_rate": 0.5},
                "quota_share": {"retained": 0.5, "loading": 0.25},
            },
        ],
        "stop_loss": {"retention": 6, "limit": 3, "loading": 0.3},
        "period": 0.5,
        "horizon": 1.5,
        "solve": ROUGH,
    },
    "for ever": {
        "portfolio": {"frequency": 6, "loading": 0.4},
        "excess_of_loss": {"retention": 3, "loading": 0.5},
        "solve": ROUGH,
    },
}


@pytest.mark.parametrize("case", CASES)
def test_simulation_agrees_within_four_standard_errors(case):
    problem = RuinProblem(**BOOK | CASES[case])
    stored = ruinopt.Result.from_dict(json.loads(json.dumps(problem.solve().to_dict())))
    found = ruinopt.simulate(problem, stored, paths=60_000, seed=1)
    _, ruin, error, solved = (np.array(column) for column in found.curve.values())
    assert (ruin > 0.01).all()
    assert (np.abs(ruin - solved) < 4 * error).all()


def test_a_horizon_cuts_short_a_problem_that_has_none():
    keys = BOOK | CASES["for ever"]
    found = ruinopt.simulate(RuinProblem(**keys), paths=20_000, horizon=2.5).curve
    exact = RuinProblem(**keys, horizon=2).solve().curve["ruin"]
    assert (np.abs(np.array(found["ruin"]) - exact) < 4 * np.array(found["standard_error"])).all()
