"""Imports are most of a command's time, so a command loads only what its scenario uses."""

import json
import subprocess
import sys

import pytest

LISTING = """
import json, sys
from ruinopt.cli.main import main
try:
    main()
finally:
    print(json.dumps(sorted(sys.modules)))
"""
SCENARIO = """
problem = "ruin"
target_ruin = 0.005
claims = {{ file = "losses.csv" }}
portfolio = {{ loading = 0.1 }}
excess_of_loss = {{ retention = {retention}, loading = 0.3 }}
"""
NEVER = {
    *("pandas", "matplotlib", "cvxpy", "distributed", "casadi", "pyomo.environ", "scipy.signal"),
    *("ruinopt._names", "ruinopt.inputs.claims.workbook", "ruinopt.models.ruin.constant.answer"),
}
# Pyomo imports these parts of SciPy itself, as soon as it sees any of it.
WITHOUT_A_SOLVER = {"pyomo", "cyipopt", "scipy.sparse", "scipy.optimize", "scipy.stats", "scipy.interpolate"}


@pytest.mark.parametrize(
    ("retention", "unused"),
    [("[0, inf]", NEVER), ("4", NEVER | WITHOUT_A_SOLVER)],
    ids=["optimised", "fixed"],
)
def test_a_run_imports_no_heavy_module_that_it_does_not_use(retention, unused, tmp_path):
    (tmp_path / "losses.csv").write_text("\n".join(["loss", *(str(60 / rank) for rank in range(2, 60))]))
    (tmp_path / "book.toml").write_text(SCENARIO.format(retention=retention))
    command = [sys.executable, "-c", LISTING, "run", "book.toml"]
    printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert unused & set(json.loads(printed.splitlines()[-1])) == set()
