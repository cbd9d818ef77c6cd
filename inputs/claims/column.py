"""The cells under one heading, with what is needed to judge their rows."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from ruinopt.inputs.claims.header import BLANKS, Cell, Header, Row, filled, shown
from ruinopt.models import limits
from ruinopt.models.errors import InputError

_TOTALS = (
    *("total", "totaal", "totaux", "sum", "somme", "somma", "soma", "gesamt", "ergebnis", "razem", "ogółem"),
    *("gesamtschaden", "schadensumme"),
    *("i alt", "ialt", "yhteensä", "celkem", "spolu", "összesen", "ukupno", "skupaj", "toplam", "kokku"),
    *("итого", "всего", "общо", "σύνολο"),
)
_STATISTICS = (
    "average",
    "mean",
    "median",
    "count",
    "maximum",
    "minimum",
    "max",
    "min",
    "mittelwert",
    "anzahl",
)
_ENDINGS = "(?:s|e|t|en|me|ma|a|summe|betrag|ergebnis)?"
TOTAL = re.compile(
    rf"(?<!\w)(?:sub|grand|zwischen|end|ins|teil|eind)?(?:{'|'.join(_TOTALS)}){_ENDINGS}(?!\w)"
)
STATISTIC = re.compile(rf"(?:{'|'.join(_STATISTICS)}|moyenne|durchschnitt|gemiddelde)\W*")
_BLOCK = 256
TOO_MANY_ROWS = f"has more than {limits.CLAIM_ROWS:,} rows, which is the limit. Use a random part of them."


@dataclass
class Column:
    """`cells` and `rows` run in step, and the other places refer to them."""

    name: str
    place: int
    width: int  # the named columns
    cells: list[Cell] = field(default_factory=list)
    rows: "array[int]" = field(default_factory=lambda: array("q"))  # counted as a spreadsheet does
    labels: dict[int, str] = field(default_factory=dict)  # where another cell says "Total" or the like
    alone: set[int] = field(default_factory=set)  # where the amount is all that its row holds
    last_rows: list[Row] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    origin: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def quote(self, place: int) -> str:
        return f"{shown(self.cells[place])!r:.60} in row {self.rows[place]}"

    def beside(self, row: Row) -> list[str]:
        """What a row holds apart from the amount."""
        return filled(row[: self.place] + row[self.place + 1 :])


def gather(rows: Iterable[Row], header: Header | None) -> Column:
    """The column under `header`. Without one, the rows are a bare list of losses."""
    rows = iter(rows)
    if header is None:
        column, heading, number = Column("", 0, 1), [], 0
    else:
        *above, heading = islice(rows, 1 - header.earliness)
        name = shown(heading[header.places[0]])
        if len(header.places) > 1:
            places = " and ".join(str(place + 1) for place in header.places)
            raise InputError(f"has the name {name!r} on columns {places}. Rename one.", "column")
        column, number = Column(name, header.places[0], len(filled(heading))), len(above) + 1
        column.left_out.update("title" if filled(row) else "blank" for row in above)
    while block := list(islice(rows, _BLOCK)):
        if number + len(block) > limits.CLAIM_ROWS + 1:
            raise InputError(TOO_MANY_ROWS)
        _take(column, block, number + 1, heading)
        number += len(block)
    return column


def _take(column: Column, block: list[Row], first: int, heading: Row) -> None:
    place, cells, labels, kept = column.place, column.cells, _labels(block), []
    name = heading[place] if heading else None
    for number, row in enumerate(block, first):
        cell = row[place] if place < len(row) else ""
        odd = cell == name or (type(cell) is str and not cell.strip(BLANKS)) or str(row[0])[:2] == "# "
        if odd and (kind := _not_a_claim(column, row, heading)):
            column.left_out[kind] += 1
            continue
        if labels and not labels.isdisjoint(row):
            for label in row:
                if label in labels and label != cell:
                    column.labels.setdefault(len(cells), shown(label))
        if column.width > 1 and row.count("") == len(row) - 1 and cell != "":
            column.alone.add(len(cells))
        cells.append(cell)
        column.rows.append(number)
        kept.append(row)
    column.last_rows = [*column.last_rows, *kept][-30:]


def _labels(block: list[Row]) -> set[Cell]:
    """The cells that speak of a total. Most blocks have none, which one search of all their text shows."""
    texts = [cell for cell in chain.from_iterable(block) if type(cell) is str]
    whole = " ".join(texts).lower()
    return {
        text
        for word in _TOTALS
        if word in whole
        for text in texts
        if word in text.lower() and len(text.strip()) < 60 and TOTAL.search(text.lower())
    }


def _not_a_claim(column: Column, row: Row, heading: Row) -> str | None:
    cell = row[column.place] if column.place < len(row) else ""
    if not row:
        return "blank"
    # "# 12" may well be a claim's number, so a comment must not look like a row of the table.
    if str(row[0])[:2] == "# " and (len(filled(row)) == 1 or len(row) != len(heading)):
        return "note"
    if not shown(cell):
        # pandas writes a missing amount in a file of one column as "".
        return None if filled(row) or (column.width == 1 and row == [""]) else "blank"
    if heading and shown(cell) == column.name and column.width > 1 and filled(row) == filled(heading):
        return "repeated header"
    return (
        "repeated header" if column.width == 1 and cell == column.name and not column.name.isdigit() else None
    )
