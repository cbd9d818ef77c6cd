"""One line of `ruinopt verify`: what a paper says, beside what we find."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Row:
    """`printed`, `ours` and `right` are ready to show. Make rows with `number` or `statement`."""

    paper: str
    item: str  # where in the paper, and what: "Table 1, C = 2: k"
    printed: str  # empty where the paper prints no number
    ours: str
    passed: bool
    right: str = ""  # the right value, where the paper prints none or a wrong one
    erratum: str = ""  # why the paper is wrong here; empty where it is not

    @property
    def verdict(self) -> str:
        if not self.passed:
            return "MISS"
        return "paper wrong" if self.erratum else "ok"

    @classmethod
    def number(
        cls,
        paper: str,
        item: str,
        ours: float | None,
        *,
        within: float,
        printed: float | None = None,
        right: float | None = None,
        erratum: str = "",
    ) -> Self:
        """Ours must be `within` this distance of `right`, or of `printed` where no `right` is given."""
        target = printed if right is None else right
        if target is None:
            raise TypeError("A row needs a printed or a right value.")
        passed = ours is not None and bool(ours == target or abs(ours - target) <= within)
        return cls(paper, item, _shown(printed, 10), _shown(ours, 8), passed, _shown(right, 8), erratum)

    @classmethod
    def statement(
        cls, paper: str, item: str, *, says: str, found: str, passed: bool, right: str = "", erratum: str = ""
    ) -> Self:
        """A theorem. With an `erratum`, `passed` means that we found the `right` statement to hold."""
        return cls(paper, item, says, found, bool(passed), right, erratum)


def _shown(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value + 0.0:.{digits}g}"
