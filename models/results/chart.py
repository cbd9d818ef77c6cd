"""What a result wants drawn, as plain data."""

from dataclasses import dataclass, field
from typing import Literal

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Series:
    """A line or a set of points. Its `role` sets its style."""

    label: str
    x: ArrayLike
    y: ArrayLike  # a value that is not finite leaves a gap
    role: Literal[
        "answer", "baseline", "closed_form", "bound", "point", "frontier", "other", "excluded", "chosen"
    ] = "answer"


@dataclass(frozen=True)
class Block:
    """A part of one row of a tower, with its `left` and `width` in percent."""

    label: str
    row: int
    left: float
    width: float
    role: Literal["layer", "quota_share", "kept"]


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    log_y: bool = False
    log_x: bool = False
    blocks: list[Block] = field(default_factory=list)  # a tower has these in place of series
    row_edges: list[str] = field(default_factory=list)
