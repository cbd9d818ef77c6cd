"""Rows that are not claims although they stand among them: totals, and the notes under a table.

A word alone proves nothing, for "Total" is also a kind of loss. So the sums are checked.
"""

import re
from collections import Counter

import numpy as np

from ruinopt.inputs.claims.cells import filled, is_numeric, shown
from ruinopt.inputs.claims.column import STATISTIC, TOTAL, Column
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array

_ROUNDING = 1e-3  # a sum of amounts that were rounded for display misses its total by about this at most
_NO_COINCIDENCE = 5  # losses; with fewer, one may well equal the sum of the others
_NEVER_A_CLAIM = re.compile(r"(sub|grand|sous)\W?total|zwischensumme|teilsumme", re.I)
_SUM_FORMULA = re.compile(r"=\s*(sum|subtotal)\w*\(", re.I)


def set_aside_footer(column: Column) -> None:
    """Drop the last rows while they are notes, statistics, or totals without a readable amount."""
    while column.last_rows and (kind := _footer(column)):
        column.left_out[kind] += 1
        column.cells.pop()
        column.rows.pop()
        for cells in column.others.values():
            cells.pop()
        column.last_rows.pop()
        column.labels.pop(len(column.cells), None)
        column.alone.discard(len(column.cells))


def _footer(column: Column) -> str | None:
    """What the last row is, if it is no claim: a "total", a "summary" or a "note"."""
    last, row = len(column.cells) - 1, column.last_rows[-1]
    text, beside = shown(column.cells[last]), column.beside(row)
    recent = range(max(last - 8, 1), last + 1)
    # A blank row or a total marks the end of the table, unless claims go on after it.
    ends = [
        place
        for place in recent
        if column.rows[place] > column.rows[place - 1] + 1 or place - 1 in column.labels
    ]
    if _SUM_FORMULA.match(text) or (last in column.labels and not text and len(beside) == 1):
        return "total"
    if not beside and TOTAL.match(text.lower()):
        return "total"
    if beside and STATISTIC.fullmatch(beside[0].lower()) and all(map(is_numeric, beside[1:])):
        earlier = [column.beside(other) for other in column.last_rows[:-1]]
        # "Max" may be a name. Then it stands in a row like the others, in a table that has not ended.
        unlike = bool(earlier) and (len(earlier[0]) > len(beside) or all(map(is_numeric, earlier[0][:1])))
        if ends or unlike or (len(beside[0]) > 4 and all(other[:1] != beside[:1] for other in earlier)):
            return "summary"
    words = filled(row)
    if len(words) == 1 and " " in words[0] and not is_numeric(words[0]):
        if not text and (ends or column.width > 2):
            return "note"
        if text and ends and not any(map(is_numeric, column.cells[ends[-1] :])) and not words[0][0].isdigit():
            return "note"
    return None


def total_rows(column: Column, amounts: Array) -> list[int]:
    """The places of totals and subtotals. They are counted in `column`, and doubts are noted there."""
    values = np.nan_to_num(amounts)
    found = _subtotals(column, values, upwards=False) or _subtotals(column, values, upwards=True)
    values[found] = 0
    paid = np.flatnonzero(values)
    if len(paid) > 1:
        found += _grand_total(column, values, int(paid[0]), int(paid[-1]))
    totals = set(found)
    # A phrase such as "Total loss" that keeps coming back is a kind of claim.
    kinds = {
        label for label, count in Counter(column.labels.values()).items() if count > 2 and not _is_bare(label)
    }
    marked = (
        place for place, label in column.labels.items() if label not in kinds or _NEVER_A_CLAIM.match(label)
    )
    if kept := [place for place in marked if place not in totals and values[place]]:
        label = column.labels[kept[0]]
        if _NEVER_A_CLAIM.match(label) or (TOTAL.match(label.lower()) and len(kept) < len(found)):
            raise InputError(
                f"has {column.quote(kept[0])}, marked {label!r}, which is not the sum of the rows beside it. "
                "Remove the row, or its label if it is a claim."
            )
        column.notes.append(
            f"has a label such as {label!r} in {len(kept):,} of its rows, first in row "
            f"{column.rows[kept[0]]}. They are not sums of other rows, so they were read as losses."
        )
    column.left_out["total"] += len(found)
    return found


