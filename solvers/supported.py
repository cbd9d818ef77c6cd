"""What a Pyomo model may hold. Anything that is not on these lists is refused by name, never ignored."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr import RangedExpression, identify_variables
from pyomo.core.expr import numeric_expr as nodes

from ruinopt.solvers.base import UnsupportedModel
from ruinopt.solvers.functions import FUNCTIONS
from ruinopt.solvers.linear_rows import linear_row

# By the name of their Pyomo type. The second group states nothing until a row uses it.
_COMPONENTS = {"Var", "Constraint", "Objective", "Block", "Suffix", "ExternalGreyBoxBlock"} | {
    *("Set", "SetOf", "RangeSet", "Param", "Expression", "BuildAction", "BuildCheck"),
    *("BooleanVar", "ExternalFunction", "Port", "Disjunct"),
}
_OPERATORS = (
    nodes.SumExpression,
    nodes.NegationExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
    nodes.PowExpression,
    nodes.AbsExpression,
    nodes.MaxExpression,
    nodes.MinExpression,
)
_BY_CASES = "Solve once for each case, with ordinary constraints, and keep the best answer."


def refuse_unsupported(model: Any, *, any_grey_box: bool = False) -> None:
    """Raise `UnsupportedModel` unless everything that is active on the model can be obeyed.

    Grey boxes must be this package's own. With `any_grey_box`, any that gives Hessians will do.
    """

    components = list(model.component_objects(active=True))
    for component in components:
        _check_component(component, model)
    objective = active_objective(model)
    own = (each for each in components if each.ctype is pyo.Var and not each.is_reference())
    declared = [var for each in own for var in each.values()]
    _check_variables(declared)
    known = set(map(id, declared))

    def check_use(user: Any, variables: Iterable[Any]) -> None:
        for var in variables:
            if id(var) not in known:  # it may yet be on a block that is not active
                _check_owner(var, user, model)
                _check_variables([var])
                known.add(id(var))

    for block in model.component_data_objects(ExternalGreyBoxBlock, active=True):
        _check_grey_box(block, any_grey_box)
        check_use(block, (*block.inputs.values(), *block.outputs.values()))
    for row in (objective, *model.component_data_objects(pyo.Constraint, active=True)):
        check_use(row, _checked_variables(row))


def _check_owner(var: Any, user: Any, model: Any) -> None:
    owner = var.parent_component()
    if owner is None or owner.model() is not model.model():
        raise UnsupportedModel(
            f"{user.name!r} uses the variable {var.name!r}, which is not on this model. "
            "Add it to the model, or use the model's own variable."
        )


def _check_variables(variables: Iterable[Any]) -> None:
    """Each must be continuous, or fixed at a value."""
    continuous = None
    for var in variables:
        if var.fixed:
            if var.value is None or math.isnan(var.value):
                raise UnsupportedModel(f"{var.name!r} is fixed without a value. Give one to fix().")
        elif var.domain is not continuous:
            if not var.is_continuous():
                raise UnsupportedModel(
                    f"{var.name!r} has the domain {var.domain.name}, and only continuous variables are "
                    "supported. Give it the domain Reals, or fix it at each of its values in turn."
                )
            continuous = var.domain


def active_objective(model: Any) -> Any:
    """The model's one active objective."""
    found = list(model.component_data_objects(pyo.Objective, active=True))
    if not found:
        raise UnsupportedModel("The model has 0 active objectives. Activate one, or add one.")
    if len(found) > 1:
        names = ", ".join(repr(objective.name) for objective in found)
        raise UnsupportedModel(
            f"The model has {len(found)} active objectives: {names}. "
            "Add terms to one, and deactivate the rest."
        )
    return found[0]


def _active(component: Any) -> list[Any]:
    return [part for part in component.values() if part.active]


