"""Reading CVXPY's expression trees."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ruinopt.models.laws.base import Array

# These have no value below zero, where a solver may leave their argument by a rounding error.
_ON_NONNEGATIVES = {"Power", "GeoMean", "entr", "rel_entr", "kl_div"}
_ALIASES = {"power": "Power", "geo_mean": "GeoMean"}  # their names in earlier versions of CVXPY


def atom(node: Any) -> str:
    """The name of a node's own class. Never test a base class: CVXPY's `log1p` is a subclass of `log`."""
    name = type(node).__name__.removesuffix("Approx")
    return _ALIASES.get(name, name)


def nodes(node: Any) -> Iterator[Any]:
    """Every node of a tree, the innermost first."""
    for arg in node.args:
        yield from nodes(arg)
    yield node


def with_args(node: Any, args: list[Any]) -> Any:
    """The same atom on these arguments, and the very same node if they are its own."""
    return node if all(new is old for new, old in zip(args, node.args, strict=True)) else node.copy(args)


def without_parameters(node: Any) -> Any:
    """The expression with each parameter replaced by its present value."""
    if isinstance(node, cp.Parameter):
        return cp.Constant(node.value)
    return with_args(node, [without_parameters(arg) for arg in node.args]) if node.parameters() else node


def value(node: Any) -> Array:
    """The value of an expression, with a root taken as 0 below zero. Callers check its `domain` apart."""
    with np.errstate(all="ignore"):
        try:
            found = dense(node.value)
        except np.linalg.LinAlgError:
            return np.full(node.shape, np.nan)
        if np.isfinite(found).all() or not node.args:
            return found
        args = [value(arg) for arg in node.args]
        if atom(node) in _ON_NONNEGATIVES:
            args = [np.maximum(arg, 0) for arg in args]
        return dense(node.numeric(args))


def dense(array: Any) -> Array:
    return np.asarray(array.toarray() if sparse.issparse(array) else array, dtype=float)


def jacobians(affine: Any) -> dict[Any, Any]:
    """By variable, a sparse matrix of shape (variable.size, affine.size). The variables must have values."""
    return {
        variable: sparse.csc_array(slopes if sparse.issparse(slopes) else np.atleast_2d(slopes))
        for variable, slopes in affine.grad.items()
    }


def linear_form(affine: Any) -> tuple[Array, dict[Any, Any]]:
    """The value where every variable is zero, of shape (affine.size,), and the Jacobians."""
    held = {variable: variable.value for variable in affine.variables()}
    for variable in held:
        variable.save_value(np.zeros(variable.shape))
    try:
        return np.ravel(dense(affine.value), order="F"), jacobians(affine)
    finally:
        for variable, before in held.items():
            variable.save_value(before)
