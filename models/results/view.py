"""What a result and a simulation share: text, a notebook display, a picture and DataFrames."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from ruinopt.models.errors import InputError, suggest
from ruinopt.models.results.chart import Chart
from ruinopt.models.results.page import Page

if TYPE_CHECKING:
    from pandas import DataFrame

    from ruinopt.models.results.plot import Picture


class View(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""

    def to_frame(self, part: str = "curve") -> "DataFrame":
        """One part as a DataFrame.

        A result has `curve`, `policy`, `policies`, `covers`, `alternatives`, `constraints` and `values`.
        """
        from pandas import DataFrame

        tables = self._tables()
        if part not in tables:
            raise InputError(f"cannot be {part!r}. {suggest(part, tables)}", "part")
        return DataFrame(tables[part])

    def plot(self) -> "Picture":
        """Every chart of the answer, in one Matplotlib figure."""
        if (picture := self._picture()) is None:
            raise InputError("There is no answer to draw.")
        return picture

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def _picture(self) -> "Picture | None":
        from ruinopt.models.results.plot import draw

        return draw(charts) if (charts := self._charts()) else None

    def _pictures(self) -> list[tuple[str, "Picture"]]:
        """A picture for each chart, with its description."""
        from ruinopt.models.results.plot import draw

        return [(chart.title, draw([chart])) for chart in self._charts()]

    @abstractmethod
    def _page(self) -> Page: ...

    @abstractmethod
    def _charts(self) -> list[Chart]: ...

    @abstractmethod
    def _tables(self) -> dict[str, dict[str, list[Any]]]: ...
