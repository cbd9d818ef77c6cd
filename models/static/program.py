"""A Pyomo model of a few variables, which the user may edit before it is solved."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.pricing import named_rows
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.static.edits import AsBuilt, Edits
from ruinopt.models.static.search import Search
from ruinopt.solvers.base import Kind, Solver, SolverChoiceError, UnsupportedModel
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.registry import choose, fitting
from ruinopt.solvers.supported import refuse_unsupported


class StaticProgram(Program):
    """`model` is an ordinary Pyomo model. Until it is edited, a conic solver may take its CVXPY form."""

    def __init__(
        self,
        model: Any,
        decisions: Sequence[Any],
        constraints: Sequence[Constraint],
        known: tuple[type[Constraint], ...] = (),
    ) -> None:
        """`known` lists the kinds of constraint that the scan, closed forms and conic form allow for."""
        self.model = model
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self._as_built = AsBuilt(model, decisions)
        added = [(each, self._add(each.rows(self), each.label)) for each in constraints]
        self._as_built.note_rows([rows for each, rows in added if type(each) in known])

    @abstractmethod
    def _why_not_conic(self) -> str | None:
        """Why this problem has no conic form, if it has none."""

    @abstractmethod
    def _optimise(self, search: Search) -> Result:
        """Give the search its starts, and report the point that it accepts."""

    def add(self, rows: Any, name: str) -> None:
        """Add one Pyomo relation or several. They come back in the result under `name`."""
        self._add(rows, name)

    def _add(self, rows: Any, name: str) -> Any:
        if name in named_rows(self.model):
            raise InputError(f"{name!r} names two constraints. Rename one.", "name")
        listed = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, tuple) else [rows]
        if any(row is None or isinstance(row, bool | np.bool_) for row in listed):
            raise InputError("has a row with no variable of the model in it.", f"constraints.{name}")
        number = 1
        while self.model.component(f"constraint_{number}") is not None:
            number += 1
        self.model.add_component(f"constraint_{number}", component := pyo.ConstraintList(doc=name))
        for row in listed:
            component.add(row)
        return component

    @contextmanager
    def _reviewed(self) -> Iterator[Edits]:
        """Check the model and yield the user's edits. The work inside may set the model's parameters."""
        self._as_built.check_structure(self.model)
        try:
            refuse_unsupported(self.model)
        except UnsupportedModel as error:
            raise InputError(str(error)) from None
        edits = self._as_built.edits()
        try:
            yield edits
        finally:
            self._as_built.note_parameters()

    def _solve(self) -> Result:
        settings = self.problem.settings
        with self._reviewed() as edits:
            solver, warnings = self._choose_solver(edits)
            for suffix in self.model.component_objects(pyo.Suffix, active=True):
                if suffix.import_enabled():  # the duals of an earlier answer
                    suffix.clear()
            search = Search(self.problem, self.model, solver, edits, self._as_built.own_variables())
            result = self._optimise(search)
        result.method = "conic" if isinstance(solver, ConvexSolver) else "nlp"
        result.solver = search.facts
        if settings.cells is not None:
            warnings.append(f"solve.cells has no effect: a {self.problem.name} problem has no grid.")
        result.warnings = [*warnings, *result.warnings]
        return result

    def _choose_solver(self, edits: Edits) -> tuple[Solver, list[str]]:
        method, name = self.problem.settings.method, self.problem.settings.solver
        obstacle = "the Pyomo model has been extended" if edits else self._why_not_conic()
        method = method and method.strip().lower()
        if method == "conic" and obstacle:
            raise InputError(f"cannot be 'conic', because {obstacle}. Use 'nlp'.", "solve.method")
        kinds: list[Kind] = ["conic"] if method == "conic" else ["nonlinear"]
        if method is None and not obstacle:
            kinds.append("conic")
        try:
            return choose(name, kinds)
        except SolverChoiceError as error:
            if obstacle and (name or "").strip().lower() in fitting(["conic"]):
                raise SolverChoiceError(f"{error} There is no conic form, because {obstacle}.") from None
            raise
