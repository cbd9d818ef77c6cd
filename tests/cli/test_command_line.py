import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ruinopt import __version__
from ruinopt.analysis.verify.row import Row
from ruinopt.cli.main import app

COMMAND = [sys.executable, "-m", "ruinopt.cli"]
PLAIN = """
problem = "ruin"
surplus = [0, 110]
[claims]
law = "exponential"
mean = 10
[portfolio]
loading = 0.1
"""
NAME = "[red]cap[/] :smile: \x1b[2J"
CAPPED = f"""
problem = "risk-bearing"
[claims]
law = "exponential"
mean = 10
[portfolio]
loading = 0.5
[[constraints]]
kind = "mean_retained"
at_most = 2
name = {json.dumps(NAME)}
"""
PLUGIN = """
import os, sys, time
from ruinopt.models.constraint import Constraint

class Odd(Constraint):
    problem = "risk-bearing"
    kind = "cli_odd"
    does: str

    def rows(self, program):
        if self.does == "talk":
            print("from Python")
            os.write(1, b"from C")
        elif self.does == "wait":
            print("waiting", file=sys.stderr, flush=True)
            time.sleep(60)
        else:
            raise KeyError("oops")
        return [program.mean_indemnity >= 9]
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pseudo-terminals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RUINOPT_TRACEBACK", raising=False)
    Path("plain.toml").write_text(PLAIN)
    Path("capped.toml").write_text(CAPPED)
    Path("odd.toml").write_text(CAPPED + '[[constraints]]\nkind = "cli_odd"\ndoes = "talk"\n')
    Path("odd.py").write_text(PLUGIN)


def ruinopt(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def whole(line, **options):
    return subprocess.run([*COMMAND, *line.split()], capture_output=True, timeout=120, **options)


def test_help_loads_no_numerical_library():
    code = "import sys, ruinopt.cli.main; print(sorted({'numpy', 'pydantic', 'scipy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert ruinopt("--version").stdout == f"ruinopt {__version__}\n"


def test_run_prints_the_law_the_curve_and_the_checks():
    done = ruinopt("run plain.toml")
    assert done.exit_code == 0
    # ψ(x) = exp(−x/110)/1.1
    for part in ("exponential with mean 10", "0.909091", "0.334436", "Closed form", "Error"):
        assert part in done.stdout


def test_the_last_change_of_a_key_wins():
    changes = "--set portfolio.loading=1 --set portfolio={loading=3} --set portfolio.loading=0.25"
    printed = json.loads(ruinopt(f"run plain.toml --json {changes}").stdout)
    assert printed["curve"]["ruin"][0] == pytest.approx(1 / 1.25)


@pytest.mark.skipif(os.name != "posix", reason="Windows takes ~draft for a user's folder")
@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("export capped.toml --out ~/program.nl", "home/program.nl"),
        ("run plain.toml --plugin ~/rules.py --out ~/result.json", "home/result.json"),
        ("run plain.toml --out ~draft.json", "~draft.json"),
        ("bench plain.toml --cells 50 --out ~draft", "~draft/runs.csv"),
    ],
)
def test_a_tilde_is_the_home_folder_or_else_a_letter(line, written, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    (home / "rules.py").write_text("# no rules yet")
    monkeypatch.setenv("HOME", str(home))
    assert ruinopt(line).exit_code == 0
    assert Path(written).stat().st_size


def test_set_changes_a_key_and_every_format_is_written():
    outs = " ".join(f"--out a.{kind}" for kind in ("json", "csv", "html", "png", "SVG"))
    done = ruinopt(f"run plain.toml --json --set portfolio.loading=0.25 {outs}")
    printed = json.loads(done.stdout)
    assert printed["curve"]["ruin"][0] == pytest.approx(0.8)
    assert json.loads(Path("a.json").read_text()) == printed
    assert Path("a.csv").read_text().startswith("surplus,ruin")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "</svg>" in Path("a.SVG").read_text()
    assert "<img" in Path("a.html").read_text()


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("run plain.toml --set portfolio.loadng=0.2", "portfolio.loadng"),
        ("run plain.toml --set loading", "KEY=VALUE"),
        ("run absent.toml", "absent.toml"),
        ("run capped.toml --solver gurobi", "clarabel"),
        ("run odd.toml", "cli_odd"),
        ("run plain.toml --plugin absent.py", "absent.py"),
        ("run plain.toml --plugin no_such_module", "no_such_module"),
        # The output is refused first, before the scenario is even read.
        ("run absent.toml --out a.pdf", ".html"),
        ("run absent.toml --out nowhere/a.json", "nowhere"),
        ("export absent.toml --out a.txt", ".mps"),
        ("examples nonesuch", "nonesuch"),
        ("simulate capped.toml", "does not apply"),
        ("simulate plain.toml --paths 0", "paths"),
        ("simulate plain.toml --horizon -1", "horizon"),
        ("sweep plain.toml --vary portfolio.loadng=0.1,0.2 --out s.csv", "Did you mean 'loading'"),
        ("sweep plain.toml --vary portfolio.loading=0.1 --vary portfolio.loading=0.2", "twice"),
        ("sweep plain.toml --vary portfolio.loading=0.1 --jobs 0", "jobs"),
        ("bench plain.toml --out b --solver ipot", "Did you mean 'ipopt'"),
    ],
)
def test_bad_input_exits_2_with_its_cause(line, says):
    before = set(Path().iterdir())
    done = ruinopt(line)
    assert (done.exit_code, done.stdout) == (2, "")
    assert says in done.stderr
    assert set(Path().iterdir()) == before


def test_the_claims_file_is_never_overwritten():
    Path("losses.csv").write_text("loss\n1\n2\n")
    Path("own.toml").write_text(PLAIN.replace('law = "exponential"\nmean = 10', 'file = "losses.csv"'))
    assert "holds this scenario's claims" in ruinopt("run own.toml --out ./losses.csv").stderr
    assert Path("losses.csv").read_text() == "loss\n1\n2\n"


def test_no_usable_solution_exits_3_and_draws_nothing():
    Path("clash.toml").write_text(CAPPED + '[[constraints]]\nkind = "cover"\nat_most = 1\n')
    done = ruinopt("run clash.toml --json --out a.png --out a.html")
    assert (done.exit_code, json.loads(done.stdout)["status"]) == (3, "infeasible")
    assert "cover" in done.stderr
    assert not Path("a.png").exists()
    assert "infeasible" in Path("a.html").read_text()


def test_a_shipped_scenario_can_be_copied_and_run():
    assert "risk-bearing" in ruinopt("examples").stdout
    Path("mine.toml").write_text(ruinopt("examples risk-bearing").stdout, encoding="utf-8")
    mine, shipped = (
        json.loads(ruinopt(f"run {name} --json").stdout) for name in ("mine.toml", "risk-bearing")
    )
    assert mine["values"] == shipped["values"]


def test_verify_marks_errata_and_fails_on_a_miss(monkeypatch):
    rows = [Row.number("A paper", "Table 1", 2.0702, within=1e-3, printed=2.2, right=2.07, erratum="a typo")]
    monkeypatch.setattr("ruinopt.analysis.verify.verify", lambda progress: rows)
    done = ruinopt("verify")
    assert done.exit_code == 0
    assert all(part in done.stdout for part in ("A paper", "paper wrong", "a typo", "2.0702"))
    rows.append(Row.number("A paper", "Table 2", 5, within=1e-3, printed=6))
    assert ruinopt("verify").exit_code == 3
    assert [row["verdict"] for row in json.loads(ruinopt("verify --json").stdout)["rows"]] == [
        "paper wrong",
        "MISS",
    ]


def test_export_writes_the_program():
    done = ruinopt("export capped.toml --set objective=variance --out p.mps")
    assert done.exit_code == 0
    assert "ENDATA" in Path("p.mps").read_text()


def test_sweep_and_simulate_answer():
    done = ruinopt(
        "sweep plain.toml --vary portfolio.loading=-3,0.25 --out s.csv --out s.svg --show ruin_at_0"
    )
    assert done.exit_code == 0
    assert "1 evaluated" in done.stdout
    assert len(Path("s.csv").read_text().splitlines()) == 3
    assert "ruin_at_0" in Path("s.svg").read_text()
    curve = json.loads(ruinopt("simulate plain.toml --paths 500 --seed 1 --json").stdout)["curve"]
    assert curve["ruin"][0] == pytest.approx(1 / 1.1, abs=4 * curve["standard_error"][0])


def test_what_a_plugin_prints_stays_out_of_the_json():
    done = whole("run odd.toml --plugin odd.py --json")
    assert json.loads(done.stdout)["values"]["mean_indemnity"] == pytest.approx(9)
    assert b"from Python" in done.stderr
    assert b"from C" in done.stderr


def test_a_fault_in_a_plugin_is_a_message():
    done = whole("run odd.toml --plugin odd.py --set constraints.1.does=fail", text=True)
    assert done.returncode in (2, 3)
    assert "oops" in done.stderr
    assert "Traceback" not in done.stderr


def test_an_ascii_terminal_gets_words_for_symbols():
    done = whole("run plain.toml", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0
    assert "psi is the probability of ruin" in done.stdout.decode("ascii")


@posix
def test_a_closed_pipe_is_no_error_and_costs_no_file():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, "run", "plain.toml", "--out", "a.json"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"Wrote a.json\n")


@posix
def test_ctrl_c_stops_cleanly():
    line = "run odd.toml --plugin odd.py --set constraints.1.does=wait --out a.json"
    with subprocess.Popen(
        [*COMMAND, *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        assert process.stderr.readline() == "waiting\n"
        process.send_signal(signal.SIGINT)
        assert (process.wait(30), process.stderr.read()) == (130, "Stopped.\n")
    assert not Path("a.json").exists()


@posix
def test_on_a_terminal_a_name_is_neither_markup_nor_an_escape():
    ours, theirs = os.openpty()
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "160", "PYTHONIOENCODING": "utf-8"}
    shown = b""
    with subprocess.Popen([*COMMAND, "run", "capped.toml"], stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # how Linux says that the terminal has closed
            pass
    os.close(ours)
    assert process.returncode == 0
    assert b"\x1b[1m" in shown
    assert b"\x1b[2J" not in shown
    assert rb"[red]cap[/] :smile: \x1b[2J" in re.sub(rb"\x1b\[[0-9;]*m", b"", shown)