def _same(total: float, parts: float, tolerance: float = _ROUNDING) -> bool:
    return parts > 0 and abs(total - parts) <= tolerance * parts


def _subtotals(column: Column, values: Array, *, upwards: bool) -> list[int]:
    """Marked rows that add up the losses since an earlier total. A pivot table has them `upwards`."""
    alone = column.alone if len(column.alone) <= len(values) / 2 else set()
    marked = sorted(column.labels.keys() | alone, reverse=upwards)
    order = slice(None, None, -1 if upwards else 1)
    running = np.cumsum(values[order])[order] - values
    found: list[int] = []
    starts, removed = [0.0], 0.0  # the sum of the losses before each total so far; the sum of those totals
    for place in marked:
        before = running[place] - removed
        tolerance = _ROUNDING if place in column.labels else 1e-6
        if any(_same(values[place], before - start, tolerance) for start in (0.0, *starts[-50:])):
            found.append(place)
            starts.append(before)
            removed += values[place]
    # If most marked rows are plainly claims, the mark means something else and the matches are chance.
    for group in (column.labels.keys(), alone - column.labels.keys()):
        if 2 * len(group & set(found)) < len(group):
            found = [place for place in found if place not in group]
    # So is one flat amount that follows another.
    repeats = all(values[place] == values[place + (1 if upwards else -1)] for place in found)
    return [] if repeats and not all(_is_bare(column.labels.get(place, "")) for place in found) else found


def _is_bare(label: str) -> bool:
    """Whether a label says only "Total" or the like. "Total loss" says more."""
    return bool(TOTAL.fullmatch(label.lower().removeprefix("grand ").strip(" :.*")))


def _grand_total(column: Column, values: Array, first: int, last: int) -> list[int]:
    """A total at either end that `_subtotals` did not find: unmarked, on top, or out of date."""
    place = int(values.argmax())
    rest, count = float(values.sum() - values[place]), np.count_nonzero(values) - 1
    if count > 1 and _same(values[place], rest):
        marked = place in column.labels or (place in column.alone and len(column.alone) <= len(values) / 2)
        unlikely = count >= _NO_COINCIDENCE and (column.width == 1 or _same(values[place], rest, 1e-6))
        fact = f"has {column.quote(place)}, which equals the sum of the other losses."
        if place not in (first, last) or not (marked or unlikely):
            column.notes.append(f"{fact} It was read as a loss: remove the row if it is a total.")
            return []
        if not marked:
            column.notes.append(f"{fact} It was left out as a total.")
        return [place]
    label = column.labels.get(last, "")
    if not label or list(column.labels.values()).count(label) > 1:
        if place == last and column.alone == {last} and count >= _NO_COINCIDENCE:
            column.notes.append(
                f"ends with {column.quote(last)}, alone in its row and the largest of all. It is not the "
                "sum of the others, so it was read as a loss: remove the row if it is a total."
            )
        return []
    # The last row, with a label of its own. "Total loss" on a row as full as the others is a claim.
    back = len(values) - last
    fullness = [len(column.beside(row)) for row in column.last_rows[: len(column.last_rows) - back + 1]]
    thin = len(fullness) > 1 and fullness[-1] < min(fullness[:-1])
    if not (thin or (_is_bare(label) and (place == last or column.width == 2))):
        return []
    column.notes.append(
        f"has {column.quote(last)}, marked {label!r}, which was left out as a total. But the losses add "
        f"up to {values.sum() - values[last]:,.10g}: check whether rows are missing."
    )
    return [last]
