"""Which runs a benchmark makes: scenarios × methods × solvers × grid sizes × starts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ruinopt.models.errors import InputError, suggest
from ruinopt.models.ipopt_choice import ipopt_sources
from ruinopt.models.solving import SOLVERS, Kind, fitting
from ruinopt.models.table import Count, Positive, Table, one_of

_KINDS_OF_METHOD: dict[str, tuple[Kind, ...]] = {  # the programs that a method hands to its solver
    "nlp": ("nonlinear",),
    "nlp-full": ("nonlinear",),
    "lp": ("linear",),
    "march": (),
    "policy-iteration": (),
}
_RUIN_METHODS = ("nlp", "nlp-full", "lp", "march")
_LINKING = ("slope", "monotone", "constant", "tiers")  # the constraints that only a nonlinear method takes
_PYOMO, _CVXPY = "pyomo.environ", "cvxpy"
_QUICK_SOLVERS = {"ipopt", "highs", "clarabel"}
_SHIPPED_SOLVERS = {*_QUICK_SOLVERS, "slsqp", "trust-constr", "scs", "osqp"}


@dataclass(frozen=True)
class Family:
    """Problems that take the same methods and grids."""

    name: str
    methods: tuple[str, ...] = ()
    cells: tuple[int, ...] = ()
    quick_cells: tuple[int, ...] = ()
    kinds: tuple[Kind, ...] = ()  # of its program, where it has no choice of method
    library: str | None = _PYOMO  # that its default solver needs


FIXED = Family("fixed contract", (), (250, 1000, 4000, 16_000, 64_000), (250, 500, 1000), library=None)
# At renewals or with a Brownian term, only the tolerance sets the grid of a fixed contract.
GRIDLESS = Family("fixed contract", library=None)
POLICY = Family("free policy", _RUIN_METHODS, (50, 100, 200, 400), (50, 100))
LINKED = Family("linked policy", ("nlp", "nlp-full"), (50,), (25,))
TREATY = Family("constant treaty", ("nlp",))
CHOICES = Family("listed treaties", ("march",), library=None)
RENEWAL = Family("renewal", ("nlp", "march"), (25, 50), (25,))
INVESTMENT = Family("investment", ("nlp", "march"), (50, 100), (50,))
_OTHER_PROBLEMS = {
    each.name: each
    for each in (
        Family("dividends", ("lp", "policy-iteration"), (50, 100), (100,)),
        Family("risk-bearing", (), (100, 400, 1600), (100, 400), ("conic", "quadratic"), _CVXPY),
        Family("prevention", kinds=("nonlinear", "conic")),
        Family("premium", kinds=("nonlinear", "conic")),
    )
}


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
    methods: Annotated[list[Annotated[str, one_of(*_KINDS_OF_METHOD)]], _List]
    solvers: Annotated[list[Annotated[str, BeforeValidator(_solver)]], _List]
    cells: Annotated[list[Annotated[Count, Field(ge=8)]], _List]
    starts: Annotated[list[Annotated[str, one_of("warm", "cold")]], _List]


@dataclass(frozen=True)
class Entry:
    """What one run is made with. None leaves the choice to the product."""

    method: str | None = None
    solver: str | None = None
    cells: int | None = None
    start: str = "warm"
    ipopt_source: str | None = None

    def settings(self) -> dict[str, Any]:
        """The `[solve]` keys."""
        return {"method": self.method, "solver": self.solver, "cells": self.cells, "start": self.start}


def family_of(problem: Any) -> Family:
    if problem.name != "ruin":
        return _OTHER_PROBLEMS[problem.name]
    axes = problem.book.axes.values()
    if not axes:
        return GRIDLESS if problem.period or problem.diffuses else FIXED
    if problem.all_constant:
        return CHOICES if all(axis.discrete for axis in axes) else TREATY
    if problem.period or problem.diffuses:
        return RENEWAL if problem.period else INVESTMENT
    return LINKED if _is_linked(problem) else POLICY


def _is_linked(problem: Any) -> bool:
    return problem.name == "ruin" and any(each.kind in _LINKING for each in problem.constraints)


def grids(problem: Any, choices: Choices) -> list[int]:
    """The numbers of cells to run. There are none for a problem that has no `solve.cells`."""
    family = family_of(problem)
    usual = family.quick_cells if choices.quick else family.cells
    return list(choices.cells or usual) if usual else []


def entries(problem: Any, choices: Choices) -> Iterator[Entry]:
    """The runs of one problem. Coarser grids come first, so that they can rule out finer ones."""
    family = family_of(problem)
    cells: list[Any] = grids(problem, choices) or [None]
    for method in _methods(problem, choices):
        kinds = _KINDS_OF_METHOD[method] if method else family.kinds
        solvers: list[Any] = _solvers(kinds, choices) if kinds else [None]
        if method == "lp" and family is POLICY and choices.quick and not choices.solvers:
            solvers = [name for name in solvers if name != "clarabel"]
        has_a_start = method is not None and "nonlinear" in kinds
        starts = (choices.starts or ["warm", "cold"]) if has_a_start else ["warm"]
        for solver in solvers:
            sources: list[Any] = (solver == "ipopt" and list(ipopt_sources())) or [None]
            for source, count, start in product(sources, cells, starts):
                yield Entry(method, solver, count, start, source)


def _methods(problem: Any, choices: Choices) -> list[Any]:
    """Those that are known to fit. One that the user names is tried, so that its row says why it does not."""
    usual = family_of(problem).methods
    if not usual:
        return [None]
    if choices.methods:
        known = _RUIN_METHODS if problem.name == "ruin" else usual
        return [method for method in choices.methods if method in known]
    if _is_linked(problem) and family_of(problem) is not CHOICES:
        return [method for method in usual if method.startswith("nlp")]
    return list(usual)


def _solvers(kinds: tuple[Kind, ...], choices: Choices) -> list[str]:
    if choices.solvers:
        return [name for name in choices.solvers if name in fitting(kinds)]
    left_out = _SHIPPED_SOLVERS - _QUICK_SOLVERS if choices.quick else set()
    return [name for name in fitting(kinds) if name not in left_out and SOLVERS[name].version()]


def library(solver: str | None) -> str | None:
    """The modelling library through which this solver gets its program."""
    if solver is None:
        return None
    return _PYOMO if "nonlinear" in SOLVERS[solver].kinds else _CVXPY
