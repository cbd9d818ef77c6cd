"""The program rewritten so that a solver sees numbers near 1, whatever the unit of money.

Users write rows in their own units. Solvers need more than scaled rows: CVXPY gives each nonlinear atom a
variable of its own, and a square of 1e20 beside a cone's constant 1 loses every digit. So each atom is
rewritten too, by its homogeneity. Sizes come from a reference contract, which is a guess or the last answer.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.constraints import SOC, Equality, NonNeg, Zero
from scipy import sparse

from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing.grid import typical_claim

if TYPE_CHECKING:
    from ruinopt.models.risk_bearing.program import RiskBearingProgram

# By class name, which has outlasted the classes' places in CVXPY.
_ELEMENTWISE = {"maximum", "minimum", "abs"}
_REDUCING = {"max", "min", "norm1", "norm_inf", "Pnorm", "sum_largest", "dotsort"}


@dataclass
class Row:
    """A user's row as `excess <= 0` or `== 0`. `body` is `excess / scale` on the solver's variables."""

    source: Any
    excess: Any
    equality: bool
    body: Any
    scale: Array
    unit: float  # what counts as a sizeable change of the limit
    gradient: Any  # of `excess` by the indemnity, where it is affine in that alone


def first_guess(program: "RiskBearingProgram") -> Array:
    """A contract of roughly the answer's size."""
    problem, amount = program.problem, typical_claim(program.problem.claims)
    if problem.objective == "utility" and problem.variance_weight:
        amount = min(amount, problem.loading / problem.variance_weight)
    return np.minimum(program.loss, amount)


class Scaled:
    """The solver's variable is √probability · indemnity / size, where size² is the reference's E I²."""

    def __init__(self, program: "RiskBearingProgram", reference: Array, stretch: float = 1.0) -> None:
        self.program, self.reference = program, reference
        root = np.sqrt(program.probability)
        self.size = float(np.linalg.norm(root * reference)) / stretch
        self.factor = self.size / root
        self.variable = cp.Variable(len(root), name="weighted", bounds=[0 * root, program.loss / self.factor])
        self.ties: list[Any] = []  # rows that define variables of our own
        self._swaps = {
            id(program.indemnity): cp.multiply(self.factor, self.variable),
            id(program.second_moment): self.size**2 * cp.sum_squares(self.variable),
        }
        named = {name: [_relation(row) for row in rows] for name, rows in program.rows().items()}
        parts = [program.objective, *(row for rows in named.values() for row in rows)]
        self.others = {
            each: 0.0 for part in parts for each in part.variables() if each is not program.indemnity
        }
        self._size_others([part.expr for part in parts])
        self.rows = {name: [self._row(row) for row in rows] for name, rows in named.items()}

    def relations(self, relaxed: Mapping[str, Any] | None = None) -> dict[str, list[Any]]:
        """Fresh solver's rows by name, some relaxed by an amount in the user's units."""
        relaxed = relaxed or {}
        return {
            name: [
                row.body == 0 if row.equality else row.body <= relaxed.get(name, 0) / row.scale
                for row in rows
            ]
            for name, rows in self.rows.items()
        }

    def cost(self, expression: Any) -> tuple[Any, float]:
        """An objective on the solver's variables, near 1 in size, and what it was divided by."""
        values = [float(value) for value in self._probe(expression, (0.5, 1, 2)) if np.isfinite(value)]
        scale = float(np.ptp(values or [0])) / 2 or 1.0
        return self.rewrite(expression) / scale, scale

    def problem(self, objective: Any, relations: Mapping[str, list[Any]]) -> Any:
        rows = [row for rows in relations.values() for row in rows]
        # The variable must appear even where nothing depends on it.
        return cp.Problem(objective, [*rows, *self.ties, cp.sum(self.variable[:1]) >= -1])

    def load(self) -> Array:
        """The solver's indemnity, within its bounds. The user's variables get their values too."""
        indemnity = np.clip(self.factor * self.variable.value, 0, self.program.loss)
        for variable in self.others:
            value = self._swaps[id(variable)].value
            variable.save_value(np.zeros(variable.shape) if value is None else np.asarray(value))
        self.program.hold(indemnity)
        return indemnity

    def rewrite(self, node: Any) -> Any:
        """The same expression, with the same value, on the solver's variables."""
        if id(node) not in self._swaps:
            if not node.variables():
                return node
            self._swaps[id(node)] = self._rewritten(node)
            self._swaps[-id(node)] = node  # held, so that its id is not given to another
        return self._swaps[id(node)]

    def _rewritten(self, node: Any) -> Any:
        args, kinds = [self.rewrite(arg) for arg in node.args], {kind.__name__ for kind in type(node).__mro__}
        if isinstance(node, Promote) and node.is_affine() and any(each.size > 1 for each in node.variables()):
            # A mean subtracted at every loss would fill the matrix. A variable of its own keeps it sparse.
            own, scale = cp.Variable(args[0].shape), _typical(self._magnitude(node.args[0]))
            self.ties.append(own == args[0] / scale)
            return node.copy([scale * own])
        if kinds & (_ELEMENTWISE | {"Power", "power", "log"}):
            each = self._largest(node.args, node.shape)
            inner = node.copy([cp.multiply(1 / each, arg) for arg in args])
            if "log" in kinds:
                return inner + np.log(each)
            return cp.multiply(each if kinds & _ELEMENTWISE else each ** float(node.p.value), inner)
        if kinds & (_REDUCING | {"QuadForm", "quad_over_lin"}):
            magnitude = self._magnitude(node.args[0])
            scale = _typical(magnitude) if kinds & _REDUCING else float(np.linalg.norm(magnitude)) or 1.0
            if "quad_over_lin" in kinds:
                under = _typical(self._magnitude(node.args[1]))
                return scale**2 / under * node.copy([args[0] / scale, args[1] / under])
            return scale ** (2 if "QuadForm" in kinds else 1) * node.copy([args[0] / scale, *args[1:]])
        return node.copy(args)

    def _row(self, source: Any) -> Row:
        excess = source.expr
        full, half = self._probe(excess, (1, 0.5))
        scale, gradient = self._largest(source.args, excess.shape), None
        if excess.is_affine() and excess.variables():
            gradients = {variable: _matrix(slopes) for variable, slopes in excess.grad.items()}
            norms = np.zeros(excess.size)
            for variable, slopes in gradients.items():
                sizes = self.others.get(variable, self.factor) * np.ones(variable.size)
                norms += slopes.power(2).T @ sizes**2
            scale = np.where(norms > 0, np.sqrt(norms), 1).reshape(excess.shape, order="F")
            if len(gradients) == 1:
                gradient = gradients.get(self.program.indemnity)
            if (
                gradient is not None and excess.size == 1
            ):  # under a very heavy tail, means are far below `size`
                scale = np.minimum(scale, 10 * (abs(gradient).T @ self.program.loss).item() or scale)
            scale = np.maximum(
                scale, -full / 100
            )  # a huge limit, written to mean none, must not swamp the rest
        limits = [arg.value for arg in source.args if arg.is_constant()]
        units = [_typical(np.abs(amount), 0) for amount in (2 * (full - half), *limits)]
        unit = min((unit for unit in units if unit), default=_typical(scale))
        body = cp.multiply(1 / scale, self.rewrite(excess))
        return Row(source, excess, isinstance(source, Equality), body, scale, unit, gradient)

    def _size_others(self, expressions: list[Any]) -> None:
        """Give each further variable the size of what it is added to."""
        sums = [
            node
            for expression in expressions
            for node in _nodes(expression)
            if isinstance(node, AddExpression)
        ]
        for variable in self.others:
            plain = {
                key: True
                for key, value in variable.attributes.items()
                if value is not None and value is not False
            }
            for node in sums if plain.keys() <= {"nonneg", "nonpos"} else ():
                terms = [arg for arg in node.args if any(each is variable for each in arg.variables())]
                if terms and all(term.is_affine() for term in terms):
                    beside = _typical(self._magnitude(node), 0)
                    slope = max(abs(_matrix(term.grad[variable])).max() for term in terms)
                    if beside and slope:
                        self.others[variable] = beside / slope
                        own = cp.Variable(variable.shape, name=variable.name(), **plain)
                        self._swaps[id(variable)] = self.others[variable] * own
                        break
            else:
                self.others[variable], self._swaps[id(variable)] = 1.0, variable

    def _probe(self, node: Any, shares: tuple[float, ...]) -> list[Array]:
        """The values at some multiples of the reference contract, and of the other variables' sizes."""
        values = []
        for share in shares:
            self.program.indemnity.save_value(share * self.reference)
            for variable, size in self.others.items():
                variable.save_value(
                    np.full(variable.shape, share * size / 3 * (-1 if variable.is_nonpos() else 1))
                )
            with np.errstate(all="ignore"):
                values.append(np.asarray(node.value, dtype=float))
        return values

    def _magnitude(self, node: Any) -> Array:
        return np.nan_to_num(np.abs(self._probe(node, (0.5, 1))), posinf=0).max(axis=0)

    def _largest(self, nodes: list[Any], shape: tuple[int, ...]) -> Array:
        """Entry by entry, and never below the typical entry."""
        magnitudes = np.max([np.broadcast_to(self._magnitude(node), shape) for node in nodes], axis=0)
        return np.maximum(magnitudes, _typical(magnitudes))


