"""The program rewritten so that a solver sees numbers near 1, whatever the unit of money.

Users write rows in their own units. Solvers need more than scaled rows: CVXPY gives each nonlinear atom a
variable of its own, and a square of 1e20 beside a cone's constant 1 loses every digit. So each atom is
rewritten too, by its homogeneity. Sizes come from a reference contract, which is a guess or the last answer.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap

from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing import supported
from ruinopt.models.risk_bearing.expressions import atom, jacobians, nodes, value
from ruinopt.models.risk_bearing.formulation import Formulation, Relation, domain
from ruinopt.models.risk_bearing.grid import typical_claim

# f(s·x) = s·f(x) for s > 0: entry by entry in all arguments, or for one s in the first argument.
_HOMOGENEOUS_BY_ENTRY = {"maximum", "minimum", "abs"}
_HOMOGENEOUS = {"max", "min", "cummax", "norm1", "norm_inf", "Pnorm", "sum_largest", "dotsort"}

_LARGEST_LIMIT = 100  # in a scaled row: a huge limit, written to mean none, must not swamp the other rows
_GOLDEN = (math.sqrt(5) - 1) / 2  # the fractional parts of its multiples never repeat
_NEGLIGIBLE = 1e-6  # an entry this small beside the large ones is rounding, and says nothing of size


@dataclass
class Row:
    """A relation on the solver's variables: `body` is `relation.excess / scale`, of the same shape."""

    relation: Relation
    body: Any
    scale: Array
    unit: float  # what counts as a sizeable change of the limit
    gradient: Any  # (n, excess.size): of the excess by the indemnity, where it is affine in that alone


def first_guess(form: Formulation) -> Array:
    """A contract of roughly the answer's size."""
    keys, amount = form.keys, typical_claim(form.keys.claims)
    if keys.objective == "utility" and keys.variance_weight:
        amount = min(amount, keys.loading / keys.variance_weight)
    return np.minimum(form.quantities.loss, amount)


