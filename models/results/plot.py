"""Charts as pictures. Importing this module imports Matplotlib."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ruinopt.models.results.chart import Chart
from ruinopt.models.results.text import printable

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_STYLES: dict[str, dict[str, Any]] = {
    "baseline": {"color": "#7a7a7a", "linewidth": 1.5},
    "closed_form": {"color": "#e69f00", "linewidth": 1.8, "linestyle": (0, (2, 3)), "zorder": 4},
    "bound": {"color": "#009e73", "linewidth": 1.5, "linestyle": ":"},
    "point": {"color": "#d55e00", "linestyle": "none", "marker": "o", "zorder": 5},
    "frontier": {"color": "#0072b2", "linewidth": 1, "marker": "o", "zorder": 4},
    "other": {"color": "#9a9a9a", "linestyle": "none", "marker": "o", "markersize": 5},
    "excluded": {"color": "#000000", "linestyle": "none", "marker": "x", "markersize": 8, "zorder": 5},
    "chosen": {
        "color": "#d55e00",
        "linestyle": "none",
        "marker": "o",
        "markersize": 14,
        "fillstyle": "none",
        "markeredgewidth": 2,
    },
}
# The colours of a block and of its label.
_BLOCKS = {"layer": ("#0072b2", "white"), "quota_share": ("#9fd3f2", "black"), "kept": ("#e4e4e4", "#333333")}
_LETTERS_ACROSS = 62  # of a tower, at the size of its labels
_FEW_POINTS = 20  # more get a smaller marker


class Picture(Figure):
    """A Matplotlib figure that needs no screen, and shows itself in a notebook."""

    def render(self, kind: str) -> bytes:
        """The bytes of a `png` or `svg` file."""
        stream = io.BytesIO()
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "ruinopt"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            self.savefig(stream, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
        return stream.getvalue()

    def _repr_png_(self) -> bytes:
        return self.render("png")


def panels(count: int) -> tuple[Picture, list[Axes]]:
    across = min(count, 2)
    down = math.ceil(count / across)
    picture = Picture(figsize=(5.6 * across if count > 1 else 6.4, 4.0 * down), layout="constrained")
    return picture, [picture.add_subplot(down, across, place + 1) for place in range(count)]


def draw(charts: Sequence[Chart]) -> Picture:
    picture, frames = panels(len(charts))
    for axes, chart in zip(frames, charts, strict=True):
        (_draw_tower if chart.blocks else draw_on)(axes, chart)
    return picture


def _draw_tower(axes: Axes, chart: Chart) -> None:
    rows = len(chart.row_edges) - 1
    for block in chart.blocks:
        fill, ink = _BLOCKS[block.role]
        axes.barh(block.row, block.width, 1, block.left, align="edge", color=fill, edgecolor="white", lw=1.5)
        if (letters := int(_LETTERS_ACROSS * block.width / 100)) >= 4 and rows <= 20:
            lines = textwrap.wrap(
                printable(block.label), letters, max_lines=max(18 // rows, 1), placeholder="…"
            )
            middle = block.left + block.width / 2, block.row + 0.5
            axes.text(
                *middle, "\n".join(lines), ha="center", va="center", color=ink, size=9, parse_math=False
            )
    axes.set(xlim=(0, 100), ylim=(0, rows))
    step = math.ceil(rows / 20)
    axes.set_yticks(range(0, rows + 1, step), chart.row_edges[::step])
    label(axes, chart.title, chart.x_label, chart.y_label)
    axes.spines[:].set_visible(False)


def draw_on(
    axes: Axes, chart: Chart, *, log_x: bool = False, key: Sequence[str] = (), **answer_style: Any
) -> None:
    """Draw the series of a chart.

    `key` lists the labels of a set of charts: each keeps its pen in all, and the legend stands aside.
    """
    pens = list(product(("-", "--", "-.", ":"), COLOURS))
    answers = [*key, *(series.label for series in chart.series if series.role == "answer")]
    heights = [np.asarray(series.y, dtype=float) for series in chart.series]
    log_y = chart.log_y and any(np.any(np.isfinite(y) & (y > 0)) for y in heights)
    lines: list[Artist] = []
    for series, y in zip(chart.series, heights, strict=True):
        if series.role == "answer":
            dashes, colour = pens[answers.index(series.label) % len(pens)]
            style = {"color": colour, "linestyle": dashes, "linewidth": 2, "zorder": 3, **answer_style}
        else:
            style = _STYLES[series.role] | ({"markersize": 3} if len(y) > _FEW_POINTS else {})
        visible = np.isfinite(y) & (y > 0 if log_y else True)
        lines += axes.plot(np.asarray(series.x, dtype=float), np.where(visible, y, np.nan), **style)
        if series.role == "answer" and not log_y and np.isposinf(y).any():
            # An unlimited level, such as no cover, is part of the answer: keep its stretch in view.
            x, whole_height = np.asarray(series.x, dtype=float), axes.get_xaxis_transform()
            axes.fill_between(
                x, 0, 1, where=np.isposinf(y).tolist(), transform=whole_height, color="#e3edf4", lw=0
            )
            axes.update_datalim([(x.min(), 0)])
            axes.autoscale_view()
    _set_scales(axes, log_x or chart.log_x, log_y)
    label(axes, chart.title, chart.x_label, chart.y_label)
    axes.grid(color="#e6e6e6", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if len(lines) > 1 or key:
        _add_legend(axes, chart, lines, aside=bool(key))


def _set_scales(axes: Axes, log_x: bool, log_y: bool) -> None:
    """A logarithmic axis that spans less than two decades has its minor ticks labelled too."""
    for axis, scale, log in ((axes.xaxis, axes.set_xscale, log_x), (axes.yaxis, axes.set_yscale, log_y)):
        if log:
            scale("log")
            low, high = axis.get_view_interval()
            if (12 if axis is axes.yaxis else 3) * low < high < 100 * low:
                axis.set_minor_locator(LogLocator(subs=(2, 5)))
            axis.set_minor_formatter(FuncFormatter(tick) if high < 100 * low else NullFormatter())
        axis.set_major_formatter(FuncFormatter(tick))


def _add_legend(axes: Axes, chart: Chart, lines: list[Artist], *, aside: bool) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if aside else {}
    # A frame keeps the markers of the legend from passing for points.
    edge = "#cccccc" if any(series.role == "frontier" for series in chart.series) else "none"
    # Named afterwards, because Matplotlib drops a label that starts with an underscore.
    legend = axes.legend(lines, ["x"] * len(lines), fontsize=9, edgecolor=edge, **place)
    for text, series in zip(legend.get_texts(), chart.series, strict=True):
        text.set(text=wrapped(series.label, 44), parse_math=False)


def label(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set_title(wrapped(title, 50), loc="left", fontsize=11, fontweight="bold", parse_math=False)
    axes.set_xlabel(wrapped(x_label, 60), parse_math=False)
    axes.set_ylabel(wrapped(y_label, 42), parse_math=False)


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=3, placeholder=" …")


def tick(value: float, _: object = None) -> str:
    """A number as it is, with no offset or common factor in a corner to overlook."""
    for size, suffix in ((1e15, None), (1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:,.8g}{suffix}" if suffix else f"{value:.6g}"
    return f"{value + 0.0:,.8g}".replace("e-0", "e-")
