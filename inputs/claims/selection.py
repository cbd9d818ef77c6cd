"""From the rows of a claims file to a sample: which rows, with what weights, in which year's money."""

import re
from array import array
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ruinopt.inputs.claims.amounts import LARGEST, SMALLEST, read_amounts
from ruinopt.inputs.claims.cells import Cell, cell_at, is_numeric, shown
from ruinopt.inputs.claims.column import Column
from ruinopt.inputs.claims.dates import years_of
from ruinopt.inputs.claims.header import Wanted, listed, matching
from ruinopt.inputs.claims.keys import FileKeys
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws import Sample
from ruinopt.models.laws.base import Array
from ruinopt.models.laws.censored import reaching
from ruinopt.models.laws.observations import Flags
from ruinopt.models.words import figure

_YES = ("1", "true", "t", "yes", "y", "x", "ja", "j", "oui", "si", "sí", "wahr", "vrai", "censored", "capped")
_NO = ("0", "false", "f", "no", "n", "", "-", "nein", "nej", "nee", "non", "falsch", "faux", "uncensored")
_UNLIKELY_GAP = 20  # claims that years with none should have had, at the rate of the others
_NO_LIMIT = ("unlimited", "no limit", "inf", "infinity")
_WEIGHTS = re.compile(
    r"\b(rates?|freq|frequency|frequencies|lambda|prob|probability|weights?|wt|counts?|anzahl|häufigkeit"
    r"|nombre|fréquence|(number|num|no|nb|n)( of)? (claims|losses|events)|claim nb|^n?claims$|^n$)\b"
)
_OTHER_RATES = re.compile(r"\b(exchange|fx|interest|inflation|discount|tax|premium|commission|line)\b")


def sample_of(amounts: Array, column: Column, keys: FileKeys, file: str) -> Sample:
    """The law of the rows that `keys` select. `amounts` and `column` hold every claim of the file."""
    rows = _Rows(column, keys, np.ones(len(amounts), bool))
    rows.select()
    years = rows.years(has_loss=amounts > 0)
    losses = amounts[rows.kept]
    if not (losses >= SMALLEST).any():
        among = " in the rows that were kept" * (not rows.kept.all())
        raise InputError(f"has no loss above zero in column {column.name!r}{among}.", "column")
    weights, (censored, notes) = rows.weights(losses), rows.censored(losses)
    revaluation = None if years is None else rows.revaluation(years[rows.kept], losses)
    exposure = None if weights is None else 1  # with no dates, weights are rates per unit of time
    if rows.span:
        first, last = rows.span
        exposure = last - first + 1
        rows.say(f"observed {f'from {first} to' if first < last else 'in'} {last}", observed=[first, last])
    return Sample(
        losses,
        weights=weights,
        censored=censored,
        revaluation=revaluation,
        exposure=exposure,
        origin={"file": file, "column": column.name, **column.origin, **rows.facts},
        treatment=rows.treatment,
        left_out=column.left_out,
        notes=[*(f"{file} {note}" for note in column.notes), *notes],
    )


def blank_unselected(column: Column, keys: FileKeys) -> None:
    """Empty the amounts of the rows that `where` does not keep."""
    for heading, values in keys.where:
        for place in np.flatnonzero(~_among(column.others[heading], values)).tolist():
            column.cells[place] = ""
            column.labels.pop(place, None)
            column.alone.discard(place)


def _meaning(cell: Cell) -> str | float:
    """What a cell is compared by: its number, or its text in any case. A workbook's date has a time."""
    text = shown(cell).casefold().removesuffix(" 00:00:00")
    return float(text) if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", text) else text


def _among(cells: list[Cell], values: tuple[str, ...]) -> Flags:
    wanted = set(map(_meaning, values))
    matches = {cell for cell in set(cells) if _meaning(cell) in wanted}
    return np.fromiter(map(matches.__contains__, cells), bool, len(cells))


