"""A sweep of a scenario that holds Python objects resumes."""

import shutil
from pathlib import Path

import pytest
from scipy import stats

import ruinopt


def progress_of(scenario, targets, out):
    told = []
    ruinopt.sweep(scenario, {"target_ruin": targets}, out=out, progress=lambda done, _: told.append(done))
    return told


def test_one_that_release_0_1_began(tmp_path):
    """The stored file is never regenerated: it stands for those that users keep."""
    out = shutil.copy(Path(__file__).parents[1] / "stored" / "sweep-1-objects.csv", tmp_path)
    scenario = {
        "problem": "ruin",
        "surplus": [0, 5],
        "claims": ruinopt.Exponential(mean=1),
        "portfolio": ruinopt.Portfolio(frequency=2, loading=0.3, interest=0),
        "excess_of_loss": ruinopt.ExcessOfLoss(retention=3, loading=0.4),
        "quota_share": ruinopt.QuotaShare(retained=0.9, loading=0.35),
        "limit": ruinopt.Limit(amount=9),
    }
    assert progress_of(scenario, [0.1, 0.05], out) == [1, 2]
    assert progress_of(scenario, [0.1, 0.05], out) == [2]
    with pytest.raises(ruinopt.InputError, match="another sweep"):
        progress_of({**scenario, "limit": ruinopt.Limit(amount=8)}, [0.1, 0.05], out)


def test_laws_in_lines_are_known_by_what_they_compute(tmp_path):
    def scenario(shape):
        laws = stats.gamma(shape), ruinopt.as_law([1, 2, 5])
        lines = [{"claims": law, "loading": 0.3} for law in laws]
        return {"problem": "ruin", "surplus": [0, 5], "lines": lines}

    assert progress_of(scenario(2), [0.1], tmp_path / "s.csv") == [0, 1]
    stats.gamma.rvs(2)  # SciPy's pickles hold the state of its random numbers
    assert progress_of(scenario(2), [0.1, 0.05], tmp_path / "s.csv") == [1, 2]
    with pytest.raises(ruinopt.InputError, match="another sweep"):
        progress_of(scenario(3), [0.1, 0.05], tmp_path / "s.csv")
