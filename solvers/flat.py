"""A Pyomo model flattened to one vector function of its variables, with exact derivatives."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint
from scipy import sparse

from ruinopt.solvers.algebra import Algebra
from ruinopt.solvers.graph import Affine, Graph
from ruinopt.solvers.greybox import GreyBox
from ruinopt.solvers.linear_rows import read_rows
from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.reformulation import Row, convex_maxima, domain_rows, epigraph_rows
from ruinopt.solvers.supported import active_objective, refuse_unsupported
from ruinopt.solvers.triplets import Triplets, summed


class FlatModel:
    """A function from a point, of shape (size,), to the objective (entry 0) and then the rows.

    A point holds the model's `variables`, then an auxiliary variable for each maximum in a convex position.
    The rows are the model's `rows`, the bounds on grey-box outputs, two for each auxiliary variable, the
    domains of roots, and last the grey boxes' equations. With `pattern=True` a derivative is positive
    wherever it can ever be other than zero.
    """

    def __init__(self, model: Any) -> None:
        refuse_unsupported(model, any_grey_box=True)
        self.objective = active_objective(model)
        self.sense = float(self.objective.sense)
        graph = Graph()
        self.variables, self.columns = graph.variables, graph.columns
        blocks = model.component_data_objects(ExternalGreyBoxBlock, active=True)
        self.boxes = [GreyBox(block, graph.column) for block in blocks]
        self.rows = list(model.component_data_objects(Constraint, active=True))
        [goal] = graph.read([self.objective.expr])
        forms, limits = read_rows(graph, self.rows)
        rows = [*map(Row, forms, *limits_of(limits).tolist())]

        self.bounds = limits_of([(var.value,) * 2 if var.fixed else var.bounds for var in self.variables])
        self.is_output = np.zeros(len(self.variables), dtype=bool)
        for box in self.boxes:
            self.is_output[box.outputs] = True
        # An output is not the solver's variable, so a bound on one has to be a row.
        bounded = np.flatnonzero(self.is_output & np.isfinite(self.bounds).any(axis=0))
        rows += [Row(Affine({column: 1.0}), *self.bounds[:, column]) for column in bounded.tolist()]

        pushed = Row(goal, -np.inf, -np.inf) if self.sense > 0 else Row(goal, np.inf, np.inf)
        maxima = convex_maxima(graph.nodes, [pushed, *rows], self.bounds)
        self.size = len(self.variables) + len(maxima)
        self.auxiliary = np.arange(len(self.variables), self.size)
        auxiliary = dict(zip(maxima, self.auxiliary.tolist(), strict=True))
        domains = domain_rows(graph.nodes, self.bounds)
        self.has_roots = any(getattr(node.operation, "closed", False) for node in graph.nodes)
        self.bounds = np.c_[self.bounds, limits_of([(None, None)] * len(maxima))]
        self.is_output = np.r_[self.is_output, np.zeros(len(maxima), dtype=bool)]
        self._epigraphs = slice(1 + len(rows), 1 + len(rows) + 2 * len(maxima))
        rows += epigraph_rows(graph.nodes, auxiliary)
        rows += [row for row in domains if not self._became_bound(row)]

        self.algebra = Algebra([goal, *(row.form for row in rows)], graph.nodes, self.size, auxiliary)
        equations = sum(box.equations for box in self.boxes)
        self.row_lower, self.row_upper = limits_of([row[1:] for row in rows] + [(0.0, 0.0)] * equations)
        self.shape = (1 + len(self.row_lower), self.size)
        mentions = Triplets.of(self.algebra.jacobian(pattern=True))
        used = np.bincount(mentions.col, minlength=self.size) > 0
        for box in self.boxes:
            box.want(used)
        self.linear = np.r_[self._linear_entries(mentions)[1:], np.zeros(equations, dtype=bool)]
        self.point = self.start = _start(self.variables, self.bounds)
        self._cache: dict[str, Triplets] = {}

    def _became_bound(self, row: Row) -> bool:
        """Make a row of one variable a bound. Solvers keep within bounds, and only approach rows."""
        (column, coefficient), *others = row.form.terms.items()
        if others or column < 0 or self.is_output[column]:
            return False
        low, high = sorted((limit - row.form.constant) / coefficient for limit in row[1:])
        self.bounds[:, column] = max(self.bounds[0, column], low), min(self.bounds[1, column], high)
        return True

    def _linear_entries(self, mentions: Triplets) -> Any:
        """Those that use no node, no output, and no auxiliary variable whose own rows do."""
        indirect = self.is_output.copy()
        for _ in range(1 + self.algebra.depth * bool(len(self.auxiliary))):
            curved = self.algebra.curved | (mentions.times(indirect, len(self.algebra.curved)) > 0)
            indirect[self.auxiliary] = curved[self._epigraphs].reshape(-1, 2).any(axis=1)
        return ~curved

    def limits_beyond_bounds(self) -> tuple[Array, Array]:
        """The rows' limits, less those of linear inequalities that the variables' bounds imply."""
        terms, count = Triplets.of(self.algebra.linear_part), self.shape[0]
        ends = np.sort(terms.data * self.bounds[:, terms.col], axis=0)
        constants = np.r_[self.algebra.constants, np.zeros(count - len(self.algebra.constants))]
        least, most = ((constants + summed(terms.row, end, count))[1:] for end in ends)
        plain = self.linear & (self.row_lower < self.row_upper)
        return (
            np.where(plain & (least >= self.row_lower), -np.inf, self.row_lower),
            np.where(plain & (most <= self.row_upper), np.inf, self.row_upper),
        )

    def values(self, point: Array, *, tighten: bool = False) -> Array:
        """Also makes `point`, with its outputs filled in, the place where derivatives are taken.

        With `tighten`, each auxiliary variable is set to its maximum, so the rows are as the user wrote them.
        """
        self.point, self._cache = point.copy(), {}
        for box in self.boxes:
            box.evaluate(self.point)
        values = self.algebra.values(self.point, tighten=tighten)
        return np.concatenate([values, *(box.residuals() for box in self.boxes)])

    def magnitudes(self) -> Array:
        """Σ |∂F/∂x| · |x|: the size of the terms of each entry, against which a violation is judged."""
        partials, sizes = self._partials(), np.abs(self.point)
        partials = partials._replace(data=np.abs(partials.data))
        if len(self.auxiliary):
            sizes[self.auxiliary] = 0
            of_arguments = partials.times(sizes, self.shape[0])[self._epigraphs].reshape(-1, 2).max(axis=1)
            sizes[self.auxiliary] = np.maximum(of_arguments, np.abs(self.point[self.auxiliary]))
        return partials.times(sizes, self.shape[0])

    def auxiliary_scales(self, scales: Array) -> Array:
        """How far each maximum moves when a variable moves by its entry of `scales`, or else its size."""
        derivatives = abs(self.jacobian().matrix(self.shape)[self._epigraphs])
        scales = np.where(self.bounds[0] < self.bounds[1], scales, 0.0)
        scales[self.auxiliary] = 0
        for _ in range(self.algebra.depth):
            moves = (derivatives @ sparse.diags_array(scales)).max(axis=1).toarray().reshape(-1, 2)
            scales[self.auxiliary] = np.nan_to_num(moves.max(axis=1), posinf=0)
        found = np.fmax(scales, np.abs(self.point))[self.auxiliary]
        return np.where(found > 0, found, 1.0)

    def jacobian(self, pattern: bool = False) -> Triplets:
        """In the variables that are not outputs, of shape (1 + rows, size)."""
        return self.through_outputs(self._partials(pattern))

    def hessian(self, weights: Array, pattern: bool = False) -> Triplets:
        """For one weight on each entry. Of two places that mirror each other, only one is listed."""
        count, terms = len(self.algebra.constants), []
        if self.algebra.depth:
            own = Triplets.of(self.algebra.hessian(weights[:count], pattern))
            own = self.through_outputs(self.through_outputs(own).transposed())
            terms.append(own.where(own.row >= own.col))
        of_algebra = np.r_[weights[:count], 0 * weights[count:]]
        on_outputs = self._partials(pattern).transposed().times(of_algebra, self.size)
        for box in self.boxes:
            terms += box.hessians(on_outputs, weights[count : count + box.equations])
            count += box.equations
        return Triplets.total(terms)

    def through_outputs(self, partials: Triplets) -> Triplets:
        """The chain rule: derivatives in the outputs become derivatives in the grey boxes' inputs."""
        indirect = self.is_output[partials.col]
        if not indirect.any():
            return partials
        if "chain" not in self._cache:
            self._cache["chain"] = Triplets.total(
                [box.output_jacobian() for box in self.boxes if len(box.outputs)]
            )
        passed_on = partials.where(indirect).product(self._cache["chain"], self.size)
        return Triplets.total([partials.where(~indirect), passed_on])

    def _partials(self, pattern: bool = False) -> Triplets:
        """The derivatives of the entries, with the outputs taken as independent variables."""
        if pattern or "partials" not in self._cache:
            terms, count = [Triplets.of(self.algebra.jacobian(pattern))], len(self.algebra.constants)
            for box in self.boxes:
                terms += [box.equation_jacobian(count)] if box.equations else []
                count += box.equations
            partials = Triplets.total(terms)
            return partials if pattern else self._cache.setdefault("partials", partials)
        return self._cache["partials"]


def limits_of(pairs: list[Any]) -> Array:
    """Pyomo's pairs of bounds as an array of shape (2, count), with infinities for None."""
    filled = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
    return np.array(filled, dtype=float).reshape(-1, 2).T


def _start(variables: list[Any], bounds: Array) -> Array:
    """The variables' values. One that has none starts well inside its bounds, as near to 1 as that allows.

    At 0, products and squares have no derivative to follow, and logarithms and quotients have no value.
    """
    values = np.full(bounds.shape[1], np.nan)
    values[: len(variables)] = np.array([var.value for var in variables], dtype=float)
    with np.errstate(invalid="ignore"):
        margin = np.minimum((bounds[1] - bounds[0]) / 2, 1.0)
    return np.where(np.isfinite(values), values, np.clip(1.0, bounds[0] + margin, bounds[1] - margin))
