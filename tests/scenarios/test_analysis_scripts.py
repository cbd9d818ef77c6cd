import runpy
from pathlib import Path

import pytest

import ruinopt.scenarios


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Run a shipped script, check that it drew its picture, and give its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = runpy.run_module(f"{ruinopt.scenarios.__name__}.{name}", run_name="__main__")
        assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return variables

    return run


def test_dearer_cover_saves_less_capital(script):
    saved = script("capital_against_price")["rows"]["saved"]
    assert saved.is_monotonic_decreasing
    assert (saved > 0).all()


def test_a_looser_cap_on_ruin_earns_more(script):
    rows = script("profit_against_ruin")["rows"]
    assert (rows["profit"].diff()[1:] > 0).all()
    assert rows["ruin_at_150"].tolist() == pytest.approx(rows["constraints.ruin.at_most"].tolist(), abs=5e-4)


def test_ragulina(script):
    assert script("ragulina_figure")["result"].curve["ruin"][0] == pytest.approx(
        1 - 0.111048767, abs=2e-5
    )  # Example 1


def test_golubin(script):
    assert script("golubin_figure")["result"].values["objective"] == pytest.approx(
        29.452, abs=1e-3
    )  # Table 2


def test_gauchon(script):
    rows = script("gauchon_figure")["rows"].set_index("prevention.spend")
    assert rows.filter(like="ruin_at_").idxmin().tolist() == [2, 2, 2]  # the spend nearest to p* = 1.9527


def test_thogersen(script):
    premium = script("thogersen_figure")["rows"].set_index(["deductible.amount", "objective"])["premium"]
    assert premium[1000].tolist() == pytest.approx([2458.1, 474.2], abs=0.05)  # Example 2
