"""From a file of losses to a claim law."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ruinopt.inputs.claims.amounts import read_amounts
from ruinopt.inputs.claims.delimited import text_column
from ruinopt.inputs.claims.totals import set_aside_footer, total_rows
from ruinopt.inputs.claims.workbook import workbook_column
from ruinopt.inputs.files import read_whole
from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws import ClaimLaw, Sample
from ruinopt.models.table import plain_key

_KEYS = ("file", "column", "sheet", "decimal", "tail_above")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def read_claims(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    tail_above: float | None = None,
) -> ClaimLaw:
    """The law of the losses in a CSV, TSV or xlsx file.

    `column` may be left out if there is only one, and `sheet` if only one has that column. `decimal`
    is "." or ",", for a column that could be read either way. `tail_above` fits a generalised Pareto
    tail above that loss. The law's `describe()`, `facts()` and `warnings()` say what was read.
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
        sample = _sample(
            self, _name(options, "column"), _name(options, "sheet"), _DECIMALS.get(plain_key(decimal))
        )
        above = options.get("tail_above")
        return sample if above is None else sample.with_tail(above)


def _name(options: Mapping[str, Any], key: str) -> str | None:
    name = options.get(key)
    if name is None:
        return None
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise InputError(f"must be the name of one {key}, not {name!r:.60}.", key)
    return str(name)


@lru_cache(maxsize=4)  # by contents, so a sweep parses a file once and a changed file is never missed
def _sample(file: ClaimsFile, name: str | None, sheet: str | None, decimal: str | None) -> Sample:
    try:
        if file.data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                "is an old .xls workbook, or has a password. Save it as a plain xlsx or CSV file."
            )
        if file.data.startswith(b"PK\x03\x04"):
            column = workbook_column(file.data, name, sheet)
        elif sheet is not None:
            raise InputError("is a text file, which has no sheets. Remove `sheet`.", "sheet")
        else:
            column = text_column(file.data, name, decimal)
        set_aside_footer(column)
        amounts = read_amounts(column, decimal)
        amounts = np.delete(amounts, total_rows(column, amounts))
        if not (amounts >= 1e-100).any():
            raise InputError(f"has no loss above zero in column {column.name!r}.", "column")
    except InputError as error:
        raise InputError(f"{file.name} {error.reason}", error.key or "file") from None
    origin = {"file": file.name, "column": column.name, **column.origin}
    notes = tuple(f"{file.name} {note}" for note in column.notes)
    return Sample(amounts, origin=origin, left_out=column.left_out, notes=notes)
