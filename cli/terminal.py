"""Standard output and standard error: answers on one, progress and errors on the other."""

import os
import sys
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from ruinopt.models.results.page import Page, Section
from ruinopt.models.results.text import printable

# For a stream that cannot show these.
_SPELT = {
    "α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "epsilon", "η": "eta", "θ": "theta",
    "κ": "kappa", "λ": "lambda", "μ": "mu", "ξ": "xi", "ρ": "rho", "σ": "sigma", "φ": "phi", "ψ": "psi",
    "−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">=", "∞": "inf", "·": "*", "×": "x", "±": "+/-",
    "≈": "~", "→": "->", "’": "'", "²": "^2", "€": "EUR",
}  # fmt: skip
_QUIET_SECONDS = 5  # between progress lines in a log


def legible(text: str, stream: TextIO) -> str:
    """The text in characters that the stream can show."""
    encoding = getattr(stream, "encoding", None) or "utf-8"

    def fits(part: str) -> bool:
        return part.encode(encoding, "replace").decode(encoding) == part

    def spelt(letter: str) -> str:
        bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        return _SPELT.get(letter) or bare or ascii(letter)[1:-1]

    return text if fits(text) else "".join(letter if fits(letter) else spelt(letter) for letter in text)


def write(text: str, stream: TextIO | None) -> None:
    """Write a line. A pipe that its reader has closed, as `head` does, is no fault."""
    if stream is None:
        return
    try:
        stream.write(legible(text, stream) + "\n")
        stream.flush()
    except OSError as error:
        # Python flushes once more as it exits, and must not complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError) and stream is sys.stdout:
            raise


def say(message: object) -> None:
    """One line on standard error."""
    write(printable(message), sys.stderr)


def show(page: Page) -> None:
    """Wrapped and in colour on a terminal. In a pipe or a file, a sentence keeps to one line."""
    write(_styled(page) if sys.stdout and sys.stdout.isatty() else page.text(), sys.stdout)


def _styled(page: Page) -> str:
    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table
    from rich.text import Text

    console = Console()
    reading = min(console.width, 100)

    def text(words: str, style: str = "") -> Text:
        return Text(legible(printable(words), sys.stdout), style)

    def table(section: Section) -> None:
        grid = Table(box=None, show_header=bool(section.headers), header_style="italic", padding=(0, 1, 0, 2))
        for place, header in enumerate(section.headers or ["", ""]):
            grid.add_column(
                text(header), justify="left" if section.is_words(place) else "right", overflow="fold"
            )
        for row in section.rows:
            grid.add_row(*(text(cell) for cell in row))
        console.print(Text("\n") + text(section.title, "bold cyan"))
        console.print(grid, width=None if section.headers else reading)
        if section.note:
            console.print(Padding(text(section.note, "dim"), (0, 2), expand=False), width=reading)

    with console.capture() as captured:
        console.print(text(page.title, "bold underline"))
        for section in page.input_sections():
            table(section)
        if page.summary:
            console.print(
                Text("\n") + Text("\n").join(text(line, "bold") for line in page.summary), width=reading
            )
        for section in page.sections:
            table(section)
        for warning in page.warnings:
            console.print(Text("\nWarning: ", "yellow") + text(warning), width=reading)
    return captured.get().strip("\n")


class Meter:
    """A live line on a terminal. In a log, a plain line now and then."""

    def __init__(self, live: Any) -> None:
        self._live = live
        self._task = live.add_task("Reading", total=None) if live else None
        self._spoke = time.monotonic()

    def doing(self, words: str) -> None:
        self._update(words[:1].upper() + words[1:], None, None)

    def counting(self, done: int, total: int) -> None:
        self._update(f"{done:,} of {total:,}", done, total)

    def _update(self, words: str, done: int | None, total: int | None) -> None:
        if self._live:
            words = legible(printable(words), sys.stderr)
            self._live.update(self._task, description=words, completed=done, total=total)
        elif time.monotonic() > self._spoke + _QUIET_SECONDS:
            self._spoke = time.monotonic()
            say(words)


@contextmanager
def working() -> Iterator[Meter]:
    """Show progress, and keep whatever a solver or a plugin prints off standard output."""
    with _stdout_to_stderr():
        if not (sys.stderr and sys.stderr.isatty()):
            yield Meter(None)
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=Console(stderr=True), transient=True) as live:
            yield Meter(live)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Both Python's stream and the file descriptor, to which compiled solvers write."""
    kept = None
    with suppress(OSError):  # either may be closed
        kept = os.dup(1)
        os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if os.name == "posix":
            import ctypes

            ctypes.CDLL(None).fflush(None)  # compiled solvers print through a buffer of their own
        if kept is not None:
            os.dup2(kept, 1)
            os.close(kept)
