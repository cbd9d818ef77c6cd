"""Which runs a benchmark makes: scenarios × methods × solvers × grid sizes × starts."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ruinopt.models.errors import InputError, suggest
from ruinopt.models.solving import SOLVERS, Kind, fitting
from ruinopt.models.table import Count, Positive, Table, one_of

_CONVEX: tuple[Kind, ...] = ("conic", "quadratic")
_RUIN_METHODS: dict[str, tuple[Kind, ...]] = {
    "nlp": ("nonlinear",),
    "nlp-full": ("nonlinear",),
    "lp": ("linear",),
    "march": (),
}
_CELLS = {
    "fixed": (250, 1000, 4000, 16_000, 64_000),
    "policy": (50, 100, 200, 400),
    "risk-bearing": (100, 400, 1600),
}
_QUICK_CELLS = {"fixed": (250, 500, 1000), "policy": (50, 100), "risk-bearing": (100, 400)}
_KINDS: dict[str, tuple[Kind, ...]] = {"risk-bearing": _CONVEX, "dividends": ("linear",)}
_QUICK_SOLVERS = {"ipopt", "highs", "clarabel"}
_SHIPPED_SOLVERS = {*_QUICK_SOLVERS, "slsqp", "trust-constr", "scs", "osqp"}


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else list(dict.fromkeys(given))


def _solver(given: Any) -> str:
    for name in SOLVERS:
        if name.replace("_", "-") == str(given).strip().lower().replace("_", "-"):
            return name
    raise InputError(f"{given!r:.60} is not a solver. {suggest(given, SOLVERS)}")


_List = BeforeValidator(_listed)


class Choices(Table):
    """What the user narrowed the benchmark to."""

    quick: bool
    time_limit: Annotated[Positive, Field(le=1e6)]
    methods: Annotated[list[Annotated[str, one_of(*_RUIN_METHODS)]], _List]
    solvers: Annotated[list[Annotated[str, BeforeValidator(_solver)]], _List]
    cells: Annotated[list[Annotated[Count, Field(ge=8)]], _List]
    starts: Annotated[list[Annotated[str, one_of("warm", "cold")]], _List]


@dataclass(frozen=True)
class Entry:
    """The `[solve]` keys of one run. None leaves a key to the product."""

    method: str | None = None
    solver: str | None = None
    cells: int | None = None
    start: str = "warm"

    def settings(self) -> dict[str, Any]:
        return asdict(self)


def family(problem: Any) -> str:
    """`fixed` or `policy` for a ruin problem, and otherwise the problem's name."""
    if problem.name != "ruin":
        return str(problem.name)
    return "policy" if problem.book.axes else "fixed"


def entries(problem: Any, choices: Choices) -> Iterator[Entry]:
    kind = family(problem)
    usual = (_QUICK_CELLS if choices.quick else _CELLS).get(kind)
    grids: Any = (choices.cells or usual) if usual else [None]
    if kind == "fixed":
        yield from (Entry(cells=cells) for cells in grids)
    elif kind == "policy":
        for method in choices.methods or _RUIN_METHODS:
            kinds = _RUIN_METHODS[method]
            solvers: Any = _solvers(kinds, choices) if kinds else [None]
            if method == "lp" and choices.quick and not choices.solvers:
                solvers = [name for name in solvers if name != "clarabel"]
            # Only the nonlinear programs have a start.
            starts = (choices.starts or ["warm", "cold"]) if "nonlinear" in kinds else ["warm"]
            yield from (Entry(method, *each) for each in product(solvers, grids, starts))
    else:
        kinds = _KINDS.get(kind, ("nonlinear", "conic"))
        yield from (Entry(None, *each) for each in product(_solvers(kinds, choices), grids))


def _solvers(kinds: tuple[Kind, ...], choices: Choices) -> list[str]:
    if choices.solvers:
        return [name for name in choices.solvers if name in fitting(kinds)]
    left_out = _SHIPPED_SOLVERS - _QUICK_SOLVERS if choices.quick else set()
    return [name for name in fitting(kinds) if name not in left_out and SOLVERS[name].version()]
