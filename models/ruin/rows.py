"""A model's rows, sorted by what they mention.

A row that mentions one cell's levels, ceded premium and profit links nothing. It only narrows that cell's
menu, so it is compiled to a NumPy function that the march can obey, and the answer is global.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_potentially_variable, value
from pyomo.repn import generate_standard_repn

from ruinopt.discretize.dynamics import Array, Generator, Levels
from ruinopt.discretize.policy import Policy
from ruinopt.models.contracts.book import Book
from ruinopt.models.errors import InputError
from ruinopt.models.pricing import named_rows
from ruinopt.models.ruin.model import CELL_OUTPUTS, RuinModel, bounds_of
from ruinopt.solvers.linear_rows import linear_row

# A number, the name of a variable of the cell, or an operation followed by its operands. Unlike a Pyomo
# expression, it can be compared. In the form of a rule, an integer stands for one of the rule's numbers.
Formula = float | int | str | tuple[Any, ...]
Inequality = tuple[float, Formula, float]

_SMALL_PART = 0.05  # of a formula's typical size: the unit of its slack where the limit is near zero
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms),
    "prod": np.multiply,
    "mon": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "max": lambda *terms: reduce(np.maximum, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("asinh", "acosh", "atanh")},
}


@dataclass(frozen=True)
class CellRule:
    """The inequalities of one cell, as a `Rule` of the march.

    Each entry of `form` is (sign, formula, limit), and says that sign·(formula − limit) ≥ 0.
    """

    book: Book
    form: tuple[tuple[int, Formula, Formula], ...]
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, book: Book, inequalities: Sequence[Inequality]) -> "CellRule":
        """From inequalities low ≤ formula ≤ high."""
        numbers: list[float] = []

        def form_of(formula: Formula) -> Formula:
            if isinstance(formula, tuple):
                return (formula[0], *map(form_of, formula[1:]))
            if isinstance(formula, str):
                return formula
            numbers.append(float(formula))
            return len(numbers) - 1

        form = tuple(
            (sign, form_of(formula), form_of(limit))
            for low, formula, high in inequalities
            for sign, limit in ((1, low), (-1, high))
            if sign * limit > -np.inf
        )
        return cls(book, form, tuple(numbers))

    def __hash__(self) -> int:
        return hash((self.form, self.numbers))

    def slacks(self, levels: Levels, generator: Generator | None = None, numbers: Any = None) -> Array:
        """Each over the larger of its limit and a small part of the formula's size at typical levels."""
        numbers, slacks = self.numbers if numbers is None else numbers, []
        here = _evaluator(self.book, levels, numbers, lambda: generator or self.book.tabulated_at(levels))
        typically = _evaluator(self.book, self.book.typical, numbers, lambda: self.book.at_typical)
        with np.errstate(all="ignore"):
            for sign, formula, limit in self.form:
                size = np.abs(typically(formula))
                size = np.where((size > 1e-100) & (size < np.inf), _SMALL_PART * size, 1.0)
                slack = sign * (here(formula) - here(limit)) / np.maximum(np.abs(here(limit)), size)
                slacks.append(np.atleast_1d(slack))
        table = slacks[0] if len(slacks) == 1 else np.concatenate(np.broadcast_arrays(*slacks), axis=-1)
        return np.where(table == table, table, -np.inf)


def _evaluator(
    book: Book, levels: Levels, numbers: Any, business: Callable[[], Generator]
) -> Callable[[Formula], Any]:
    """The value of a formula at these levels. Their `business` is worked out only if it is mentioned."""
    outputs: list[Generator] = []

    def evaluate(formula: Formula) -> Any:
        if isinstance(formula, tuple):
            return _OPERATIONS[formula[0]](*map(evaluate, formula[1:]))
        if not isinstance(formula, str):
            return numbers[formula]
        if formula in CELL_OUTPUTS:
            outputs[:] = outputs or [business()]
            return getattr(outputs[0], CELL_OUTPUTS[formula])
        return np.minimum(levels[formula], book.axes[formula].top)

    return evaluate


@dataclass(frozen=True)
class SortedRows:
    """Rules of one cell, caps on ψ, and links. A cell's rule, or None, takes in its levels' bounds."""

    rules: list[CellRule | None]
    in_cells: list[Any]  # the rows that the rules stand for
    caps: list[Any]  # on ψ: the best policy of the march obeys them if any policy does
    links: list[Any]


