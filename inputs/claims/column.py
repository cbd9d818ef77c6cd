"""The cells under one heading, with what is needed to judge their rows."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import compress, islice
from operator import iadd
from typing import Any

from ruinopt.inputs.claims.cells import BLANKS, Cell, Row, cell_at, filled, shown
from ruinopt.inputs.claims.header import Layout, Wanted, place_of
from ruinopt.models import limits
from ruinopt.models.errors import InputError

_TOTALS = (
    *("total", "totaal", "totaux", "sum", "somme", "somma", "soma", "gesamt", "ergebnis", "razem", "ogółem"),
    *("gesamtschaden", "schadensumme"),
    *("i alt", "ialt", "yhteensä", "celkem", "spolu", "összesen", "ukupno", "skupaj", "toplam", "kokku"),
    *("итого", "всего", "общо", "σύνολο"),
)
_STATISTICS = (
    *("average", "mean", "median", "count", "maximum", "minimum", "max", "min"),
    *("mittelwert", "durchschnitt", "anzahl", "moyenne", "gemiddelde"),
)
_ENDINGS = "(?:s|e|t|en|me|ma|a|summe|betrag|ergebnis)?"
TOTAL = re.compile(
    rf"(?<!\w)(?:sub|grand|zwischen|end|ins|teil|eind)?(?:{'|'.join(_TOTALS)}){_ENDINGS}(?!\w)"
)
STATISTIC = re.compile(rf"(?:{'|'.join(_STATISTICS)})\W*")
_BLOCK = 256  # rows judged at once: so few that they do not wake the garbage collector
_BLANK_LINE = re.compile(f"\n[{BLANKS}]*\n")
_LAST_ROWS = 30  # kept whole, to tell the notes under a table from its claims
TOO_MANY_ROWS = f"has more than {limits.CLAIM_ROWS:,} rows, which is the limit. Use a random part of them."


@dataclass
class Column:
    """The column of losses. `cells`, `rows` and `others` run in step; `labels` and `alone` index them."""

    name: str
    place: int  # in a row, from 0
    width: int  # the number of named columns
    heading: Row = field(default_factory=list)  # of the whole table; empty if it has none
    cells: list[Cell] = field(default_factory=list)
    rows: "array[int]" = field(default_factory=lambda: array("q"))  # counted as a spreadsheet does
    others: dict[Wanted, list[Cell]] = field(default_factory=dict)  # further columns that were asked for
    labels: dict[int, str] = field(default_factory=dict)  # where another cell says "Total" or the like
    alone: set[int] = field(default_factory=set)  # where the amount is all that its row holds
    last_rows: list[Row] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # rows that are no claims, by kind
    origin: dict[str, Any] = field(default_factory=dict)  # how it was read, such as the separator
    notes: list[str] = field(default_factory=list)  # warnings, each to follow the file's name

    def quote(self, place: int) -> str:
        return f"{shown(self.cells[place])!r:.60} in row {self.rows[place]}"

    def drop(self, places: list[int]) -> None:
        """Remove rows for good. `labels` and `alone` no longer apply after it."""
        if places:
            gone = set(places)
            kept = [place not in gone for place in range(len(self.cells))]
            self.cells, self.rows = list(compress(self.cells, kept)), array("q", compress(self.rows, kept))
            self.others = {name: list(compress(cells, kept)) for name, cells in self.others.items()}

    def beside(self, row: Row) -> list[str]:
        """What a row holds apart from the amount."""
        return filled(row[: self.place] + row[self.place + 1 :])


def blocks_of(rows: Iterable[Row]) -> Iterator[list[Row]]:
    rows = iter(rows)
    return iter(lambda: list(islice(rows, _BLOCK)), [])


def gather(blocks: Iterable[list[Row]], layout: Layout, others: Sequence[Wanted] = ()) -> Column:
    """The column of losses, and `others` of the same rows. `blocks` holds the rows from the first loss on."""
    width = len(filled(layout.heading))
    column = Column(
        layout.name or (str(layout.place + 1) if layout.place else ""),
        layout.place,
        width or layout.place + 1,
        layout.heading,
    )
    column.left_out.update("title" if filled(row) else "blank" for row in layout.above)
    if not layout.heading:
        column.notes.append("has no header, so its first row was read as a loss.")
    places, number = {wanted: place_of(wanted, layout) for wanted in others}, layout.start
    column.others = {wanted: [] for wanted in others}
    for block in blocks:
        if number + len(block) > limits.CLAIM_ROWS + 1:
            raise InputError(TOO_MANY_ROWS)
        if not layout.heading and not column.cells:
            column.width = max(column.width, *(len(filled(row)) for row in block[:1]))
        claims = _take(column, block, number + 1, layout.heading)
        for wanted, place in places.items():
            column.others[wanted] += [cell_at(row, place) for row in claims]
        number += len(block)
    return column


def _take(column: Column, block: list[Row], first: int, heading: Row) -> list[Row]:
    """Add the rows of a block that may be claims, and return them. Each test looks at whole columns first."""
    numbers: Sequence[int] = range(first, first + len(block))
    columns = _columns(block, column.place)
    if odd := _odd_rows(columns, column.place, cell_at(heading, column.place)):
        kept = [True] * len(block)
        for place in odd:
            if kind := _not_a_claim(column, block[place], heading):
                column.left_out[kind] += 1
                kept[place] = False
        block, numbers = list(compress(block, kept)), list(compress(numbers, kept))
        columns = _columns(block, column.place)
    cells, beside = columns[column.place], columns[: column.place] + columns[column.place + 1 :]
    offset = len(column.cells)
    for texts in beside:
        if labels := _labels(texts):
            for place, text in enumerate(texts):
                if text in labels and text != cells[place]:
                    column.labels.setdefault(offset + place, shown(text))
    if column.width > 1 and all("" in texts for texts in beside):
        alone = (n for n, row in enumerate(block) if row.count("") == len(row) - 1 and cells[n] != "")
        column.alone.update(offset + place for place in alone)
    column.cells += cells
    column.rows.fromlist(list(numbers))
    column.last_rows = [*column.last_rows, *block[-_LAST_ROWS:]][-_LAST_ROWS:]
    return block


def _columns(block: list[Row], place: int) -> list[list[Cell]]:
    """A block transposed, with empty cells where a row is short, and at least as far as `place`."""
    lengths = set(map(len, block))
    width = max([place + 1, *lengths])
    if lengths != {width}:
        block = [row + [""] * (width - len(row)) for row in block]
    cells: list[Cell] = reduce(iadd, block, [])
    return [cells[start::width] for start in range(width)]


def _joined(cells: Sequence[Any]) -> str:
    try:
        return "\n".join(cells)
    except TypeError:  # a workbook's numbers
        return "\n".join([cell for cell in cells if type(cell) is str])


def _odd_rows(columns: list[list[Cell]], place: int, name: Cell) -> list[int]:
    """The rows that may be blank, a comment or the header again."""
    cells, odd = columns[place], []
    if name in cells or _BLANK_LINE.search(f"\n{_joined(cells)}\n"):
        odd = [
            n
            for n, cell in enumerate(cells)
            if cell == name or (type(cell) is str and not cell.strip(BLANKS))
        ]
    if "# " in _joined(columns[0]):
        return sorted({*odd, *(number for number, cell in enumerate(columns[0]) if str(cell)[:2] == "# ")})
    return odd


def _labels(cells: Sequence[Cell]) -> set[Cell]:
    """The cells that speak of a total. Most columns have none, which one search of all their text shows."""
    if not _joined(cells).encode(errors="replace").translate(None, b"0123456789.,:/- \n"):
        return set()
    texts = [cell for cell in set(cells) if type(cell) is str]
    whole = " ".join(texts).lower()
    words = [word for word in _TOTALS if word in whole]
    return {
        text
        for word in words
        for text in texts
        if word in text.lower() and len(text.strip()) < 60 and TOTAL.search(text.lower())
    }


def _not_a_claim(column: Column, row: Row, heading: Row) -> str | None:
    """What a row is, if it is no claim: "blank", a "note" or a "repeated header"."""
    cell = cell_at(row, column.place)
    if not row:
        return "blank"
    # "# 12" may well be a claim's number, so a comment must not look like a row of the table.
    if str(row[0])[:2] == "# " and (len(filled(row)) == 1 or len(row) != (len(heading) or column.width)):
        return "note"
    if not shown(cell):
        # pandas writes a missing amount in a file of one column as "".
        return None if filled(row) or (column.width == 1 and row == [""]) else "blank"
    if heading and shown(cell) == column.name and column.width > 1 and filled(row) == filled(heading):
        return "repeated header"
    if column.width == 1 and cell == column.name and not column.name.isdigit():
        return "repeated header"
    return None
