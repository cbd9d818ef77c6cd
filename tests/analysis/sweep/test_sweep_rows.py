import csv
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ruinopt.analysis.sweep import plot_sweep, sweep
from ruinopt.analysis.sweep.grid import Grid
from ruinopt.inputs.scenario import load
from ruinopt.models.errors import InputError

PLAIN = {
    "problem": "ruin",
    "surplus": [0, 100],
    "claims": {"law": "exponential", "mean": 10},
    "portfolio": {"loading": 0.1},
}
FROM_FILE = """
problem = "ruin"
surplus = [0, 10]
[claims]
file = "losses.csv"
column = "loss"
[portfolio]
loading = 0.1
"""
# Misbehaves at chosen loadings, and notes each solve, in whichever process it is loaded.
PLUGIN = """
import os, time
from pathlib import Path
from ruinopt.models.problem import Problem

solve = Problem.solve

def troubled(self, **settings):
    loading, here = self.portfolio.loading, Path(__file__).parent
    with (here / "solved").open("a") as notes:
        notes.write(f"{loading} {os.getpid()} {os.getppid()} {os.environ['OPENBLAS_NUM_THREADS']}\\n")
    if loading == 0.666:
        os._exit(9)
    if loading == 0.777:
        raise RuntimeError("=1+1\\nsecond line")
    while loading == 0.3 and (here / "hold").exists():
        time.sleep(0.05)
    return solve(self, **settings)

if os.environ["SWEEP_TEST_PARENT"] != str(os.getpid()):
    Problem.solve = troubled
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SWEEP_TEST_PARENT", str(os.getpid()))
    Path("losses.csv").write_text("loss\n1\n2\n6\n")
    Path("own.toml").write_text(FROM_FILE)
    Path("troubled.py").write_text(PLUGIN)


def solved():
    """The loading, process, parent and thread limit of each solve so far."""
    return (
        [line.split() for line in Path("solved").read_text().splitlines()] if Path("solved").exists() else []
    )


def until(holds):
    deadline = time.monotonic() + 90
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def same(rows, expected):
    pd.testing.assert_frame_equal(rows.drop(columns="seconds"), expected.drop(columns="seconds"), rtol=1e-12)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("-0.3:0.3:3", [-0.3, 0, 0.3]),
        ("10:30:3,inf", [10, 20, 30, math.inf]),
        ("[0, 1], [0.5, 1],1", [[0, 1], [0.5, 1], 1]),
        ('nlp, "a,b", C:\\losses.csv', ["nlp", "a,b", "C:\\losses.csv"]),
        ("{rate = 3, shape = 2},1,1.0", [{"rate": 3, "shape": 2}, 1]),
        (np.arange(2), [0, 1]),
    ],
)
def test_values_as_typed(given, values):
    assert Grid({"Key": given}).values == {"key": values}


@pytest.mark.parametrize(
    "given", ["", "0:1", "0:1:0.1", "0:1:1", "0:inf:3", "0:1:1e12", range(10**12), [object()]]
)
def test_unusable_values_are_refused_at_once(given):
    with pytest.raises(InputError, match=r"^key: "):
        Grid({"key": given})


def test_rows_follow_the_exponential_formula_and_an_invalid_case_is_a_row():
    rows = sweep(PLAIN, {"claims.mean": [-1, 5, 10], "portfolio.loading": "0.1:0.3:3"})
    assert list(rows.columns[:5]) == ["claims.mean", "portfolio.loading", "status", "message", "seconds"]
    assert rows["status"].tolist() == ["invalid"] * 3 + ["evaluated"] * 6
    assert rows["message"][0].startswith("claims.mean: ")
    mean, loading = rows["claims.mean"][3:], rows["portfolio.loading"][3:]
    exact = np.exp(-100 * loading / (mean * (1 + loading))) / (1 + loading)
    assert rows["ruin_at_100"][3:].tolist() == pytest.approx(exact.tolist(), abs=1e-6)


def test_a_problem_made_in_python_can_be_swept_and_resumed():
    problem = load({**PLAIN, "claims": stats.expon(scale=10), "limit": {"amount": 5}})
    for _ in range(2):
        rows = sweep(problem, {"limit.amount": [20, math.inf]}, out="s.csv")
    # The first is a reference value for a limit of 20, and the second is exp(−10/11)/1.1.
    assert rows["ruin_at_100"].tolist() == pytest.approx([0.2406654, 0.3662639], abs=1e-6)


def test_cases_share_their_surplus_values_when_none_are_given():
    rows = sweep({**PLAIN, "surplus": None}, {"claims.mean": [-1, 1, 7]})
    assert rows.filter(like="ruin_at_")[1:].notna().all(axis=None)


def test_a_value_never_takes_the_column_of_a_key():
    rows = sweep("risk-bearing", {"objective": ["variation", "variance"]})
    assert rows["objective"].tolist() == ["variation", "variance"]
    assert (rows["values.objective"] > 0).all()


def test_a_case_that_raises_or_ends_its_process_is_a_row_and_the_rest_go_on():
    vary = {"portfolio.loading": [0.666, 0.777, 0.25, 1]}
    rows = sweep("own.toml", vary, jobs=2, plugins=["troubled.py"], out="s.csv")
    assert rows["status"].tolist() == ["crashed", "crashed", "evaluated", "evaluated"]
    assert "code 9" in rows["message"][0]
    assert rows["ruin_at_0"][2:].tolist() == pytest.approx([0.8, 0.5])
    assert len(Path("s.csv").read_text().splitlines()) == 5
    assert {threads for *_, threads in solved()} == {"1"}


def test_text_in_a_row_is_no_formula():
    sweep("own.toml", {"claims.column": ["=cmd()", "loss"]}, out="s.csv")
    assert [row[0] for row in csv.reader(Path("s.csv").read_text().splitlines())][1:] == ["'=cmd()", "loss"]


def test_a_case_that_ends_its_process_costs_none_of_the_quick_ones_sent_with_it():
    loadings = np.array([*np.linspace(0.1, 0.2, 17), 0.666, *np.linspace(1, 2, 12)])
    rows = sweep("own.toml", {"portfolio.loading": loadings.tolist()}, jobs=1, plugins=["troubled.py"])
    assert rows.index[rows["status"] != "evaluated"].tolist() == [17]
    assert rows["ruin_at_0"].drop(17).tolist() == pytest.approx(np.delete(1 / (1 + loadings), 17))


def test_a_killed_sweep_resumes_to_the_rows_of_an_unbroken_one():
    line = "sweep own.toml --vary portfolio.loading=0.1:0.5:5 --plugin troubled.py --out s.csv"
    command = [sys.executable, "-m", "ruinopt.cli", *line.split()]
    Path("hold").touch()
    with subprocess.Popen(command) as process:
        until(
            lambda: (
                len(solved()) == 3 and Path("s.csv").exists() and Path("s.csv").read_text().count("\n") == 3
            )
        )
        process.kill()
    Path("hold").unlink()
    subprocess.run(command, check=True, capture_output=True)
    assert [note[0] for note in solved()] == ["0.1", "0.2", "0.3", "0.3", "0.4", "0.5"]
    unbroken = sweep("own.toml", {"portfolio.loading": "0.1:0.5:5"})
    pd.testing.assert_frame_equal(
        pd.read_csv("s.csv").drop(columns=["seconds", "fingerprint"]),
        unbroken.drop(columns="seconds"),
        check_dtype=False,
    )


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_keeps_the_rows_and_leaves_no_worker():
    line = "sweep own.toml --vary portfolio.loading=0.2,0.3 --plugin troubled.py --out s.csv"
    Path("hold").touch()
    with subprocess.Popen(
        [sys.executable, "-m", "ruinopt.cli", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        until(lambda: len(solved()) == 2 and Path("s.csv").exists())
        process.send_signal(signal.SIGINT)
        # The worker shares this pipe, so its end shows that the worker has gone too.
        assert "Stopped. 1 of 2 rows are in s.csv" in process.communicate(timeout=60)[1]
    assert process.returncode == 130


@pytest.mark.parametrize("lost", [1, 5, 40])
def test_a_torn_last_line_is_solved_again_or_kept_whole(lost):
    vary = {"portfolio.loading": [0.1, 0.2, 0.3]}
    unbroken = sweep(PLAIN, vary, out="s.csv")
    Path("s.csv").write_bytes(Path("s.csv").read_bytes()[:-lost])
    done = []
    same(sweep(PLAIN, vary, out="s.csv", progress=lambda count, _: done.append(count)), unbroken)
    assert done == ([3] if lost == 1 else [2, 3])
    assert len(pd.read_csv("s.csv")) == 3


def test_more_values_extend_a_sweep_and_any_other_change_is_refused():
    first = sweep("own.toml", {"portfolio.loading": [0.2]}, out="s.csv")
    vary = {"portfolio.loading": [0.1, 0.2]}
    assert sweep("own.toml", vary, out="s.csv")["seconds"][1] == first["seconds"][0]
    kept = Path("s.csv").read_bytes()
    Path("other.toml").write_text(FROM_FILE + "frequency = 2\n")
    with pytest.raises(InputError, match="another sweep"):
        sweep("other.toml", vary, out="s.csv")
    with pytest.raises(InputError, match="another sweep"):
        sweep("own.toml", {"portfolio.loading": [0.1]}, out="s.csv")
    Path("losses.csv").write_text("loss\n1\n2\n7\n")
    with pytest.raises(InputError, match="another sweep"):
        sweep("own.toml", vary, out="s.csv")
    with pytest.raises(InputError, match="holds something else"):
        sweep(PLAIN, vary, out="losses.csv")
    assert Path("s.csv").read_bytes() == kept


def test_claims_files_can_be_varied_and_each_is_watched():
    Path("other.csv").write_text("loss\n1\n")
    vary = {"claims.file": "losses.csv,other.csv,absent.csv"}
    rows = sweep("own.toml", vary, out="s.csv")
    assert rows["status"].tolist() == ["evaluated", "evaluated", "invalid"]
    assert rows["ruin_at_10"][1] < rows["ruin_at_10"][0]
    Path("other.csv").write_text("loss\n2\n")
    with pytest.raises(InputError, match="another sweep"):
        sweep("own.toml", vary, out="s.csv")


def test_a_sweep_of_format_1_still_resumes():
    """The stored file is never regenerated: it stands for those that users keep."""
    shutil.copy(Path(__file__).parents[1] / "stored" / "sweep-1.csv", "s.csv")
    stored = pd.read_csv("s.csv")
    rows = sweep(PLAIN, {"portfolio.loading": [-2, 0.1, 0.25]}, out="s.csv")
    assert rows["seconds"][:2].tolist() == stored["seconds"].tolist()
    assert rows["ruin_at_0"][1:].tolist() == pytest.approx([1 / 1.1, 0.8])


def test_what_cannot_travel_is_refused_before_any_work():
    lock = threading.Lock()
    table = {
        "problem": "prevention",
        "claims": PLAIN["claims"],
        "portfolio": {"frequency": 0.5, "premium": 10},
        "prevention": {"response": lambda spend: 0.25 + 0.25 * math.exp(-spend) + lock.locked()},
    }
    with pytest.raises(InputError, match="another process"):
        sweep(table, {"portfolio.premium": [10, 12]}, jobs=2)


def test_few_values_are_lines_and_many_a_heat_map():
    rows = pd.DataFrame(
        [(a, b, "optimal", a + b) for a in range(9) for b in range(8)],
        columns=["a", "b", "status", "capital"],
    )
    assert plot_sweep(rows).axes[0].images[0].get_array()[2, 5] == 7
    lines = plot_sweep(rows[rows["b"] < 2]).axes[0].lines
    assert [line.get_ydata().tolist() for line in lines] == [list(range(9)), list(range(1, 10))]
    with pytest.raises(InputError, match="Did you mean 'capital'"):
        plot_sweep(rows, "capitol")


def test_a_cluster_gives_the_serial_rows_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    vary = {"portfolio.loading": "0.1:0.8:8"}
    serial = sweep("own.toml", vary)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    on_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = []

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            *on_loopback,
            "--scheduler-file",
            "scheduler.json",
        ]
        processes.append(subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL))

    def meddle(done, total):
        Path("losses.csv").unlink(missing_ok=True)  # the workers have only what they were sent
        if done and Path("hold").exists():
            until(lambda: any(note[0] == "0.3" for note in solved()))
            (holder,) = [p for p in processes if ["0.3", str(p.pid)] in [[n[0], n[2]] for n in solved()]]
            holder.kill()
            holder.wait()
            Path("hold").unlink()

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", ".")
        with distributed.Client(scheduler_file=str(elsewhere / "scheduler.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        Path("hold").touch()
        rows = sweep("own.toml", vary, scheduler=address, plugins=["troubled.py"], progress=meddle)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    same(rows, serial)
    assert len({note[2] for note in solved() if note[0] == "0.3"}) == 2


def test_text_that_python_would_take_for_a_number_stays_text(tmp_path):
    titles = ["2020_01", "007", "nan"]
    for _ in ("solved", "resumed"):
        rows = sweep(PLAIN, {"report.title": titles}, out=tmp_path / "rows.csv")
        assert rows["report.title"].tolist() == titles
