"""A file with a fitted tail, in any unit of money, through the ruin problem and the static ones."""

import numpy as np
import pytest

from ruinopt.inputs.scenario import load

LOSSES = 3 * np.random.default_rng(4).pareto(5, 400)


def scenarios(u):
    """For each problem: its keys in a unit of money u, a column of its curve, and that column's unit."""
    book = {"frequency": 2, "loading": 0.3}
    market = {"customers": 1000, "liability": 0.1 * u, "interest": 0.02, "frequency": {"rate": 3}}
    return {
        "ruin": ({"surplus": [u, 9 * u], "portfolio": book, "limit": {"amount": 8 * u}}, "ruin", 1),
        "risk-bearing": (
            {"objective": "utility", "variance_weight": 0.1 / u, "losses": [u, 9 * u], "portfolio": book},
            "indemnity",
            u,
        ),
        "prevention": (
            {
                "surplus": [u, 9 * u],
                "portfolio": book,
                "prevention": {"response": "exponential", "floor": 1, "decay": 3 / u},
            },
            "ruin",
            1,
        ),
        "premium": (
            {
                "surplus": [u, 9 * u],
                "deductible": {"amount": u},
                "market": {**market, "risk_aversion": 50 / u},
            },
            "log_ruin",
            1,
        ),
    }


@pytest.mark.parametrize("name", scenarios(1))
def test_a_fitted_tail_works_in_any_unit(tmp_path, name):
    def answer(unit):
        (tmp_path / "losses.csv").write_text("\n".join(["Loss", *map(str, unit * LOSSES)]))
        keys, column, column_unit = scenarios(unit)[name]
        claims = {"file": tmp_path / "losses.csv", "tail_above": unit}
        result = load({"problem": name, "claims": claims, **keys}).solve()
        assert result.answered
        assert result.claims["tail"]["count"] == np.sum(LOSSES > 1)
        return np.array(result.curve[column]) / column_unit

    expected = answer(1.0)
    assert expected[0] != expected[1]
    for unit in (1e-6, 1e10):
        assert answer(unit) == pytest.approx(expected, rel=1e-6)


def test_the_danish_tail_takes_an_optimal_excess_of_loss(data):
    scenario = {
        "problem": "ruin",
        "surplus": [100],
        "claims": {"file": data / "danish_fire.csv", "column": "Total", "tail_above": 10},
        "portfolio": {"frequency": 197, "loading": 0.1},
    }
    uncovered = load(scenario).solve()
    covered = load(scenario, {"excess_of_loss": {"retention": [0, np.inf], "loading": 0.3}}).solve()
    assert covered.status in ("optimal", "locally_optimal")
    # Above the retention only the mean matters, and the tail hardly changes it: the sample gives 0.0938.
    assert covered.curve["ruin"][0] == pytest.approx(0.0938, abs=0.01)
    assert uncovered.curve["ruin"][0] > 0.3


def test_a_plain_sample_warns_that_it_leans_on_its_largest_losses():
    scenario = {"problem": "ruin", "claims": np.append(LOSSES, 60), "portfolio": {"loading": 0.3}}
    assert any("leans" in warning for warning in load(scenario).solve().warnings)
    assert not any("leans" in warning for warning in load(scenario, {"limit.amount": 2}).solve().warnings)