def _check_component(component: Any, model: Any) -> None:
    kind = component.ctype.__name__
    if kind == "Suffix":
        _check_suffix(component, model)
    elif kind == "Disjunct":
        if any(part.indicator_var.fixed and part.indicator_var.value for part in _active(component)):
            raise UnsupportedModel(
                f"{component.name!r} is a Disjunct, which is not supported. Put its constraints on a Block."
            )
    elif kind not in _COMPONENTS and _has_active_part(component):
        remedy = (
            _BY_CASES
            if kind in ("SOSConstraint", "Disjunction", "Complementarity", "LogicalConstraint")
            else "Write it with Var and Constraint, or delete it."
        )
        raise UnsupportedModel(f"{component.name!r} is of the type {kind}, which is not supported. {remedy}")
    elif isinstance(component, pyo.Piecewise):
        for block in _active(component):
            sos = list(block.component_data_objects(pyo.SOSConstraint, active=True))
            if sos or any(not var.is_continuous() for var in block.component_data_objects(pyo.Var)):
                raise UnsupportedModel(
                    f"{block.name!r} is a Piecewise that needs discrete choices, which are not supported. "
                    "Write the function with abs(), or solve once for each piece."
                )


def _has_active_part(component: Any) -> bool:
    parts = component.values() if component.is_indexed() else [component]
    return any(getattr(part, "active", True) for part in parts)


def _check_suffix(suffix: Any, model: Any) -> None:
    if suffix.local_name == "scaling_factor" and suffix.parent_block() is model:
        for part, factor in suffix.items():
            if part.ctype not in (pyo.Var, pyo.Objective) or not 0 < factor < math.inf:
                raise UnsupportedModel(
                    f"'scaling_factor' gives {part.name!r} the factor {factor}. It takes positive factors "
                    "for variables and the objective; rows are scaled automatically. Remove the entry."
                )
    elif suffix.local_name == "dual" and suffix.import_enabled():
        return
    elif suffix.import_enabled() or suffix.export_enabled():
        raise UnsupportedModel(
            f"The Suffix {suffix.name!r} is not supported: only 'dual' is imported, and only "
            "'scaling_factor' is exported. Delete it, or give it the direction Suffix.LOCAL."
        )


def _check_grey_box(block: Any, any_grey_box: bool) -> None:
    external = block.get_external_model()
    ours = type(external).__module__.partition(".")[0] == __name__.partition(".")[0]
    if ours or (any_grey_box and external is not None and _gives_hessians(external)):
        return
    raise UnsupportedModel(
        f"{block.name!r} is an ExternalGreyBoxBlock of your own, which is not supported. "
        "Write its equations as constraints."
    )


def _gives_hessians(external: Any) -> bool:
    return (
        (not external.n_outputs() or hasattr(external, "evaluate_hessian_outputs"))
        and (
            not external.n_equality_constraints()
            or hasattr(external, "evaluate_hessian_equality_constraints")
        )
        and not external.has_objective()
    )


def _checked_variables(row: Any) -> Iterator[Any]:
    """The variables of a constraint or objective, whose operations are checked on the way."""
    if row.expr is None:
        raise UnsupportedModel(f"{row.name!r} has no expression. Give it one, or delete it.")
    if row.ctype is pyo.Constraint and (linear := linear_row(row)):
        yield from linear.variables
        return
    stack = [row.expr] if row.ctype is pyo.Objective else list(row.expr.args)
    if isinstance(row.expr, RangedExpression) and not all(map(pyo.is_fixed, stack[::2])):
        raise UnsupportedModel(f"{row.name!r} has a variable in a limit of its range. Write it as two rows.")
    while stack:
        node = stack.pop()
        if node.__class__ in native_types:
            if node is None or node != node:
                raise UnsupportedModel(f"{row.name!r} holds {node} where a number belongs. Give it a value.")
        elif node.is_variable_type():
            yield node
        elif not node.is_expression_type():
            if pyo.value(node, exception=False) is None:
                raise UnsupportedModel(f"{row.name!r} uses {node.name!r}, which has no value. Give it one.")
        elif isinstance(node, _OPERATORS) or node.is_named_expression_type() or _is_supported(node):
            stack += node.args
        else:
            name = "an external function" if isinstance(node, nodes.ExternalFunctionExpression) else None
            raise UnsupportedModel(
                f"{row.name!r} applies {name or node.getname()} to a variable, which is not supported. "
                "Write it with smooth functions and abs(), or solve once for each case."
            )


def _is_supported(node: Any) -> bool:
    """A function with derivatives, or any operation whose outcome no free variable can change."""
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
        return True
    deciding = node.args[:1] if isinstance(node, nodes.Expr_ifExpression) else node.args
    return all(var.fixed for part in deciding for var in identify_variables(part))
