"""A sweep's rows as a table, lines or a heat map."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ruinopt.analysis.batch.ledger import FINGERPRINT
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.page import Page, Section, shown
from ruinopt.models.results.result import ANSWERED, FORMAT, strict
from ruinopt.models.results.view import View

if TYPE_CHECKING:
    from pandas import DataFrame

    from ruinopt.models.results.plot import Picture

_ABOUT_THE_RUN = ("status", "message", "seconds", "error", "warnings", FINGERPRINT)
_HEADLINES = ("capital", "barrier", "objective", "spend", "premium")
_SHOWN_ROWS, _SHOWN_COLUMNS, _SHOWN_FAULTS, _LINES, _PANELS = 40, 7, 5, 6, 12


def plot_sweep(rows: "DataFrame", column: str | None = None) -> "Picture":
    """One column of a sweep against its keys: lines, or a heat map where two keys have many values."""
    return SweepView(rows, column).plot()


@dataclass
class SweepView(View):
    """The rows of a sweep, for printing and saving. `column` is the one to draw, or None to choose."""

    rows: "DataFrame"
    column: str | None = None

    def __post_init__(self) -> None:
        if "status" not in self.rows.columns[1:]:
            raise InputError(
                "must be the rows of a sweep: the varied keys, then `status` and the rest.", "rows"
            )
        if self.answered and self.column is not None and self.column not in (known := self._numeric()):
            raise InputError(
                f"there is no column of numbers {self.column!r}. {suggest(self.column, known)}", "show"
            )

    @property
    def keys(self) -> list[str]:
        return list(self.rows.columns[: self.rows.columns.get_loc("status")])

    @property
    def answered(self) -> bool:
        return bool(self.rows["status"].isin(ANSWERED).any())

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "rows": strict(self.rows.to_dict("records"))}

    def _numeric(self) -> list[str]:
        numbers = self.rows.drop(columns=self.keys).select_dtypes("number")
        return [name for name in numbers if np.isfinite(numbers[name]).any()]

    def _answers(self) -> list[str]:
        """The columns most worth a look, best first: those that move before those that do not."""
        names = [name for name in self._numeric() if name not in _ABOUT_THE_RUN]
        ruin = [name for name in names if name.startswith("ruin_at_")]
        ruin = [*ruin[len(ruin) // 2 :], *ruin[: len(ruin) // 2][::-1]]
        ranked = dict.fromkeys(
            [*(name for name in names if name.split(".")[-1] in _HEADLINES), *ruin, *names]
        )
        return sorted(ranked, key=lambda name: (name != self.column, self.rows[name].round(12).nunique() < 2))

    def _page(self) -> Page:
        rows, counts = self.rows, Counter(self.rows["status"])
        best = self._answers()[:_SHOWN_COLUMNS]
        columns = [*self.keys, "status", *(name for name in rows if name in best)]
        cells = [
            [shown(value) for value in row] for row in rows[columns].head(_SHOWN_ROWS).itertuples(index=False)
        ]
        cut = len(rows) > _SHOWN_ROWS or len(self._answers()) > _SHOWN_COLUMNS
        note = "This is an extract. A .csv file holds every row and column." if cut else ""
        faults = Counter(rows["message"][~rows["status"].isin(ANSWERED)].dropna()).most_common(_SHOWN_FAULTS)
        sections = [
            Section("Cases", cells, columns, note, words=(len(self.keys),)),
            Section("Without an answer", [[_cases(count), str(message)] for message, count in faults]),
        ]
        tally = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
        warned = Counter(rows["warnings"].dropna()).most_common(_SHOWN_FAULTS) if "warnings" in rows else []
        return Page(
            "Sweep",
            [f"{_cases(len(rows))}: {tally}."],
            [section for section in sections if section.rows],
            [f"In {_cases(count)}: {warning}" for warning, count in warned if warning],
            rows.attrs.get("inputs", {}),
        )

    def _pictures(self) -> list[tuple[str, "Picture"]]:
        return [(self.column or self._answers()[0], picture)] if (picture := self._picture()) else []

    def _picture(self) -> "Picture | None":
        from ruinopt.models.results.plot import panels

        if not self.answered or not self._answers():
            return None
        column, rows = self.column or self._answers()[0], self.rows
        moving = [key for key in self.keys if rows[key].nunique() > 1] or self.keys[:1]
        along, *others = sorted(moving, key=lambda key: -rows[key].nunique())
        groups = list(rows.groupby(others[1:], sort=False)) if others[1:] else [((), rows)]
        if len(groups) > _PANELS:
            raise InputError(
                f"A picture holds {_PANELS} panels, and this needs {len(groups)}. Plot some of the rows."
            )
        picture, frames = panels(len(groups))
        for axes, (values, part) in zip(frames, groups, strict=True):
            title = ", ".join(
                f"{key} = {shown(value)}" for key, value in zip(others[1:], values, strict=True)
            )
            draw = _heat_map if others and rows[others[0]].nunique() > _LINES else _lines
            draw(axes, part, title or column, column, along, others[0] if others else None)
        return picture

    def _charts(self) -> list[Chart]:
        return []  # a heat map is no Chart, so this view draws its own picture

    def _tables(self) -> dict[str, dict[str, list[Any]]]:
        return {"curve": self.rows.to_dict("list")}


def _lines(axes: Any, rows: "DataFrame", title: str, column: str, along: str, by: Any) -> None:
    from ruinopt.models.results.plot import draw_on

    levels = _levels(rows[along])
    measured = rows[along].dtype.kind in "if" and np.isfinite(rows[along]).all()
    series = []
    for value, part in rows.groupby(by, sort=False) if by else [(None, rows)]:
        heights = part.groupby(along)[column].first().reindex(levels)
        name = f"{by} = {shown(value)}" if by else column
        series.append(Series(name, levels if measured else range(len(levels)), heights))
    style: dict[str, Any] = {"marker": "o", "markersize": 4} if len(levels) <= 40 else {}
    draw_on(axes, Chart(title, along, column, series, _spans_decades(rows[column])), **style)
    if not measured:
        _name_ticks(axes.xaxis, levels)


def _heat_map(axes: Any, rows: "DataFrame", title: str, column: str, along: str, by: Any) -> None:
    from ruinopt.models.results.plot import label, tick, wrapped

    across, up = _levels(rows[along]), _levels(rows[by])
    table = rows.groupby([by, along])[column].first().unstack().reindex(index=up, columns=across)
    values = np.ma.masked_invalid(table.to_numpy(float))
    log = _spans_decades(table.stack())
    image = axes.imshow(
        values, origin="lower", aspect="auto", interpolation="none", norm="log" if log else None
    )
    axes.figure.colorbar(image, format=tick).set_label(wrapped(column, 42), parse_math=False)
    axes.set_facecolor("#d9d9d9")
    label(axes, title + (" (grey: no value)" if np.ma.is_masked(values) else ""), along, by)
    _name_ticks(axes.xaxis, across)
    _name_ticks(axes.yaxis, up)


def _levels(values: Any) -> list[Any]:
    return (values.sort_values() if values.dtype.kind in "if" else values).dropna().unique().tolist()


def _name_ticks(axis: Any, levels: list[Any]) -> None:
    from ruinopt.models.results.plot import wrapped

    places = range(0, len(levels), 1 + (len(levels) - 1) // 9)
    axis.set_ticks(places, [wrapped(shown(levels[place], 4), 14) for place in places], parse_math=False)


def _spans_decades(values: Any) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > 50 * finite.min())


def _cases(count: int) -> str:
    return f"{count:,} case{'s' * (count != 1)}"
