"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ruinopt
from ruinopt.cli.main import app
from ruinopt.solvers.registry import SOLVERS

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\s*)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def _own_folder_and_solvers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = dict(SOLVERS)
    yield
    SOLVERS.clear()
    SOLVERS.update(shipped)


def run_command(line):
    words, _, saved = line.partition(" > ")
    ran = CliRunner().invoke(app, shlex.split(words, comments=True)[1:])
    assert ran.exit_code == 0, f"{line}\n{ran.output}"
    if saved:
        Path(shlex.split(saved, comments=True)[0]).write_text(ran.stdout, encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_examples_run(page):
    names = {"__name__": "example"}
    for file, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        titled = re.match(r"# (\S+\.(?:toml|py))\n", text)
        if name := file or (titled and titled[1]):
            Path(name).write_text(text, encoding="utf-8")
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml" and "problem" in tomllib.loads(text):
            assert ruinopt.load(name or tomllib.loads(text)).solve().answered
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("ruinopt"):
                    run_command(line)


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
