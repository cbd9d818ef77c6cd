"""The cells of a table, from text or from a workbook."""

import re

Cell = str | float  # a workbook's numbers stay numbers
Row = list[Cell]

_NUMERIC = re.compile(r"[^\d]{0,5}\d[\d\W]*(?:[eE][-+]?\d+)?[^\d]{0,5}")
_UNSEEN = "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060\xad\x1a"
_INVISIBLE = dict.fromkeys(map(ord, _UNSEEN))
BLANKS = _UNSEEN + " \t\r\n\xa0\u2007\u2009\u202f\u3000"


def shown(cell: Cell) -> str:
    """A cell as a person sees it."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    return " ".join((cell if cell.isprintable() else cell.translate(_INVISIBLE)).split())


def filled(row: Row) -> list[str]:
    """The texts of the cells that are not empty."""
    return [text for cell in row if (text := shown(cell))]


def is_numeric(cell: Cell) -> bool:
    """Whether a cell is roughly a number, which is enough to tell data from headings."""
    return not isinstance(cell, str) or (len(cell) < 200 and bool(_NUMERIC.fullmatch(shown(cell))))


def cell_at(row: Row, place: int) -> Cell:
    return row[place] if place < len(row) else ""
