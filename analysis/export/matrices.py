"""A CVXPY problem as matrices, and from there to HiGHS's writers or to Pyomo's."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array

_DROPPED = 1e-9  # HiGHS reads a coefficient this small as zero
_LARGEST = 1e6  # a row is scaled up no further than to this coefficient


@dataclass
class Cone:
    """`offset + matrix @ x` lies in a cone."""

    kind: str  # "second_order", "exponential" or "power"
    matrix: Any
    offset: Array
    exponent: float = 0.0


@dataclass
class Matrices:
    """½ x·hessian·x + cost·x + constant, with `rows @ x <= limits`. The first rows are equalities."""

    maximise: bool
    hessian: Any
    cost: Array
    constant: float
    rows: Any
    limits: Array
    equalities: int
    lower: Array
    upper: Array
    cones: list[Cone]
    names: list[str]

    @classmethod
    def of(cls, problem: Any) -> Self:
        if problem.is_mixed_integer():
            raise InputError("A program with whole-number variables cannot be exported.")
        # Clarabel's standard form takes every convex program.
        data, _, inverse = problem.get_problem_data(cp.CLARABEL)
        dims, matrix, right = data["dims"], sparse.csr_array(data["A"]), data["b"]
        if dims.psd or getattr(dims, "pnd", None):
            raise InputError("No format can hold this program, which has a matrix or general power cone.")
        matrix.eliminate_zeros()
        count, start = matrix.shape[1], dims.zero + dims.nonneg
        shapes = [("second_order", size, 0.0) for size in dims.soc] + [("exponential", 3, 0.0)] * dims.exp
        cones = []
        for kind, size, exponent in shapes + [("power", 3, exponent) for exponent in dims.p3d]:
            cones.append(Cone(kind, -matrix[start : start + size], right[start : start + size], exponent))
            start += size

        # CVXPY states bounds as rows. Solvers do better with bounds.
        linear = np.arange(dims.zero + dims.nonneg)
        single = (linear >= dims.zero) & (np.diff(matrix.indptr)[linear] == 1)
        first = matrix.indptr[linear[single]]
        column, slope = matrix.indices[first], matrix.data[first]
        bound = right[linear[single]] / slope
        lower, upper = np.full(count, -math.inf), np.full(count, math.inf)
        np.maximum.at(lower, column[slope < 0], bound[slope < 0] + 0.0)
        np.minimum.at(upper, column[slope > 0], bound[slope > 0])
        lower = np.where(np.isclose(lower, upper, rtol=1e-12, atol=0), upper, lower)

        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        return cls(
            maximise=sign < 0,
            hessian=sign * sparse.csc_array(data.get("P", (count, count))),
            cost=sign * data["c"],
            constant=sign * float(inverse[-1]["offset"]),
            rows=matrix[linear[~single]],
            limits=right[linear[~single]],
            equalities=dims.zero,
            lower=lower,
            upper=upper,
            cones=cones,
            names=_names(data["param_prob"], count),
        )

    def write(self, path: Path) -> None:
        """Write an LP or MPS file, by the extension."""
        import highspy

        scale = _row_scales(self.rows)
        rows, limits = sparse.csc_array(sparse.diags_array(scale) @ self.rows), scale * self.limits
        model = highspy.HighsModel()
        lp = model.lp_
        lp.num_row_, lp.num_col_ = rows.shape
        lp.sense_ = highspy.ObjSense.kMaximize if self.maximise else highspy.ObjSense.kMinimize
        lp.col_cost_, lp.offset_ = self.cost, self.constant
        lp.col_lower_, lp.col_upper_ = self.lower, self.upper
        lp.row_lower_ = np.where(np.arange(len(limits)) < self.equalities, limits, -math.inf)
        lp.row_upper_ = limits
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = rows.indptr, rows.indices, rows.data
        lp.col_names_, lp.row_names_ = self.names, [f"row_{place}" for place in range(len(limits))]
        if self.hessian.count_nonzero():
            half = sparse.csc_array(sparse.tril(self.hessian))
            hessian = model.hessian_
            hessian.dim_ = lp.num_col_
            hessian.start_, hessian.index_, hessian.value_ = half.indptr, half.indices, half.data
        highs = highspy.Highs()
        unlimited = dict.fromkeys(("large_matrix_value", "infinite_cost", "infinite_bound"), 1e300)
        for option, value in {"output_flag": False, "small_matrix_value": 1e-12, **unlimited}.items():
            highs.setOptionValue(option, value)
        if highspy.HighsStatus.kError in (highs.passModel(model), highs.writeModel(str(path))):
            raise InputError(f"HiGHS could not write this program as {path.suffix}. Write an .nl file.")

    def to_pyomo(self) -> Any:
        """The same program as a Pyomo model, with each cone as nonlinear rows."""
        import pyomo.environ as pyo
        from pyomo.core.expr import LinearExpression

        model = pyo.ConcreteModel()
        model.x = pyo.Var(
            range(len(self.cost)), bounds=lambda _, j: (float(self.lower[j]), float(self.upper[j]))
        )
        x = list(model.x.values())

        def line(matrix: Any, row: int, constant: float = 0.0) -> Any:
            part = slice(*matrix.indptr[row : row + 2])
            slopes, variables = matrix.data[part].tolist(), [x[j] for j in matrix.indices[part]]
            return LinearExpression(constant=float(constant), linear_coefs=slopes, linear_vars=variables)

        square = sparse.coo_array(self.hessian)
        model.objective = pyo.Objective(
            expr=line(sparse.csr_array(self.cost[None]), 0, self.constant)
            + sum(
                float(value) / 2 * x[i] * x[j]
                for i, j, value in zip(*square.coords, square.data, strict=True)
            ),
            sense=pyo.maximize if self.maximise else pyo.minimize,
        )
        model.rows, model.sides = pyo.ConstraintList(), pyo.VarList(initialize=1.0)
        for row, limit in enumerate(self.limits.tolist()):
            body = line(self.rows, row)
            model.rows.add(body == limit if row < self.equalities else body <= limit)
        for cone in self.cones:
            # A variable for each coordinate gives the form in which solvers recognise a cone.
            sides = [model.sides.add() for _ in cone.offset]
            for row, side in enumerate(sides):
                model.rows.add(side == line(cone.matrix, row, cone.offset[row]))
            if cone.kind == "second_order":
                sides[0].setlb(0)
                model.rows.add(sum(side**2 for side in sides[1:]) <= sides[0] ** 2)
            elif cone.kind == "exponential":
                sides[1].setlb(0)
                model.rows.add(sides[1] * pyo.exp(sides[0] / sides[1]) <= sides[2])
            else:
                sides[0].setlb(0)
                sides[1].setlb(0)
                for sign in (1, -1):
                    model.rows.add(
                        sign * sides[2] <= sides[0] ** cone.exponent * sides[1] ** (1 - cone.exponent)
                    )
        return model


def _row_scales(rows: Any) -> Array:
    """For each row, the power of two that lifts its small coefficients clear of being dropped."""
    sizes, filled = np.abs(rows.data), np.diff(rows.indptr) > 0
    scale = np.ones(rows.shape[0])
    if filled.any():
        starts = rows.indptr[:-1][filled]
        needed = 4 * _DROPPED / np.minimum.reduceat(sizes, starts)
        allowed = _LARGEST / np.maximum.reduceat(sizes, starts)
        scale[filled] = 2 ** np.floor(np.log2(np.maximum(np.minimum(needed, allowed), 1)))
    return scale


def _names(program: Any, count: int) -> list[str]:
    """Each column under its variable's name, in letters that every reader takes."""
    names = [""] * count
    for variable in program.variables:
        start = program.var_id_to_col[variable.id]
        # In an LP file a name that begins like a number (1, e5, inf, nan) would be read as one.
        plain = re.fullmatch(
            r"(?!var\d|e[\d_]|e$|inf|nan)[a-z]\w*", variable.name(), re.ASCII | re.IGNORECASE
        )
        names[start : start + variable.size] = [
            f"{variable.name() if plain else 'x'}_{start + place}" for place in range(variable.size)
        ]
    return names
