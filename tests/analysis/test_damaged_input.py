"""Whatever is done to a scenario or its claims, the command answers or explains. Seeded."""

import io
import json
import random
import re

import openpyxl
import pytest
from typer.testing import CliRunner

from ruinopt.cli.main import app

GAMMA = '[claims]\nlaw = "gamma"\nshape = 2\nscale = 1.5\n'
FILE = '[claims]\nfile = "losses.csv"\ncolumn = "Loss"\n'
COLUMNS = f'{FILE}date = "Year"\nweights = "Times"\nwhere = {{ Peril = ["fire", "wind"] }}\n'
MIXTURE = """[claims]
law = "mixture"
[[claims.components]]
weight = 0.7
law = "discrete"
values = [1, 2]
[[claims.components]]
weight = 0.3
law = "lomax"
shape = 3.5
scale = 4
"""
BOOK = "[portfolio]\nfrequency = 2\nloading = 0.3\n"
SOLVE = "[solve]\ntime_limit = 5\n"
SCENARIOS = {
    "fixed": f"""problem = "ruin"
surplus = [0, 5]
target_ruin = 0.05
{MIXTURE}{BOOK}interest = 0.01
[deductible]
amount = 0.5
[limit]
amount = 9
{SOLVE}cells = 64
""",
    "optimised": f"""problem = "ruin"
surplus = [0, 5]
{GAMMA}{BOOK}[quota_share]
retained = [0.2, 1]
loading = 0.4
{SOLVE}cells = 16
""",
    "risk-bearing": f"""problem = "risk-bearing"
objective = "utility"
variance_weight = 0.1
losses = [1, 5]
{FILE}{BOOK}[[constraints]]
kind = "cover"
at_most = 6
{SOLVE}cells = 16
""",
    "prevention": f"""problem = "prevention"
surplus = [0, 5]
{FILE}tail_above = 2
{BOOK}[prevention]
response = "exponential"
floor = 1
decay = 1
{SOLVE}""",
    "premium": f"""problem = "premium"
surplus = [0, 5]
{GAMMA}[deductible]
amount = 1
[market]
customers = 1000
liability = 50
interest = 0.02
frequency = {{ rate = 3 }}
risk_aversion = 3
{SOLVE}""",
    "columns": f"""problem = "ruin"
surplus = [0, 5]
target_ruin = 0.05
{COLUMNS}observed = [2000, 2024]
inflation = 0.03
revalue_to = 2025
capped_at = 9
tail_above = 1
[portfolio]
loading = 0.3
[uncertainty]
resamples = 2
level = 0.8
seed = 1
{SOLVE}cells = 64
""",
    "fitted": f"""problem = "ruin"
surplus = [0, 5]
{COLUMNS}date_order = "dmy"
censored = "Capped"
fit = "weibull"
reported_above = 0.3
{BOOK}{SOLVE}cells = 64
""",
    "laws": f"""problem = "ruin"
surplus = [0, 5]
[claims]
law = "mixture"
[[claims.components]]
weight = 1
law = "burr"
power = 2
shape = 3
scale = 1
[[claims.components]]
weight = 1
law = "generalised_pareto"
xi = 0.1
scale = 1
minimum = 1
[[claims.components]]
weight = 1
law = "banded"
edges = [0, 1, 4]
counts = [5, 2]
[[claims.components]]
weight = 1
law = "phase_type"
start = [1, 0]
rates = [[-2, 1], [0.5, -3]]
{BOOK}{SOLVE}cells = 64
""",
}
ROWS = [
    ["Year", "Loss", "Peril", "Times", "Capped"],
    *(
        [2000 + n, round(12 / (n + 1) ** 0.5 - 2, 2), "fire" if n % 5 else "wind", 1 + n % 3, int(n == 1)]
        for n in range(25)
    ),
]
CSV = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
NUMBERS = ["0", "-1", "1", "1e-12", "1e-90", "1e12", "1e90", "1e400", "9" * 400, "inf", "-inf", "nan", "30"]
OTHERS = [
    '""',
    '"x"',
    '"5%"',
    "true",
    "[]",
    "[[]]",
    "[1]",
    "[2, 1]",
    "[0, inf]",
    '["a"]',
    "{}",
    "{ a = 1 }",
    "2020-01-01",
]
SCRAPS = [*',;\t"\n\r\x00-.€[]= #\\', "Total", "1,204", "NA", "1e308", "\ufeff", "=A1"]


