"""The rules of the layout that import-linter has no contract for."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).resolve().parents[1]
# In any case and spelling: excess_of_loss, ExcessOfLoss, "excess-of-loss", or across a line break.
LEVER = re.compile(
    r"franchise|deductible|excess[\W_]*of[\W_]*loss|quota[\W_]*share|prevention|retention", re.I
)


def naming_a_lever(folder):
    texts = {str(path): path.read_text(encoding="utf-8") for path in (ROOT / folder).rglob("*.py")}
    assert texts
    return {name: found[0] for name, text in texts.items() if (found := LEVER.search(text))}


@pytest.mark.parametrize("folder", ["discretize", "solvers"])
def test_the_numerics_name_no_lever(folder):
    assert naming_a_lever(folder) == {}


def test_at_most_two_files_of_the_ruin_problem_name_a_lever():
    assert len(naming_a_lever("models/ruin")) <= 2, naming_a_lever("models/ruin")


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph("ruinopt", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def test_no_circle_of_imports_runs_through_a_package_and_its_own_files(imports):
    """import-linter compares siblings, so it does not see a file that imports its package's __init__."""
    TopologicalSorter(imports).prepare()  # raises CycleError, with the circle


def test_the_shipped_scripts_use_only_the_public_names(imports):
    scripts = [used for module, used in imports.items() if module.startswith("ruinopt.scenarios.")]
    assert set().union(*scripts) == {"ruinopt"}
