"""Simulation, sweeps and the rows of `verify`."""

import numpy as np
import pytest

import ruinopt
from ruinopt.analysis.verify.dividends import rows

QUICK = {"method": "policy-iteration", "tolerance": 1e-3}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"injections": {"cost": 1.5, "forced": True}},
        {"injections": {"cost": 3}, "surplus": [-9, -0.2, 1]},
        {"max_rate": 0.7, "injections": {"cost": 3}},
        {"quota_share": {"retained": [0.1, 1], "loading": 0.6}, "discount": 0.02},
        {"claims": [0.5] * 6 + [1.0] * 3 + [4.0]},
        {"cap": (5, 0.1)},
    ],
    ids=str,
)
def test_simulation_agrees(book, keys):
    found = ruinopt.simulate(book(**keys, solve=QUICK), paths=6000, seed=1)
    _, simulated, error, solved = map(np.array, found.curve.values())
    assert (np.abs(simulated - solved) <= 4 * error).all()
    assert error.max() < 0.02 * solved.max()
    assert "agrees" in str(found)


def test_simulation_of_two_bands_sees_a_wrong_one(book, two_bands):
    problem = book(**two_bands, surplus=[1, 5], solve=QUICK)
    result = problem.solve()
    assert "within four standard errors" in ruinopt.simulate(problem, result, paths=20_000).summary[0]
    result.bands = [0.0]
    assert "DISAGREES" in ruinopt.simulate(problem, result, paths=20_000).summary[0]
    with pytest.raises(ruinopt.InputError, match="horizon"):
        ruinopt.simulate(problem, result, horizon=1)


def test_a_sweep_of_the_shipped_scenario():
    rows = ruinopt.sweep("dividend-bands", {"discount": [0.1, 0]}, jobs=1).to_dict("records")
    assert [row["status"] for row in rows] == ["optimal", "invalid"]
    assert (rows[0]["barrier"], rows[0]["dividends_at_5"]) == pytest.approx((10.216107, 7.377234), rel=0.01)


def test_every_row_of_verify_passes_and_says_it_is_recomputed():
    found = list(rows())
    assert len(found) == 15
    assert [row.item for row in found if not (row.passed and "recomputed" in row.item)] == []