def damaged_scenario(text, rng):
    lines = text.splitlines()
    place = rng.choice([n for n, line in enumerate(lines) if not line.startswith(("time_limit", "cells"))])
    line, harm = lines[place], rng.random()
    if harm < 0.4 and re.search(r"\d", line):
        number = rng.choice(list(re.finditer(r"\d[\d.]*", line)))
        lines[place] = line[: number.start()] + rng.choice(NUMBERS) + line[number.end() :]
    elif harm < 0.7 and "=" in line:
        lines[place] = f"{line.partition('=')[0]}= {rng.choice(NUMBERS + OTHERS)}"
    elif harm < 0.8:
        del lines[place]
    elif harm < 0.9:
        lines.insert(rng.randrange(len(lines)), lines.pop(place))
    else:
        lines[place] = damaged_bytes(line.encode(), rng).decode(errors="ignore")
    return "\n".join(lines)


def damaged_bytes(data, rng):
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(data) + 1)
        scrap = rng.choice([rng.choice(SCRAPS).encode(), rng.choice(SCRAPS).encode(), rng.randbytes(2), b""])
        data = data[:place] + scrap + data[place + rng.choice([0, 0, 1, 3, len(data)]) :]
    return data


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in ROWS:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def run(folder, scenario, claims):
    """The exit code, once the outcome has been checked."""
    (folder / "s.toml").write_text(scenario, encoding="utf-8")
    (folder / "losses.csv").write_bytes(claims)
    outcome = CliRunner().invoke(
        app, ["run", str(folder / "s.toml"), "--json"], env={"RUINOPT_TRACEBACK": None}
    )
    case = f"{scenario}\n{claims[:400]!r}\n{outcome.output[-1500:]}\n{outcome.exception!r}"
    assert outcome.exit_code in (0, 2, 3), case
    # The command's last resort for an unforeseen exception names RUINOPT_TRACEBACK. That counts too.
    assert "traceback" not in outcome.output.lower(), case
    if outcome.exit_code == 2:
        assert outcome.stderr.strip() and not outcome.stdout, case
    else:
        result = json.loads(outcome.stdout, parse_constant=pytest.fail)
        ruin = [
            value for name, values in result["curve"].items() if name.startswith("ruin") for value in values
        ]
        assert all(0 <= value <= 1 for value in ruin if value is not None), case
        assert outcome.exit_code == 3 or None not in result["curve"].get("ruin", []), case
    return outcome.exit_code


@pytest.mark.parametrize("name", SCENARIOS)
def test_damaged_scenarios(tmp_path, name):
    rng = random.Random(name)
    assert run(tmp_path, SCENARIOS[name], CSV.encode()) == 0
    codes = {run(tmp_path, damaged_scenario(SCENARIOS[name], rng), CSV.encode()) for _ in range(60)}
    assert {0, 2} <= codes


@pytest.mark.parametrize("form", ["plain", "European", "xlsx"])
def test_damaged_claims_files(tmp_path, form):
    european = CSV.replace(",", ";").replace(".", ",").encode("utf-16")
    claims, rng = {"plain": CSV.encode(), "European": european, "xlsx": workbook()}[form], random.Random(form)
    scenario = f'problem = "ruin"\nsurplus = [0, 5]\n{COLUMNS}censored = "Capped"\n{BOOK}{SOLVE}cells = 64\n'
    assert run(tmp_path, scenario, claims) == 0
    assert 2 in {run(tmp_path, scenario, damaged_bytes(claims, rng)) for _ in range(60)}
