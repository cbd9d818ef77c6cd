"""Every example in the README and the manual runs, and prints what the page says that it prints.

A page is run from the top, in an empty folder. What happens to a block depends on its language:

    python   is executed. A comment after a `print` quotes what is printed
    toml     is a scenario, and is solved
    sh       has its commands run. One of `make` or `pip` must be a line of a script in .ci/
    text     quotes lines that the page has printed so far, with … for what is left out
    csv      is only saved

A block is saved under the name in its first line, as in `# book.toml`, or in `<!-- file: NAME -->` above it.
`<!-- append: NAME -->` adds it to that file.
A sentence may quote a command on a shipped scenario, which is run too.
"""

import re
import shlex
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pytest
from typer.testing import CliRunner

import ruinopt
from ruinopt.cli.main import app
from ruinopt.solvers.registry import SOLVERS

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|append): (\S+) -->\s*)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# A whole command in a sentence. One with capitals, such as NAME, is a pattern.
QUOTED_COMMAND = re.compile(r"`(ruinopt (?:run|examples) [a-z][^`A-Z]*)`")
CI_LINES = [line for script in (ROOT / ".ci").iterdir() for line in script.read_text("utf-8").splitlines()]
DASK_PORT = "8786"
DASK_IS_READY = {"scheduler": "Scheduler at:", "worker": "Registered to:"}  # as each says in its log
DASK_START_SECONDS = 60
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


def prose_of(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def lines_of(block):
    return block.text.replace("\\\n", " ").splitlines()


@pytest.fixture(autouse=True)
def _own_folder_and_solvers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = dict(SOLVERS)
    yield
    SOLVERS.clear()
    SOLVERS.update(shipped)


class Shell:
    """Runs the commands of one page, and stops the Dask servers that they start."""

    def __init__(self):
        self.servers = []
        self.port = DASK_PORT

    def run(self, line):
        """What the line prints."""
        words = shlex.split(line.replace(DASK_PORT, self.port), comments=True)
        if words[0] in ("make", "pip"):
            assert is_run_by_ci(words), f"No script in .ci/ has this line: {line}"
            return ""
        if words[0] == "dask" and words[-1] == "&":
            self.start_dask(words[1:-1])
            return ""
        environment = dict([words.pop(0).split("=")]) if "=" in words[0] else None
        words, saved = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
        assert words[0] == "ruinopt", f"Nothing would run this line: {line}"
        ran = CliRunner().invoke(app, words[1:], env=environment)
        assert ran.exit_code == 0, f"{line}\n{ran.output}"
        if saved:
            Path(saved).write_text(ran.stdout, encoding="utf-8")
        return ran.stdout

    def start_dask(self, arguments):
        """Wait until it is ready, since a sweep with no workers would wait for ever."""
        for flag in ("--host", "--dashboard-address"):
            assert arguments[arguments.index(flag) + 1].startswith("127.0.0.1"), "Listen on loopback only."
        if arguments[0] == "scheduler":
            self.port = free_port(DASK_PORT)
            arguments = [word.replace(DASK_PORT, self.port) for word in arguments]
        log, deadline = Path(f"dask-{len(self.servers)}.log"), time.monotonic() + DASK_START_SECONDS
        with log.open("w") as file:
            server = subprocess.Popen([sys.executable, "-m", "dask", *arguments], stderr=file)
        self.servers.append(server)
        while DASK_IS_READY[arguments[0]] not in log.read_text():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)

    def close(self):
        for server in reversed(self.servers):
            server.terminate()
            try:
                server.wait(10)
            except subprocess.TimeoutExpired:
                server.kill()
                server.wait()


@pytest.fixture
def shell():
    with closing(Shell()) as shell:
        yield shell


def free_port(wanted):
    """The page's own port, unless another program holds it."""
    try:
        listener = socket.create_server(("127.0.0.1", int(wanted)))
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0))
    with listener:
        return str(listener.getsockname()[1])


def is_run_by_ci(words):
    """Whether a script has this very command on a line of its own, perhaps after a variable."""
    commands = (re.sub(r"^\w+=\w+ ", "", line) for line in CI_LINES)
    return any(shlex.split(line) == words for line in commands if line.startswith(words[0]))


def is_quoted(quote, printed):
    """Whether the quote was printed, whatever the line breaks. … stands for anything."""
    parts = (re.escape(" ".join(part.split())) for part in quote.split("…"))
    return re.search(".*?".join(parts), " ".join(printed.split())) is not None


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, shell, capsys):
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
            printed += "".join(map(shell.run, lines_of(block)))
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


@pytest.mark.parametrize(
    "line", sorted({line for page in PAGES for line in QUOTED_COMMAND.findall(prose_of(page))})
)
def test_a_command_in_a_sentence_runs(line, shell):
    assert shell.run(line)


@pytest.mark.parametrize("line", ["make clean", "pip install pandas", "python mine.py"])
def test_a_line_that_nothing_runs_fails(line, shell):
    with pytest.raises(AssertionError, match="this line"):
        shell.run(line)


def test_a_quote_must_have_been_printed():
    assert is_quoted("It costs 130 … per year.", "Buy it.\nIt costs 130 EUR m\nper year.")
    assert not is_quoted("It costs 131 … per year.", "It costs 130 EUR m per year.")


def anchors(page):
    """Of the headings, as GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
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
