"""The ruin program with every row written out, for solvers that read files."""

from dataclasses import replace
from functools import reduce
from itertools import product
from math import comb
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression

from ruinopt.discretize.cells import rows
from ruinopt.discretize.curve import Step
from ruinopt.discretize.dynamics import Array, Axis
from ruinopt.discretize.grid import geometric
from ruinopt.discretize.march import NothingAdmitted
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.lp import LEAST_COEFFICIENT, solve_linear
from ruinopt.models.ruin.model import CELL_OUTPUTS, RuinModel, assign
from ruinopt.models.ruin.rows import minimises_ruin, refuse_links, sort_rows
from ruinopt.models.ruin.specification import Specification
from ruinopt.solvers.registry import choose

_MOST_TERMS = 2_000_000
_ODDS = "The objective is the odds of ruin from a surplus of 0, ψ(0)/(1 − ψ(0)), on this grid."
_NO_PROGRAM = "This contract has no net profit or no risk, so it has no program to export."


def algebraic(specification: Specification, program: RuinModel) -> tuple[Any, str]:
    """A Pyomo model or a CVXPY problem, and a sentence on its objective."""
    mesh, method = specification.mesh, specification.problem.method
    if mesh and mesh.march.certain_ruin:
        raise InputError(_NO_PROGRAM)
    if mesh and method == "march":
        raise InputError("march has no program to export. Choose lp, nlp or nlp-full.", "solve.method")
    if mesh and method != "lp":
        _refuse_what_no_file_holds(program)
        what = (
            f"ψ({specification.objective_surplus:g})"
            if _as_built(specification, program)
            else "the model's own"
        )
        return _written_out(program), f"The objective is {what}, with each row a cubic spline in the levels."
    sorted_rows = sort_rows(program)
    left_out = [*sorted_rows.links, *sorted_rows.caps, *([] if mesh else sorted_rows.in_cells)]
    refuse_links(
        program, replace(sorted_rows, links=left_out), "lp" if mesh else "the program of a fixed contract"
    )
    if mesh is None:
        return _fixed_contract(specification), _ODDS
    if sorted_rows.rules != list(mesh.march.rules):
        try:
            mesh = mesh.under(sorted_rows.rules, program.edges, specification.tolerance)
        except NothingAdmitted:
            raise InputError(
                "admit no level at some surplus, so there is no program.", "constraints"
            ) from None
    linear = solve_linear(replace(specification, mesh=mesh), choose("highs", ["linear"])[0], {})[1]
    return linear.maximising(linear.scale), _ODDS


def _refuse_what_no_file_holds(program: RuinModel) -> None:
    if listed := [name for name, axis in program.axes.items() if axis.discrete]:
        raise InputError(
            "takes `choices`, which a spline cannot hold. Choose lp, or give a range.", listed[0]
        )
    if (
        program.problem.objective == "capital"
        and program.has_its_first_objective()
        and sort_rows(program).links
    ):
        reason = 'capital takes a sequence of programs when rows link cells. Export "ruin" at that surplus.'
        raise InputError(reason, "objective")


def _as_built(specification: Specification, program: RuinModel) -> bool:
    return minimises_ruin(program) and str(program.objective.expr) == str(
        program.ruin_at(specification.objective_surplus)
    )


def _fixed_contract(specification: Specification) -> Any:
    import cvxpy as cp

    curve, generator = specification.baseline_curve, specification.book.at({})
    if isinstance(curve, Step) or generator.drift <= 0:
        raise InputError(_NO_PROGRAM)
    far = min(curve.capital(1e-7, digits=1), 1e8 * specification.book.scale)
    edges = geometric(curve.first / 1000, far, 1.02)
    found = rows(generator, edges, np.arange(len(edges) - 1)[:, None])
    # Each mass is measured against its own solution, because HiGHS drops small coefficients.
    scale = np.maximum(np.linalg.solve(found[:, 1:], -found[:, 0]), 1e-14)
    found = found * np.r_[1.0, scale] / (found[:, 1:].diagonal() * scale)[:, None]
    found *= np.abs(found) > LEAST_COEFFICIENT
    mass = cp.Variable(len(scale), name="mass", nonneg=True)
    return cp.Problem(cp.Maximize(scale @ mass), [found[:, 1:] @ mass <= -found[:, 0]])