def sort_rows(program: RuinModel) -> SortedRows:
    owners = {
        id(var): (name, cell)
        for name in (*program.axes, *CELL_OUTPUTS)
        for cell, var in enumerate(program.variables[name])
    }
    by_cell, in_cells, caps, links = _narrowed_bounds(program), [], [], []
    for row in program.rows:
        linear = linear_row(row)
        places = [owners.get(id(var)) for var in linear.variables] if linear else []
        if len({place[1] for place in places if place}) > 1:  # the usual link, known without compiling it
            links.append(row)
            continue
        cells: set[int | None] = set()
        low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        formula = _compiled(body, owners, cells)
        if len(cells) == 1 and (cell := cells.pop()) is not None:
            in_cells.append(row)
            if (low, high) != (None, None):
                by_cell[cell].append(
                    (-np.inf if low is None else low, formula, np.inf if high is None else high)
                )
        elif (low is None and rises_with_ruin(program, body)) or (
            high is None and rises_with_ruin(program, -body)
        ):
            caps.append(row)
        else:
            links.append(row)
    shared = {each: CellRule.of(program.book, each) for each in set(map(tuple, by_cell)) if each}
    return SortedRows([shared.get(tuple(each)) for each in by_cell], in_cells, caps, links)


def binds(rules: list[CellRule | None], policy: Policy) -> bool:
    """Whether the policy comes near the limit of any cell's rule."""
    return any(
        rule and rule.slacks(policy.at(np.array([cell]))).min() < 1e-3 for cell, rule in enumerate(rules)
    )


def rises_with_ruin(program: RuinModel, expression: Any) -> bool:
    """Whether it is a constant plus positive multiples of ψ."""
    parts = generate_standard_repn(expression, quadratic=False)
    in_ruin = all(var.parent_component() is program.model.ruin for var in parts.linear_vars)
    if not (parts.is_linear() and parts.linear_vars and in_ruin):
        return False
    weights = np.bincount([var.index() for var in parts.linear_vars], parts.linear_coefs, minlength=2)
    if weights[1] < 0 < weights[0]:  # below the first middle, `ruin_at` extrapolates from the first two cells
        weights[1] += (1 + 1e-9) * weights[0] * program.surplus[0] / program.surplus[1]
    return bool(weights.min() >= 0)


def minimises_ruin(program: RuinModel) -> bool:
    """Whether the objective is ψ alone, so that the march's policy is the best if it obeys the rows."""
    return rises_with_ruin(program, int(program.objective.sense) * program.objective.expr)


def is_linear(program: RuinModel, row: Any) -> bool:
    """Whether a row is linear in the levels and the user's variables."""
    if linear := linear_row(row):
        return not any(map(program.is_output, linear.variables))
    parts = generate_standard_repn(row.body, quadratic=False)
    return parts.is_linear() and not any(program.is_output(var) for var in parts.linear_vars)


def refuse_links(program: RuinModel, rows: SortedRows, method: str) -> None:
    """Refuse rows that link cells, for the methods that choose each cell's levels on their own."""
    linking = {id(row.parent_component()) for row in rows.links}
    names = [repr(name) for name, component in named_rows(program.model).items() if id(component) in linking]
    if names or not minimises_ruin(program):
        what = ", ".join(names) if minimises_ruin(program) else "this objective"
        raise InputError(f"{method} cannot express {what}. Choose nlp or nlp-full.", "solve.method")


def _narrowed_bounds(program: RuinModel) -> list[list[Inequality]]:
    by_cell: list[list[Inequality]] = [[] for _ in program.surplus]
    for name, axis in program.axes.items():
        variables = program.variables[name]
        for narrowed, var, low, high in zip(by_cell, variables, *bounds_of(variables), strict=True):
            if var.fixed:
                low, high = (min(end, axis.top) for end in (max(low, var.value), min(high, var.value)))
            if low > axis.low or high < axis.top:
                narrowed.append(
                    (low if low > axis.low else -np.inf, name, high if high < axis.top else np.inf)
                )
    return by_cell


def _compiled(node: Any, owners: dict[int, tuple[str, int]], cells: set[int | None]) -> Formula:
    """Adds to `cells` those that an expression mentions, and None if it has anything else that varies."""
    if not is_potentially_variable(node) or (node.is_variable_type() and node.fixed):
        return float(value(node))
    if node.is_variable_type():
        name, cell = owners.get(id(node), ("", None))
        cells.add(cell)
        return name
    if node.is_named_expression_type():
        return _compiled(node.expr, owners, cells)
    if node.getname() not in _OPERATIONS:
        cells.add(None)
        return ""
    return (node.getname(), *(_compiled(operand, owners, cells) for operand in node.args))
