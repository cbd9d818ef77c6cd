"""What a result wants drawn, as plain data."""

from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Series:
    label: str
    x: ArrayLike
    y: ArrayLike  # a value that is not finite leaves a gap
    role: Literal["answer", "baseline", "closed_form", "bound", "point"] = "answer"


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    log_y: bool = False
    log_x: bool = False
