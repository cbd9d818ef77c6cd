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
from ruinopt.inputs.claims.archives import is_workbook, unpacked
from ruinopt.inputs.claims.column import Column
from ruinopt.inputs.claims.delimited import text_column
from ruinopt.inputs.claims.header import FurtherColumnError
from ruinopt.inputs.claims.keys import MODEL_KEYS, FileKeys
from ruinopt.inputs.claims.selection import blank_unselected, sample_of
from ruinopt.inputs.claims.totals import set_aside_footer, total_rows
from ruinopt.inputs.files import claims_path, read_whole
from ruinopt.models import limits
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw, Sample
from ruinopt.models.laws.base import Array
from ruinopt.models.laws.convert import read_files_with


def read_claims(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    tail_above: float | None = None,
    **keys: Any,
) -> ClaimLaw:
    """The law of the losses in a text file, which may be compressed, or in a workbook.

    `column` is a heading, or a position from 1. It may be left out if there is only one, and `sheet` if
    only one has that column. `decimal` is "." or ",", for a column that could be read either way.
    `tail_above` fits a generalised Pareto tail above that loss. The further `keys` are those of a `[claims]`
    table, such as `weights`, `where`, `date`, `inflation`, `capped_at` and `fit`.
    The law's `describe()`, `facts()` and `warnings()` say what was read.
    """
    options = {"column": column, "sheet": sheet, "decimal": decimal, "tail_above": tail_above, **keys}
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
        path = claims_path(name, folder)
        try:
            data = read_whole(path, limits.CLAIMS_FILE_BYTES)
        except InputError as error:
            raise error.under("file") from None
        return cls(path.name, hashlib.sha256(data).hexdigest(), data)

    def law(self, options: Mapping[str, Any]) -> ClaimLaw:
        """The law that the other keys of a `[claims]` table ask for."""
        sample = _sample(self, FileKeys.checked(options))
        return sample.modelled(*(options.get(key) for key in MODEL_KEYS))

    def read(self, keys: FileKeys) -> tuple[Array, Column]:
        """Each claim's amount, NaN if missing, and the column, with the further columns that `keys` name."""
        data, others = unpacked(self.data), list(keys.further)
        try:
            if is_workbook(data):
                from ruinopt.inputs.claims.workbook import workbook_column

                column = workbook_column(data, keys.column, keys.sheet, others)
            elif keys.sheet is not None:
                raise InputError("is a text file, which has no sheets. Remove `sheet`.", "sheet")
            else:
                column = text_column(data, keys.column, keys.decimal, others)
        except FurtherColumnError as error:
            raise InputError(error.reason, keys.further[error.wanted]) from None
        set_aside_footer(column)
        try:
            amounts = read_amounts(column, keys.decimal)
        except InputError:
            if not keys.where:
                raise
            # Rows that are not wanted may hold recoveries or another currency. If sound, they prove totals.
            blank_unselected(column, keys)
            amounts = read_amounts(column, keys.decimal)
        totals = total_rows(column, amounts)
        column.drop(totals)
        return np.delete(amounts, totals), column


@lru_cache(maxsize=4)  # by contents, so a sweep parses a file once and a changed file is never missed
def _sample(file: ClaimsFile, keys: FileKeys) -> Sample:
    try:
        return sample_of(*file.read(keys), keys, file.name)
    except InputError as error:
        raise InputError(f"{file.name} {error.reason}", error.key or "file") from None


# So that a problem made in Python takes `claims={"file": ...}`, though models/ cannot import this folder.
read_files_with(
    lambda keys: ClaimsFile.open(keys["file"], Path()).law({k: keys[k] for k in keys if k != "file"})
)
