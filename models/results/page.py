"""An answer laid out once, in words and tables, for the terminal, the notebook and the report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from numbers import Real
from typing import Any

from ruinopt.models.results.text import printable
from ruinopt.models.words import figure


@dataclass
class Section:
    """A table. Without `headers`, its rows are pairs of a name and its text."""

    title: str
    rows: list[list[str]]
    headers: list[str] = field(default_factory=list)
    note: str = ""
    words: tuple[int, ...] = ()  # the columns that hold words, which are set to the left

    def text(self) -> Iterator[str]:
        table = [[printable(cell) for cell in row] for row in [self.headers, *self.rows] if row]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        yield printable(self.title)
        for row in table:
            cells = (
                cell.ljust(widths[place]) if self.is_words(place) else cell.rjust(widths[place])
                for place, cell in enumerate(row)
            )
            yield f"  {'   '.join(cells)}".rstrip()
        if self.note:
            yield f"  {printable(self.note)}"

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            sides = (
                "left" if self.is_words(place) else "right;white-space:nowrap" for place in range(len(row))
            )
            cells = (
                f'<{tag} style="text-align:{side}">{_safe(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>\n"

        head = f"<thead>{line(self.headers, 'th')}</thead>" if self.headers else ""
        body = "".join(line(row, "td") for row in self.rows)
        note = f'<p class="note">{_safe(self.note)}</p>' if self.note else ""
        table = f'<table class="{"figures" if self.headers else "facts"}">{head}<tbody>{body}</tbody></table>'
        return f'<section><h3>{_safe(self.title)}</h3>\n<div class="wide">{table}</div>{note}</section>\n'

    def is_words(self, column: int) -> bool:
        return not self.headers or column in self.words


@dataclass
class Page:
    """The `summary` is the answer in sentences, and `inputs` the problem as it was understood."""

    title: str
    summary: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)

    def input_sections(self) -> list[Section]:
        rows = [[heading, text] for heading, text in self.inputs.items()]
        return [Section("Inputs as understood", rows)] if rows else []

    def text(self) -> str:
        parts = [
            [printable(self.title)] if self.title else [],
            *(list(section.text()) for section in self.input_sections()),
            [printable(sentence) for sentence in self.summary],
            *(list(section.text()) for section in self.sections),
            [f"Warning: {printable(warning)}" for warning in self.warnings],
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def html(self, pictures: str = "") -> str:
        """A fragment, with `pictures` (HTML of our own making) between the words and the tables."""
        summary = "".join(f"<p>{_safe(sentence)}</p>\n" for sentence in self.summary)
        warnings = "".join(
            f'<p class="warning"><strong>Warning:</strong> {_safe(w)}</p>\n' for w in self.warnings
        )
        tables = "".join(section.html() for section in [*self.sections, *self.input_sections()])
        # The two classes keep a notebook from reading the text between two dollar signs as mathematics.
        return (
            f'<div class="ruinopt tex2jax_ignore mathjax_ignore"><h2>{_safe(self.title)}</h2>\n'
            f'<div class="summary">{summary}</div>\n{warnings}{pictures}{tables}</div>'
        )


def shown(value: Any, digits: int = 5) -> str:
    """Any entry of a result, for a reader."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return figure(float(value) + 0.0, digits)
    if isinstance(value, dict):
        return ", ".join(f"{heading(key)} {shown(part, digits)}" for key, part in value.items())
    if isinstance(value, list | tuple):
        between = "; " if any(isinstance(part, dict | list) for part in value) else ", "
        return between.join(shown(part, digits) for part in value)
    return str(value)


def probability(value: float) -> str:
    """Six decimals, which line up, until they would hide the value."""
    if not math.isfinite(value):
        return "-"
    return f"{value:.2e}" if 0 < value < 1e-4 else f"{value:.6f}"


def heading(key: str) -> str:
    return key.replace("_", " ")


def _safe(text: str) -> str:
    return escape(printable(text))