@dataclass
class _Rows:
    """The rows that are still `kept`, with what has been done to them in words and as facts."""

    column: Column
    keys: FileKeys
    kept: Flags
    span: tuple[int, int] | None = None  # the first and last year observed
    treatment: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def say(self, words: str, **facts: Any) -> None:
        self.treatment.append(words)
        self.facts |= facts

    def heading(self, wanted: Wanted) -> str:
        """As the file spells it."""
        place = wanted - 1 if isinstance(wanted, int) else matching(wanted, self.column.heading)[0]
        return shown(cell_at(self.column.heading, place)) or str(wanted)

    def further(self, wanted: Wanted, rows: Flags) -> Column:
        """Some rows of a further column."""
        chosen = rows.tolist()
        cells, numbers = compress(self.column.others[wanted], chosen), compress(self.column.rows, chosen)
        found = Column(self.heading(wanted), 0, 1, cells=list(cells), rows=array("q", numbers))
        found.origin["separator"] = self.column.origin.get("separator")
        return found

    def keep(self, rows: Flags, kind: str) -> None:
        """Drop all other rows, and count them as left out under `kind`."""
        self.column.left_out[kind] += int((self.kept & ~rows).sum())
        self.kept = self.kept & rows

    def select(self) -> None:
        """Keep the rows that meet every condition of `where`."""
        for wanted, values in self.keys.where:
            cells, heading = self.column.others[wanted], self.heading(wanted)
            present = {_meaning(cell): shown(cell) for cell in dict.fromkeys(cells)}
            absent = [value for value in values if _meaning(value) not in present]
            if absent:
                hint = suggest(absent[0], [text.lower() for text in present.values()])
                fact = f"has no row with {absent[0]!r:.60} in column {heading!r}."
                fact += f" {hint}" if hint.startswith("Did") else f" It holds {listed([*present.values()])}."
                if len(absent) == len(values):
                    raise InputError(fact, "where")
                self.column.notes.append(fact)
            self.keep(_among(cells, values), "unselected")
            self.say(f"where {heading} is {' or '.join(values[:8])}{' or others' * (len(values) > 8)}")
            self.facts.setdefault("where", {})[heading] = list(values)
        if self.keys.where and not self.kept.any():
            raise InputError("has no row that meets all the conditions. Remove one.", "where")

    def years(self, has_loss: Flags) -> Array | None:
        """The year of every row. Those of rows that `where` leaves out still show how long the file runs."""
        self.span = self.keys.observed
        if not self.keys.date:
            return None
        dates = self.further(self.keys.date, np.ones(len(self.kept), bool))
        latest = self.span[1] if self.span else None
        years, notes = years_of(dates.cells, self.keys.date_order, latest, dates.quote)
        self.column.notes += notes
        if (undated := np.isnan(years) & self.kept & has_loss).any() or np.isnan(years).all():
            raise InputError(
                f"has {dates.quote(int(undated.argmax()))} of column {dates.name!r}, which is no date. "
                "Correct it, or remove the row.",
                "date",
            )
        self.facts["date"] = dates.name
        if not self.span:
            self.span = int(np.nanmin(years)), int(np.nanmax(years))
            self._doubt_gap(np.unique(years[~np.isnan(years)]), int(np.isfinite(years).sum()))
        self.keep(~((years < self.span[0]) | (years > self.span[1])), "out-of-period")
        if not self.kept.any():
            raise InputError(
                f"has losses from {np.nanmin(years):.0f} to {np.nanmax(years):.0f}, and none to keep in "
                "these years. Change them.",
                "observed",
            )
        return years

    def _doubt_gap(self, years: Array, count: int) -> None:
        """One mistyped year stretches the period. A Poisson process leaves a gap g with chance exp(−λg)."""
        empty = np.diff(years, prepend=years[0] - 1) - 1
        if empty.max() * count / (years[-1] - years[0] + 1 - empty.max()) > _UNLIKELY_GAP:
            after = int(empty.argmax())
            self.column.notes.append(
                f"has no date between {years[after - 1]:.0f} and {years[after]:.0f}, and the frequency "
                "counts those years too. Check the dates, or set `observed`."
            )

    def revaluation(self, years: Array, losses: Array) -> Array | None:
        """The factor (1 + inflation)^(target − year) of each loss."""
        rate = self.keys.inflation
        if rate is None or not self.span:
            return None
        target = self.keys.revalue_to or self.span[1]
        with np.errstate(over="ignore"):
            factors = (1 + rate) ** np.nan_to_num(target - years)
            revalued = (losses * factors)[losses >= SMALLEST]
        if not ((revalued >= SMALLEST) & (revalued <= LARGEST)).all():
            raise InputError(
                "has losses that this takes beyond what can be computed with. Check it.", "inflation"
            )
        self.say(
            f"revalued to {target} at {figure(100 * rate, 6)}% a year", inflation=rate, revalue_to=target
        )
        return factors

    def numbers(self, further: Column, key: str) -> Array:
        """A further column of numbers. It shares the decimal mark of the losses, unless it shows its own."""
        read = partial(read_amounts, further, if_negative="Correct it.")
        try:
            try:
                found = read(self.keys.decimal)
            except InputError as error:
                if error.key != "decimal" or "decimal" not in self.column.origin or self.keys.decimal:
                    raise
                found = read(self.column.origin["decimal"])
        except InputError as error:
            raise InputError(error.reason, error.key or key) from None
        self.column.notes += further.notes
        return found

    def weights(self, losses: Array) -> Array | None:
        if not self.keys.weights:
            self.column.notes += _unused_weights(self) if self.keys.weights is None else []
            return None
        further = self.further(self.keys.weights, self.kept)
        weights = self.numbers(further, "weights")
        if (missing := np.isnan(weights) & (losses > 0)).any():
            row = further.rows[int(missing.argmax())]
            raise InputError(f"has no weight in row {row} of column {further.name!r}. Fill it in.", "weights")
        if not (weights[losses >= SMALLEST] >= SMALLEST).any():
            raise InputError(f"has no loss with a weight above zero in column {further.name!r}.", "weights")
        self.say(f"weighted by {further.name!r}", weights=further.name)
        return np.nan_to_num(weights)

    def censored(self, losses: Array) -> tuple[Flags | None, list[str]]:
        """Which losses reached a limit, in the money of their own year, and warnings."""
        cap = self.keys.capped_at
        if isinstance(cap, str):
            further = self.further(cap, self.kept)
            unlimited = {cell for cell in set(further.cells) if shown(cell).lower() in _NO_LIMIT}
            further.cells = ["" if cell in unlimited else cell for cell in further.cells]
            self.say(f"capped at {further.name!r}", capped_at=further.name)
            return reaching(losses, self.numbers(further, "capped_at"))
        if cap is not None:
            self.say(f"capped at {figure(cap, 6)}", capped_at=cap)
            return reaching(losses, cap)
        if not self.keys.censored:
            return None, []
        further = self.further(self.keys.censored, self.kept)
        yes = _among(further.cells, _YES)
        if (unclear := ~yes & ~_among(further.cells, _NO)).any():
            raise InputError(
                f"has {further.quote(int(unclear.argmax()))} of column {further.name!r}, which is neither "
                "yes nor no. Write 1 or 0. For a column of limits, use `capped_at`.",
                "censored",
            )
        return yes, []


def _unused_weights(rows: _Rows) -> list[str]:
    """A warning for a column of numbers whose heading speaks of rates or counts."""
    column = rows.column
    used = {column.name, *map(rows.heading, rows.keys.further)}
    for place, heading in enumerate(map(shown, column.heading)):
        words = " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))).lower()
        if heading in used or not _WEIGHTS.search(words) or _OTHER_RATES.search(words):
            continue
        cells = {cell_at(row, place) for row in column.last_rows} - {""}
        if any(map(is_numeric, cells)) and set(map(_meaning, cells)) != {1.0}:
            return [
                f"has a column {heading!r}, which looks like rates or counts and was not used: every row is "
                f'taken as equally likely. Set weights = "{heading}", or weights = false to confirm.'
            ]
    return []
