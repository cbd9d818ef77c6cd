"""Every example in the README and the manual runs, and prints what the page says that it prints.

A page is run from the top, in an empty folder. What happens to a block depends on its language:

    python   is executed. A comment after a `print` quotes what is printed
    toml     is a scenario, and is solved
    sh       has its `ruinopt` commands run
    text     quotes lines that the page has printed so far, with … for what is left out
    csv      is only saved

A block is saved under the name in its first line, as in `# book.toml`, or in `<!-- file: NAME -->` above it.
`<!-- append: NAME -->` adds it to that file.
"""

import re
import shlex
import tomllib
from pathlib import Path
from typing import NamedTuple

import pytest
import typer
from typer.testing import CliRunner

import ruinopt
from ruinopt.cli.main import app
from ruinopt.solvers.registry import SOLVERS

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|append): (\S+) -->\s*)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# CI itself runs these, in .ci/run.
RUN_BY_CI = ("make ", "pip install .")
# A `text` block that starts so holds commands that take minutes, install a package or need a cluster.
# Only ruinopt's arguments are checked here. The tests of benchmarks and sweeps run smaller cases.
COMMANDS = ("ruinopt ", "dask ", "pip ")
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


class Block(NamedTuple):
    mode: str
    file: str
    language: str
    text: str


def blocks(page):
    found = []
    for mode, file, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        titled = re.match(r"# (\S+\.(?:toml|py))\n", text)
        found.append(Block(mode, file or (titled[1] if titled else ""), language, text))
    return found


def lines_of(block):
    return block.text.replace("\\\n", " ").splitlines()


@pytest.fixture(autouse=True)
def _own_folder_and_solvers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = dict(SOLVERS)
    yield
    SOLVERS.clear()
    SOLVERS.update(shipped)


def run_command(line):
    if line.startswith(RUN_BY_CI):
        return ""
    words, _, saved = line.partition(" > ")
    program, *arguments = shlex.split(words, comments=True)
    assert program == "ruinopt", f"Nothing would run this line: {line}"
    ran = CliRunner().invoke(app, arguments)
    assert ran.exit_code == 0, f"{line}\n{ran.output}"
    if saved:
        Path(shlex.split(saved, comments=True)[0]).write_text(ran.stdout, encoding="utf-8")
    return ran.stdout


def check_arguments(line):
    """Parse a `ruinopt` command without running it. Two spaces start a remark."""
    if found := re.match(r"(?:\w+=\S+ )?ruinopt (.*?)(?:  |$)", line):
        name, *arguments = shlex.split(found[1])
        typer.main.get_command(app).commands[name].make_context(name, arguments)


def is_quoted(quote, printed):
    """Whether the quote was printed, whatever the line breaks. … stands for anything."""
    parts = (re.escape(" ".join(part.split())) for part in quote.split("…"))
    return re.search(".*?".join(parts), " ".join(printed.split())) is not None


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, capsys):
    commands = [line for block in blocks(page) if block.language == "sh" for line in lines_of(block)]
    names, printed = {"__name__": "example"}, ""
    for block in blocks(page):
        quotes = []
        if block.file:
            with Path(block.file).open("a" if block.mode == "append" else "w", encoding="utf-8") as file:
                file.write(block.text)
        if block.language == "python":
            exec(compile(block.text, page.name, "exec"), names)
            printed += capsys.readouterr().out
            quotes = re.findall(r"^print\(.*\)  # (.*)", block.text, re.MULTILINE)
        elif block.language == "toml":
            if not is_solved_by(commands, block):
                result = ruinopt.load(block.file or tomllib.loads(block.text)).solve()
                assert result.answered
                printed += str(result)
        elif block.language == "sh":
            printed += "".join(map(run_command, lines_of(block)))
        elif block.language == "text" and block.text.startswith(COMMANDS):
            for line in lines_of(block):
                check_arguments(line)
        elif block.language == "text":
            quotes = lines_of(block)
        else:
            assert block.file, f"Nothing would check this block:\n{block.text}"
        for quote in quotes:
            assert is_quoted(quote, printed), f"{quote}\n\nis not in\n\n{printed}"


def is_solved_by(commands, block):
    """Whether a command of the page solves this scenario as it stands, so that once is enough."""
    changes = () if block.mode == "append" else ("--set", "--method", "--solver")
    return any(
        shlex.split(line, comments=True)[1:3] in (["run", block.file], ["simulate", block.file])
        and not any(flag in line for flag in changes)
        for line in commands
    )


def test_a_quote_must_have_been_printed():
    assert is_quoted("It costs 130 … per year.", "Buy it.\nIt costs 130 EUR m\nper year.")
    assert not is_quoted("It costs 131 … per year.", "It costs 130 EUR m per year.")


def anchors(page):
    """Of the headings, as GitHub makes them."""
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_a_forgotten_plugin_is_told_its_remedy():
    ran = CliRunner().invoke(app, ["run", "quota-share", "--set", 'constraints=[{kind = "house_rule"}]'])
    assert ran.exit_code == 2
    assert "--plugin" in ran.output
