"""Finding the header row, and the column of losses in it."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NamedTuple

from ruinopt.inputs.encoding import readings
from ruinopt.models.errors import InputError

Cell = str | float  # a workbook's numbers stay numbers
Row = list[Cell]

TOP_ROWS = 200  # the header is looked for among these
_NUMERIC = re.compile(r"[^\d]{0,5}\d[\d\W]*(?:[eE][-+]?\d+)?[^\d]{0,5}")
_UNSEEN = "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060\xad\x1a"
_INVISIBLE = dict.fromkeys(map(ord, _UNSEEN))
BLANKS = _UNSEEN + " \t\r\n\xa0\u2007\u2009\u202f\u3000"


class Header(NamedTuple):
    """Ordered so that the likelier of two headers is the greater."""

    number_below: bool
    words: int
    earliness: int  # minus the count of rows above
    places: tuple[int, ...]  # of the columns with the wanted name


def shown(cell: Cell) -> str:
    """A cell as a person sees it."""
    return " ".join(cell.translate(_INVISIBLE).split()) if isinstance(cell, str) else f"{cell:.15g}"


def filled(row: Row) -> list[str]:
    return [text for cell in row if (text := shown(cell))]


def is_numeric(cell: Cell) -> bool:
    """Roughly: enough to tell data from headings."""
    return not isinstance(cell, str) or (len(cell) < 200 and bool(_NUMERIC.fullmatch(shown(cell))))


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", shown(text)).casefold().replace("_", " ").split())


def matching(wanted: str, names: Sequence[Cell]) -> tuple[int, ...]:
    """The places of `wanted`: exactly; else in any case and spacing; else through another code page."""
    texts = [name if isinstance(name, str) else shown(name) for name in names]
    if exact := [place for place, text in enumerate(texts) if shown(text) == shown(wanted)]:
        return tuple(exact)
    folded = _folded(wanted)
    found = [place for place, text in enumerate(texts) if _folded(text) == folded]
    if not found and not wanted.isascii():
        meant = set(map(_folded, readings(wanted)))
        found = [
            place
            for place, text in enumerate(texts)
            if len(text.strip()) == len(wanted.strip())
            and (_folded(text) in meant or folded in map(_folded, readings(text)))
        ]
    return tuple(found)


def find_header(top: list[Row], name: str) -> Header | None:
    """The row that heads column `name`. A title, or a total row, may hold the same word."""
    found = []
    for above, row in enumerate(top):
        if (places := matching(name, row)) and not _is_data(top[:above], row, places[0]):
            column = (cell for later in top[above + 1 :] for cell in later[places[0] : places[0] + 1])
            below = next((cell for cell in column if len(shown(cell)) > 3 or is_numeric(cell)), "")
            words = sum(not is_numeric(text) for text in filled(row))
            found.append(Header(is_numeric(below), words, -above, places))
    # Two rows that put the name in the same column head the same losses: start from the first.
    best = max(found, default=None)
    if best is None:
        return None
    return next(one for one in found if one.places == best.places and one.words >= best.words)


def _is_data(above: list[Row], row: Row, place: int) -> bool:
    """Whether a row with numbers in it stands under an earlier header and its data, as a total does."""
    if not any(map(_is_figure, filled(row[:place] + row[place + 1 :]))):
        return False
    figures = [any(map(_is_figure, filled(earlier))) for earlier in above]
    return any(
        len(filled(earlier)) >= len(filled(row)) and not figures[number] and any(figures[number:])
        for number, earlier in enumerate(above)
    )


def _is_figure(text: str) -> bool:
    return is_numeric(text) and not text[0].isalpha()


def headings(top: list[Row]) -> list[str]:
    """The likeliest names of the columns: the fullest row of words, the last one before any data."""
    best: list[str] = []
    for row in top:
        texts = filled(row)
        numbers = sum(map(_is_figure, texts))
        if numbers and best and len(texts) <= len(best):
            break
        if len(texts) > numbers and (len(texts) > len(best) or (len(texts) == len(best) and not numbers)):
            best = texts
    return best


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 60:,} more" if len(names) > 60 else ""
    return ", ".join(f"{name!r:.60}" for name in names[:60]) + more


def no_such_column(name: str | None, names: list[str]) -> InputError:
    if not names:
        return InputError("has no header row. Add one that names the column of losses.", "column")
    if name is None:
        return InputError(
            f"has the columns {listed(names)}. Set `column` to the one with the losses.", "column"
        )
    by_fold = {_folded(heading): heading for heading in names}
    close = get_close_matches(_folded(name), by_fold, n=1)
    hint = f" Did you mean {by_fold[close[0]]!r}?" if close else ""
    return InputError(f"has no column {name!r:.60}. Its columns are {listed(names)}.{hint}", "column")