class Scaled:
    """The solver's variable is √probability · indemnity / size, where size² is the reference's E I².

    `stretch` divides that size, for export. `sizes` holds the unit of each further variable. Building this
    overwrites the variables' values.
    """

    def __init__(self, form: Formulation, reference: Array, stretch: float = 1.0) -> None:
        self.form, self.quantities, self.reference = form, form.quantities, reference
        indemnity, root = self.quantities.indemnity, np.sqrt(self.quantities.probability)
        self.size = float(np.linalg.norm(root * reference)) / stretch
        self.factor = self.size / root
        self.variable = cp.Variable(
            len(root), name="weighted", bounds=[0 * root, self.quantities.loss / self.factor]
        )
        self.ties: list[Any] = []  # rows that define variables of our own
        paid = cp.multiply(self.factor, self.variable)
        self._swaps = {
            id(indemnity): nonneg_wrap(paid) if indemnity.is_nonneg() else paid,
            id(self.quantities.second_moment): self.size**2 * cp.sum_squares(self.variable),
        }
        self.sizes = dict.fromkeys(form.others, 0.0)
        self._scaled_others: dict[Any, Any] = {}
        expressions = [form.cost, *(relation.excess for relation in form.relations())]
        self._size_others(expressions)
        self.rows = {name: [self._row(each) for each in relations] for name, relations in form.rows.items()}
        # The solver is not given these, but its point is held to them: 1/x has a value at x < 0 too.
        self.domain = [self._row(row) for each in expressions if form.extended for row in domain(each)]

    def constraints(self, relaxed: Mapping[str, float] | None = None) -> dict[str, list[Any]]:
        """Fresh solver's rows by name, some inequalities relaxed by an amount in the user's units."""
        relaxed = relaxed or {}
        return {
            name: [
                row.body == 0 if row.relation.equality else row.body <= relaxed.get(name, 0) / row.scale
                for row in rows
            ]
            for name, rows in self.rows.items()
        }

    def cost(self, expression: Any) -> tuple[Any, float]:
        """An objective on the solver's variables, near 1 in size, and what it was divided by."""
        values = [float(each) for each in self._probe(expression, (0.5, 1, 2)) if np.isfinite(each)]
        scale = float(np.ptp(values or [0])) / 2 or 1.0
        return self.rewrite(expression) / scale, scale

    def problem(self, objective: Any, constraints: Mapping[str, list[Any]]) -> Any:
        rows = [row for rows in constraints.values() for row in rows]
        # The variable must appear even where nothing depends on it.
        return cp.Problem(objective, [*rows, *self.ties, cp.sum(self.variable[:1]) >= -1])

    def load(self) -> Array | None:
        """The solver's indemnity, if it gave numbers. All variables get values, within their own bounds."""
        found = [each.value for each in (self.variable, *self._scaled_others.values())]
        if found[0] is None or not all(each is None or np.isfinite(each).all() for each in found):
            return None
        indemnity = np.clip(self.factor * found[0], 0, self.quantities.loss)
        for variable, own in self._scaled_others.items():
            own.save_value(np.zeros(own.shape) if own.value is None else own.project(np.asarray(own.value)))
            variable.save_value(self.sizes[variable] * own.value)
        self.quantities.hold(indemnity)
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
        """One atom on its rewritten arguments, each divided by its size where an identity allows it."""
        args, kind = [self.rewrite(arg) for arg in node.args], atom(node)
        if kind == "Promote" and node.is_affine() and any(each.size > 1 for each in node.variables()):
            # A mean subtracted at every loss would fill the matrix. A variable of its own keeps it sparse.
            own = cp.Variable(args[0].shape, nonneg=node.is_nonneg(), nonpos=node.is_nonpos())
            scale = _typical(self._magnitude(node.args[0]))
            self.ties.append(own == args[0] / scale)
            return node.copy([scale * own])
        if kind in ("log", "log1p"):  # log x = log(x/s) + log s
            shift = int(kind == "log1p")
            each = self._largest([node.args[0] + shift], node.shape)
            return cp.log(cp.multiply(1 / each, args[0] + shift)) + np.log(each)
        if kind in _HOMOGENEOUS_BY_ENTRY or kind == "Power":
            each = self._largest(node.args, node.shape)
            inner = node.copy([cp.multiply(1 / each, arg) for arg in args])
            return cp.multiply(each ** float(node.p.value) if kind == "Power" else each, inner)
        if kind == "GeoMean" and not node.shape:  # g(x) = g(s)·g(x/s), as its entries may differ in unit
            each = self._magnitude(node.args[0])
            each = np.where(each > 0, each, _typical(each))
            return float(node.numeric([each])) * node.copy([cp.multiply(1 / each, args[0])])
        if kind in _HOMOGENEOUS:
            scale = _typical(self._magnitude(node.args[0]))
            return scale * node.copy([args[0] / scale, *args[1:]])
        if kind in ("QuadForm", "quad_over_lin"):
            scale = float(np.linalg.norm(self._magnitude(node.args[0]))) or 1.0
            under = 1.0 if kind == "QuadForm" else _typical(self._magnitude(node.args[1]))
            second = args[1] if kind == "QuadForm" else args[1] / under
            return scale**2 / under * node.copy([args[0] / scale, second])
        return node.copy(args)

    def _row(self, relation: Relation) -> Row:
        """An affine row is divided by the length of its gradient, and any other by the size of its sides."""
        excess, gradient = relation.excess, None
        full, half = self._probe(excess, (1, 0.5))
        if excess.is_affine() and excess.variables():
            slopes = jacobians(excess)
            norms = np.zeros(excess.size)
            for variable, matrix in slopes.items():
                sizes = self.sizes.get(variable, self.factor) * np.ones(variable.size)
                norms += matrix.power(2).T @ sizes**2
            scale = np.where(norms > 0, np.sqrt(norms), 1).reshape(excess.shape, order="F")
            if len(slopes) == 1:
                gradient = slopes.get(self.quantities.indemnity)
            if gradient is not None and excess.size == 1:
                # Under a very heavy tail, a mean is far below `size` even at full cover.
                scale = np.minimum(scale, 10 * (abs(gradient).T @ self.quantities.loss).item() or scale)
            scale = np.maximum(scale, -full / _LARGEST_LIMIT)
        else:
            scale = self._largest(list(relation.sides), excess.shape)
        limits = [value(side) for side in relation.sides if side.is_constant()]
        with np.errstate(invalid="ignore"):
            units = [_typical(np.abs(amount), 0) for amount in (2 * (full - half), *limits)]
        unit = min((unit for unit in units if unit), default=_typical(scale))
        return Row(relation, cp.multiply(1 / scale, self.rewrite(excess)), scale, unit, gradient)

    def _size_others(self, expressions: list[Any]) -> None:
        """Give each further variable the size of the first thing that it is added to, or else 1."""
        if not self.sizes:
            return
        sums = [node for each in expressions for node in nodes(each) if atom(node) == "AddExpression"]
        for variable in self.sizes:
            self.sizes[variable] = next(filter(None, (self._size_in(node, variable) for node in sums)), 1.0)
            own = cp.Variable(
                variable.shape, name=variable.name(), **dict.fromkeys(supported.attributes(variable), True)
            )
            self._scaled_others[variable], self._swaps[id(variable)] = own, self.sizes[variable] * own

    def _size_in(self, total: Any, variable: Any) -> float:
        """The value at which a variable matches the rest of a sum in which it is linear, or else 0."""
        terms = [arg for arg in total.args if any(each is variable for each in arg.variables())]
        if not terms or not all(term.is_affine() for term in terms):
            return 0.0
        beside = _typical(self._magnitude(total), 0)
        slope = max(abs(jacobians(term)[variable]).max() for term in terms)
        return float(beside / slope) if slope else 0.0

    def _probe(self, node: Any, shares: tuple[Any, ...]) -> list[Array]:
        """The values at some multiples of the reference contract, and of the other variables' sizes."""
        values = []
        for share in shares:
            self.quantities.indemnity.save_value(share * self.reference)
            for variable, size in self.sizes.items():
                # A third of its size, so that it does not cancel the term from which it took that size.
                level = np.mean(share) * size / 3 * (-1 if variable.is_nonpos() else 1)
                variable.save_value(np.full(variable.shape, level))
            values.append(value(node))
        return values

    def _magnitude(self, node: Any) -> Array:
        """The larger size at two contracts, one of them uneven so that two indemnities do not cancel."""
        uneven = 0.4 + 0.2 * (np.arange(len(self.reference)) * _GOLDEN % 1)
        return np.nan_to_num(np.abs(self._probe(node, (uneven, 1))), posinf=0).max(axis=0)

    def _largest(self, sides: list[Any], shape: tuple[int, ...]) -> Array:
        """The largest magnitude among the `sides`, entry by entry, and never below the typical entry."""
        magnitudes = np.max([np.broadcast_to(self._magnitude(side), shape) for side in sides], axis=0)
        return np.maximum(magnitudes, _typical(magnitudes))


