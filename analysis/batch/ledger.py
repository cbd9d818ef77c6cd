"""A CSV file that takes rows as they finish, and gives them back after an interruption."""

import csv
import hashlib
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ruinopt.inputs.files import write_whole
from ruinopt.models.errors import InputError
from ruinopt.models.results.text import csv_cell, csv_lines, csv_text

if TYPE_CHECKING:
    from pandas import DataFrame

FINGERPRINT = "fingerprint"
Row = dict[str, Any]

_NUMBER = re.compile(r"-?(inf|(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?)")


class Ledger:
    """Rows by their fingerprint, which says what was solved. It is the last column, so a torn row has none.

    A row is held as it would be read back, so a resumed run gives the very rows of an unbroken one.
    """

    def __init__(
        self, path: Path | None, first: Sequence[str], last: Sequence[str], words: Iterable[str]
    ) -> None:
        self.path = path
        self.rows: dict[str, Row] = {}
        self._first, self._last = list(first), [*last, FINGERPRINT]
        self._words = {*words, FINGERPRINT}
        self._names = dict.fromkeys([*self._first, *self._last])
        self._written: list[str] = []
        if path and path.exists():
            self._read(path)

    @property
    def columns(self) -> list[str]:
        fixed = {*self._first, *self._last}
        return [*self._first, *(name for name in self._names if name not in fixed), *self._last]

    def add(self, fingerprint: str, row: Mapping[str, Any]) -> None:
        """Append a row to the file, or write it all again if the row brings a new column."""
        self._hold({**{name: csv_cell(value) for name, value in row.items()}, FINGERPRINT: fingerprint})
        if self.path and len(self._written) == len(self._names) and self.path.exists():
            with self.path.open("a", encoding="utf-8", newline="") as file:
                file.write(csv_lines([map(self.rows[fingerprint].get, self._written)]))
        else:
            self._write()

    def finish(self, order: Iterable[str], rank: Callable[[str], Any] = str) -> None:
        """Put the rows in this order, before any others, and the columns that the rows brought by `rank`."""
        self.rows = {**{fingerprint: self.rows[fingerprint] for fingerprint in order}, **self.rows}
        self._names = dict.fromkeys(sorted(self._names, key=rank))
        self._write()

    def frame(self) -> "DataFrame":
        from pandas import DataFrame

        return DataFrame(list(self.rows.values()), columns=self.columns)

    def _write(self) -> None:
        self._written = self.columns
        if self.path:
            rows = [map(row.get, self._written) for row in self.rows.values()]
            write_whole(self.path, csv_lines([self._written, *rows]))

    def _hold(self, cells: Mapping[str, str]) -> None:
        row = {
            name: csv_text(cell) if name in self._words else _value(cell)
            for name, cell in cells.items()
            if cell
        }
        self.rows[cells[FINGERPRINT]] = row
        self._names.update(dict.fromkeys(cells))

    def _read(self, path: Path) -> None:
        content = path.read_bytes().rstrip(b"\0").decode("utf-8-sig", "replace")
        foreign = InputError(f"{path} holds something else. Delete it, or choose another name.", "--out")
        try:
            # A cell never holds a line break, so each line is read alone and a torn one spoils no other.
            lines = [next(csv.reader([line])) for line in io.StringIO(content, newline=None) if line.strip()]
        except csv.Error:
            raise foreign from None
        if not lines:
            return
        header = [csv_text(name) for name in lines[0]]
        if header[-1] != FINGERPRINT:
            raise foreign
        for cells in lines[1:]:
            if len(cells) == len(header) and re.fullmatch("v[0-9]+-[0-9a-f]{16}", cells[-1]):
                self._hold(dict(zip(header, cells, strict=True)))


def fingerprint_of(*parts: str) -> str:
    """The format's version, and a digest. The letter keeps a spreadsheet from taking it for a number."""
    return "v1-" + hashlib.sha256("\n".join(parts).encode("utf-8", "backslashreplace")).hexdigest()[:16]


def _value(cell: str) -> Any:
    """A cell as what it was written from. Python alone would also take the text "2020_01" for a number."""
    if cell in ("True", "False"):
        return cell == "True"
    if not _NUMBER.fullmatch(cell):
        return csv_text(cell)
    return int(cell) if cell.lstrip("-").isdigit() else float(cell)