def _written_out(program: RuinModel) -> Any:
    """A copy of the model in the full space, with the B-splines of the grey box as plain algebra."""
    equations, count = program.model.equations.get_external_model(), len(program.surplus)
    intervals = 24 if len(program.axes) == 1 else 8
    if (intervals + 1) ** len(program.axes) * count**2 / 2 > _MOST_TERMS:
        raise InputError(
            "gives too many terms to write out. Set fewer, or choose the method lp.", "solve.cells"
        )
    start = equations.masses_at(equations.menu.coordinates(program.levels()))
    model = _without_grey_box(program.model)
    scale = np.maximum(start, 1e-14)
    model.relative_mass = pyo.Var(model.cells, bounds=(0, None))
    assign(model.relative_mass.values(), start / scale)
    relative = list(model.relative_mass.values())
    model.shape = pyo.Expression(list(program.axes), model.cells, range(-3, intervals + 4))
    model.cell_equations = pyo.ConstraintList()
    lattice = np.array(
        list(product(*(np.linspace(0, length, intervals + 1) for length in equations.menu.lengths)))
    )
    ruin = (np.cumsum(start[::-1])[::-1] - np.r_[start[:-1] / 2, 0]) / (1 + start.sum())
    assign(model.ruin.values(), ruin)
    model.total = pyo.Var(initialize=1 + start.sum())
    model.cell_equations.add(model.total == 1 + _sum(scale, relative))
    for cell in range(count):
        weights = [_b_splines(model, name, axis, cell, intervals) for name, axis in program.axes.items()]
        knots = [reduce(lambda a, b: a * b, each) for each in product(*weights)]
        table = equations.rows_at(np.array([cell]), lattice[None])[0]
        for output, name in enumerate(CELL_OUTPUTS):
            mixed = sum(
                weight * value for weight, value in zip(knots, table[:, output].tolist(), strict=True)
            )
            model.component(name)[cell].set_value(pyo.value(mixed), skip_validation=True)
            model.cell_equations.add(model.component(name)[cell] == mixed)
        table = table[:, len(CELL_OUTPUTS) :] * np.r_[1.0, scale[: cell + 1]]
        table /= np.abs(table[:, -1]).max()
        sums = [float(row[0]) + _sum(row[1:], relative) for row in table]
        model.cell_equations.add(sum(weight * each for weight, each in zip(knots, sums, strict=True)) == 0)
        above = np.r_[np.zeros(cell), scale[cell] * (0.5 if cell < count - 1 else 1), scale[cell + 1 :]]
        model.cell_equations.add(model.ruin[cell] * model.total == _sum(above, relative))
    return model


def _without_grey_box(model: Any) -> Any:
    block = model.equations
    model.del_component(block)
    try:
        copy = model.clone()
    finally:
        model.equations = block
    for name in ("scaling_factor", "auxiliary_objective", "mass"):
        copy.del_component(name)
    return copy


def _b_splines(model: Any, name: str, axis: Axis, cell: int, intervals: int) -> list[Any]:
    """A cubic B-spline is a fourth difference of |s − k|³. Those outside the range are folded in."""
    position = (
        pyo.log((model.component(name)[cell] + axis.shift) / (axis.low + axis.shift))
        * intervals
        / axis.length
    )
    for knot in range(-3, intervals + 4):
        model.shape[name, cell, knot] = abs(position - knot) ** 3

    splines = [
        sum((-1) ** step * comb(4, step) / 12 * model.shape[name, cell, knot - 2 + step] for step in range(5))
        for knot in range(-1, intervals + 2)
    ]
    for outside, edge, inner in ((0, 1, 2), (-1, -2, -3)):
        splines[edge] = splines[edge] + 2 * splines[outside]
        splines[inner] = splines[inner] - splines[outside]
    return splines[1:-1]


def _sum(coefficients: Array, variables: list[Any]) -> Any:
    kept = np.flatnonzero(np.abs(coefficients) > 1e-14).tolist()
    return LinearExpression([float(coefficients[at]) * variables[at] for at in kept])