def for_export(form: Formulation) -> tuple[Any, float, float]:
    """The scaled program with its objective in the user's units, and the sizes of variable and objective."""
    indemnity = form.quantities.indemnity
    held = {variable: variable.value for variable in (indemnity, *form.others)}
    reference = (
        indemnity.value if indemnity.value is not None and indemnity.value.any() else first_guess(form)
    )
    # A large objective is shared between the variables and their coefficients, so neither is out of range.
    magnitude = Scaled(form, reference).cost(form.cost)[1]
    scaled = Scaled(form, reference, max(min(10 * magnitude**0.25, magnitude**0.5), 1))
    cost = scaled.rewrite(form.cost)
    model = scaled.problem(cp.Minimize(cost) if form.sign > 0 else cp.Maximize(-cost), scaled.constraints())
    for variable, before in held.items():
        variable.save_value(before)
    return model, scaled.size, magnitude


def _typical(magnitudes: Any, otherwise: float = 1.0) -> float:
    """The median of the magnitudes that are finite and more than rounding error."""
    sizes = np.atleast_1d(magnitudes)
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    if len(sizes) < 2:
        return float(sizes[0]) if len(sizes) else otherwise
    return float(np.median(sizes[sizes >= _NEGLIGIBLE * np.quantile(sizes, 0.9)]))
