"""From a file of losses to a claim law."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ruinopt.inputs.claims.amounts import read_amounts
from ruinopt.inputs.claims.archives import is_workbook, unpacked
from ruinopt.inputs.claims.column import Column
from ruinopt.inputs.claims.delimited import text_column
from ruinopt.inputs.claims.header import Wanted
from ruinopt.inputs.claims.totals import set_aside_footer, total_rows
from ruinopt.inputs.claims.workbook import workbook_column
from ruinopt.inputs.files import read_whole
from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws import ClaimLaw, Sample
from ruinopt.models.laws.base import Array
from ruinopt.models.laws.convert import read_files_with
from ruinopt.models.table import plain_key

_KEYS = ("file", "column", "sheet", "decimal", "tail_above")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def read_claims(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    tail_above: float | None = None,
) -> ClaimLaw:
    """The law of the losses in a text file, which may be compressed, or in a workbook.

    `column` is a heading, or a position from 1. It may be left out if there is only one, and `sheet` if
    only one has that column. `decimal` is "." or ",", for a column that could be read either way.
    `tail_above` fits a generalised Pareto tail above that loss.
    The law's `describe()`, `facts()` and `warnings()` say what was read.
    """
    options = {"column": column, "sheet": sheet, "decimal": decimal, "tail_above": tail_above}
    return ClaimsFile.open(path, Path()).law(options)


@dataclass(frozen=True)
class ClaimsFile:
    """The bytes of a claims file. Two are equal if their names and contents are."""

    name: str
    digest: str
    data: bytes = field(repr=False, compare=False)

    @classmethod
    def open(cls, name: Any, folder: Path) -> "ClaimsFile":
        if not isinstance(name, str | os.PathLike) or not os.fspath(name):
            raise InputError(f"must be the name of a file, not {name!r:.60}.", "file")
        path = folder / os.path.expanduser(name)  # noqa: PTH111 - Path.expanduser raises on "~name.csv"
        if not os.path.lexists(path):  # a scenario written on Windows
            path = folder / os.path.expanduser(os.fspath(name).replace("\\", "/"))  # noqa: PTH111
        try:
            data = read_whole(path, limits.CLAIMS_FILE_BYTES)
        except InputError as error:
            raise error.under("file") from None
        return cls(path.name, hashlib.sha256(data).hexdigest(), data)

    def law(self, options: Mapping[str, Any]) -> ClaimLaw:
        """The law that the other keys of a `[claims]` table ask for."""
        for key in options:
            if key == "law":
                raise InputError("has both `file` and `law`, and each gives the claims. Keep one.")
            if key not in _KEYS:
                found = key in (
                    "encoding",
                    "sep",
                    "separator",
                    "delimiter",
                    "thousands",
                    "header",
                    "skiprows",
                )
                hint = "It is found from the file itself: remove it." if found else suggest(key, _KEYS)
                raise InputError(f"is not a key of a claims file. {hint}", key)
        decimal = options.get("decimal")
        if decimal is not None and plain_key(decimal) not in _DECIMALS:
            raise InputError(f'must be "." or ",", not {decimal!r:.60}.', "decimal")
        sample = _sample(self, _column(options), _name(options, "sheet"), _DECIMALS.get(plain_key(decimal)))
        above = options.get("tail_above")
        return sample if above is None else sample.with_tail(above)

    def read(
        self, wanted: Wanted | None, sheet: str | None, decimal: str | None, others: Sequence[Wanted] = ()
    ) -> tuple[Array, Column]:
        """Each claim's amount, NaN if missing, and the column, which holds the `others` of the same rows."""
        try:
            data = unpacked(self.data)
            if is_workbook(data):
                column = workbook_column(data, wanted, sheet, others)
            elif sheet is not None:
                raise InputError("is a text file, which has no sheets. Remove `sheet`.", "sheet")
            else:
                column = text_column(data, wanted, decimal, others)
            set_aside_footer(column)
            amounts = read_amounts(column, decimal)
            totals = total_rows(column, amounts)
            column.drop(totals)
            amounts = np.delete(amounts, totals)
            if not (amounts >= 1e-100).any():
                raise InputError(f"has no loss above zero in column {column.name!r}.", "column")
        except InputError as error:
            raise InputError(f"{self.name} {error.reason}", error.key or "file") from None
        return amounts, column


def _column(options: Mapping[str, Any]) -> Wanted | None:
    given = options.get("column")
    if not isinstance(given, Integral) or isinstance(given, bool):
        return _name(options, "column")
    if int(given) < 0:
        raise InputError(f"is a position counted from 1, and cannot be {given}.", "column")
    return int(given) or "0"  # no position, but pandas gives that name to a column without one


def _name(options: Mapping[str, Any], key: str) -> str | None:
    name = options.get(key)
    if name is None:
        return None
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise InputError(f"must be the name of one {key}, not {name!r:.60}.", key)
    return str(name)


@lru_cache(maxsize=4)  # by contents, so a sweep parses a file once and a changed file is never missed
def _sample(file: ClaimsFile, wanted: Wanted | None, sheet: str | None, decimal: str | None) -> Sample:
    amounts, column = file.read(wanted, sheet, decimal)
    origin = {"file": file.name, "column": column.name, **column.origin}
    notes = tuple(f"{file.name} {note}" for note in column.notes)
    return Sample(amounts, origin=origin, left_out=column.left_out, notes=notes)


# So that a problem made in Python takes `claims={"file": ...}`, though models/ cannot import this folder.
read_files_with(lambda keys: ClaimsFile.open(keys["file"], Path()).law(keys))
