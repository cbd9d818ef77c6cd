"""The `[report]` table: a title, and the units in which an answer speaks."""

from typing import Annotated

from pydantic import Field

from ruinopt.models.table import Table
from ruinopt.models.words import figure


class Report(Table):
    """Words for the reader, such as `money = "DKK m"` and `time = "year"`. They change no figure."""

    title: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    money: Annotated[str, Field(min_length=1, max_length=40)] | None = None
    time: Annotated[str, Field(min_length=1, max_length=40)] | None = None

    def given(self) -> dict[str, str]:
        """The `report` entry of a result."""
        return {key: words for key, words in self if words is not None}

    def amount(self, value: float, digits: int = 3) -> str:
        """As in "358 DKK m"."""
        return " ".join(filter(None, [figure(value, digits), self.money]))

    def rate(self, value: float, digits: int = 3) -> str:
        """As in "18.2 DKK m per year"."""
        return f"{self.amount(value, digits)} per {self.time or 'unit of time'}"

    def span(self, length: float) -> str:
        """As in "5 years"."""
        one, many = (
            (self.time, f"{self.time.removesuffix('s')}s") if self.time else ("unit of time", "units of time")
        )
        return f"{figure(length, 6)} {one if length == 1 else many}"