def for_export(program: "RiskBearingProgram") -> tuple[Any, float, float]:
    """The scaled program with its objective in the user's units, and the sizes of variable and objective."""
    values = {variable: variable.value for variable in program.model.variables()}
    known = program.indemnity.value
    reference = known if known is not None and known.any() else first_guess(program)
    objective = program.objective
    # A large objective is shared between the variables and their coefficients, so neither is out of range.
    magnitude = Scaled(program, reference).cost(objective.expr)[1]
    scaled = Scaled(program, reference, max(min(10 * magnitude**0.25, magnitude**0.5), 1))
    model = scaled.problem(type(objective)(scaled.rewrite(objective.expr)), scaled.relations())
    for variable, value in values.items():
        variable.save_value(value)
    return model, scaled.size, magnitude


def _relation(row: Any) -> Any:
    """A row as <= or ==, which is the form that can be relaxed and priced."""
    if isinstance(row, SOC):
        bound, vector = row.args
        return cp.norm(vector, 2, axis=row.axis if vector.ndim > 1 else None) <= bound
    if isinstance(row, NonNeg | Zero):
        return row.expr >= 0 if isinstance(row, NonNeg) else row.expr == 0
    return row


def _nodes(node: Any) -> Iterator[Any]:
    """The innermost first."""
    for arg in node.args:
        yield from _nodes(arg)
    yield node


def _matrix(slopes: Any) -> Any:
    return sparse.csc_array(slopes if sparse.issparse(slopes) else np.atleast_2d(slopes))


def _typical(magnitudes: Any, otherwise: float = 1.0) -> float:
    """The median of those that are more than rounding."""
    sizes = np.atleast_1d(magnitudes)
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    return float(np.median(sizes[sizes >= 1e-6 * np.quantile(sizes, 0.9)])) if len(sizes) else otherwise
