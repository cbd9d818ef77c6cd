"""Rules that are convex, but not by CVXPY's rules of composition (DCP), rewritten so that they are.

CVXPY takes no product of variables and no root of a convex function, and it does not know that
0 ≤ indemnity ≤ loss. So it rejects a standard deviation, E I² − (E I)², or premium × y ≥ 5. Each rewriting
here is an identity on the variables' bounds. What is still not DCP afterwards is for the caller to refuse.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing import supported
from ruinopt.models.risk_bearing.expressions import atom, dense, linear_form, with_args
from ruinopt.models.risk_bearing.quantities import Quantities

_ROUNDING = 1e-12  # relative: a sum that cancels to this is zero

Terms = list[tuple[float, Any]]  # Σ coefficient · expression
Factors = list[tuple[Any, float]]  # Π base ^ exponent


def rewritten(node: Any, quantities: Quantities, expand: bool = True) -> Any:
    """An expression of the same value, whose curvature CVXPY is more likely to see.

    With `expand`, a product becomes a sum of squares where it can. Without, it stays a product of powers.
    """
    if node.is_constant():
        return node
    if node.is_affine():
        return _with_sign(node, quantities)
    if expand and atom(node) == "Power" and (whole := rewritten(node, quantities, expand=False)).is_dcp():
        return whole
    if expand and (squares := _diagonalised(node, quantities)) is not None:
        return squares
    node = with_args(node, [rewritten(arg, quantities, expand) for arg in node.args])
    kind, first = atom(node), node.args[0]
    if kind == "abs" and (first.is_nonneg() or first.is_nonpos()):
        return first if first.is_nonneg() else -first
    if node.is_convex() or node.is_concave():
        return node
    if kind == "MulExpression" and first.ndim == node.args[1].ndim == 1:
        return cp.sum(rewritten(cp.multiply(*node.args), quantities, expand))
    rules = (_geometric_mean, _norm, _square_over_linear, *[_polarised] * expand)
    forms = [found for rule in rules if (found := rule(node)) is not None]
    # A product of powers is kept even if it is not DCP, since a root around it may still be.
    return next((form for form in forms if form.is_dcp()), forms[0] if forms else node)


def inverted(excess: Any, quantities: Quantities) -> Any | None:
    """For excess = k·(uᵖ − c) with u ≥ 0, its tangent in u at the root: k·p·c^(1 − 1/p)·(u − c^(1/p)).

    The tangent has the same sign everywhere, so it is the same rule, and the same slope where the rule
    binds, so it has the same multiplier.
    """
    terms = _terms(rewritten(excess, quantities, expand=False))
    varying = [(k, term) for k, term in terms if not term.is_constant()]
    if len(varying) != 1 or atom(varying[0][1]) != "Power":
        return None
    ((k, power),) = varying
    base, p = power.args[0], float(power.p.value)
    if p <= 0 or not (base.is_nonneg() or (base.is_nonpos() and p == 2)):
        return None
    base = base if base.is_nonneg() else -base
    level = -sum(weight * dense(term.value) for weight, term in terms if term.is_constant()) / k
    level = np.broadcast_to(level, excess.shape)
    # At or below zero there is no root, and u − c has the sign of uᵖ − c.
    positive = np.where(level > 0, level, 1)
    root = np.where(level > 0, positive ** (1 / p), level)
    return cp.multiply(k * p * positive ** (1 - 1 / p), base - root)


def _with_sign(affine: Any, quantities: Quantities) -> Any:
    """The expression, marked with its sign if the bounds of its variables settle that."""
    if affine.is_nonneg() or affine.is_nonpos():
        return affine
    at_zero, slopes = linear_form(affine)
    least, most = at_zero.copy(), at_zero.copy()
    for variable, matrix in slopes.items():
        lower, upper = _range(variable, quantities)
        up, down = matrix.maximum(0).T, matrix.minimum(0).T
        up.eliminate_zeros()  # or 0 × ∞ would spoil the sums
        down.eliminate_zeros()
        least += up @ lower + down @ upper
        most += up @ upper + down @ lower
    rounding = _ROUNDING * np.abs(at_zero)
    if (least >= -rounding).all():
        return nonneg_wrap(affine)
    return nonpos_wrap(affine) if (most <= rounding).all() else affine


def _range(variable: Any, quantities: Quantities) -> tuple[Array, Array]:
    lower, upper = (np.ravel(end, order="F") for end in supported.bounds(variable))
    if variable is quantities.indemnity:
        return np.maximum(lower, 0), np.minimum(upper, quantities.loss)
    return (
        np.maximum(lower, 0) if variable.is_nonneg() else lower,
        np.minimum(upper, 0) if variable.is_nonpos() else upper,
    )


def _terms(node: Any, k: float = 1.0) -> Terms:
    """A sum, opened through its brackets and its scalar coefficients."""
    kind = atom(node)
    if node.is_constant():
        return [(k, node)]
    if kind == "AddExpression":
        return [term for arg in node.args for term in _terms(arg, k)]
    if kind == "NegExpression":
        return _terms(node.args[0], -k)
    if kind in ("multiply", "DivExpression"):
        left, right = node.args
        if number := _number(right):
            return _terms(left, k * number if kind == "multiply" else k / number)
        if kind == "multiply" and (number := _number(left)):
            return _terms(right, k * number)
    return [(k, node)]


def _number(node: Any) -> float | None:
    """The value of a constant whose entries are all the same."""
    entries = np.unique(dense(node.value) if node.is_constant() else [])
    return float(entries[0]) if len(entries) == 1 else None


def _is_square(node: Any) -> bool:
    return atom(node) == "Power" and node.p.value == 2


def _diagonalised(node: Any, quantities: Quantities) -> Any | None:
    """A scalar sum whose products Σ k·a·b of affine terms make a semidefinite form, with those as squares."""
    if node.shape or node.is_convex() or node.is_concave():
        return None
    products, rest = [], []
    for k, term in _terms(node):
        if term is quantities.second_moment:  # E I² = Var I + (E I)²
            products.append((k, quantities.mean_indemnity, quantities.mean_indemnity))
            rest.append(k * quantities.variance(quantities.indemnity))
        elif (
            not term.is_affine()
            and (atom(term) == "multiply" or _is_square(term))
            and all(arg.is_affine() for arg in term.args)
        ):
            products.append((k, term.args[0], term.args[-1]))
        else:
            rest.append(k * term)
    if not products or (squares := _as_squares(products)) is None:
        return None
    return sum((rewritten(term, quantities) for term in rest), squares)


def _as_squares(products: list[tuple[float, Any, Any]]) -> Any | None:
    """Σ k·a·b as Σ λ·w² plus an affine part, by the eigenvalues λ of the form, if they share a sign."""
    factors = cp.hstack([factor for _, *pair in products for factor in pair])  # f = f₀ + G·x, of shape (m,)
    at_zero, slopes = linear_form(factors)
    gradients = np.vstack([matrix.toarray() for matrix in slopes.values()]).T
    form = np.kron(np.diag([k for k, _, _ in products]), [[0, 0.5], [0.5, 0]])  # the sum is fᵀ·form·f
    # The factors may depend on each other, so take the form on a basis z of their span: G·x = basis·z.
    lengths = np.linalg.norm(gradients, axis=1)
    lengths[lengths == 0] = 1
    left, singular, _ = np.linalg.svd(gradients / lengths[:, None], full_matrices=False)
    left = left[:, singular > _ROUNDING * singular[0]]
    basis = lengths[:, None] * left
    eigenvalues, directions = np.linalg.eigh(basis.T @ form @ basis)
    kept = np.abs(eigenvalues) > _ROUNDING * (lengths @ np.abs(form) @ lengths)
    if len(set(np.sign(eigenvalues[kept]))) > 1:
        return None
    moved, weights = factors - at_zero, (left / lengths[:, None]) @ directions
    squares = [
        size * cp.square(w @ moved) for size, w in zip(eigenvalues[kept], weights.T[kept], strict=True)
    ]
    linear = [(2 * form @ at_zero) @ moved] if at_zero.any() else []
    return sum([*squares, *linear], cp.Constant(at_zero @ form @ at_zero))


def _under_the_squares(node: Any) -> Any | None:
    """A vector v with ‖v‖² equal to a scalar sum of squares and of constants that are not negative."""
    parts = []
    for k, term in _terms(node):
        if term.shape:
            return None
        if term.is_constant():
            k, inside = k * float(term.value), cp.Constant(1.0)
        elif _is_square(term):
            inside = term.args[0]
        elif atom(term) == "quad_over_lin" and (divisor := _number(term.args[1])):
            k, inside = k / divisor, term.args[0]
        elif atom(term) == "MulExpression" and term.args[0].is_nonneg() and _is_square(term.args[1]):
            if not term.args[0].is_constant():
                return None
            inside = cp.multiply(np.sqrt(dense(term.args[0].value)), term.args[1].args[0])
        elif atom(term) == "Sum" and _is_square(term.args[0]):
            inside = term.args[0].args[0]
        else:
            return None
        if k < 0:
            return None
        parts.append(math.sqrt(k) * cp.vec(inside, order="F"))
    return cp.hstack(parts)


def _norm(node: Any) -> Any | None:
    """(Σ v²)ᵖ = ‖v‖²ᵖ, which is convex from p = ½."""
    if atom(node) != "Power" or node.p.value < 0.5 or (v := _under_the_squares(node.args[0])) is None:
        return None
    found = _power(cp.norm(v, 2), 2 * float(node.p.value))
    return found if found.is_convex() else None


def _square_over_linear(node: Any) -> Any | None:
    """Σ v² / b is convex where b is concave and not negative."""
    if atom(node) != "DivExpression" or node.shape or not node.args[1].is_nonneg():
        return None
    v = _under_the_squares(node.args[0])
    return None if v is None else cp.quad_over_lin(v, node.args[1])


def _polarised(node: Any) -> Any | None:
    """Entry by entry, a·b = ±a² + c·a where b = ±a + c for a constant c, as in indemnity × retained."""
    if atom(node) != "multiply" or not all(arg.is_affine() for arg in node.args):
        return None
    a, b = node.args
    for sign in (1, -1):
        constant, slopes = linear_form(b - sign * a)
        if not any(matrix.count_nonzero() for matrix in slopes.values()):
            square = sign * cp.square(a)
            return (
                square + cp.multiply(constant.reshape(node.shape, order="F"), a) if constant.any() else square
            )
    return None


def _geometric_mean(node: Any) -> Any | None:
    """k·Π uᵢ^pᵢ = k·gˢ, where s = Σ pᵢ and g is the geometric mean of the uᵢ ≥ 0 with weights pᵢ / s."""
    if atom(node) not in ("multiply", "DivExpression", "Power") or (monomial := _monomial(node)) is None:
        return None
    k, factors = monomial
    bases, exponents = [base for base, _ in factors], np.array([p for _, p in factors])
    if all(_same(base, bases[0]) for base in bases):
        return k * _power(bases[0], exponents.sum())
    if node.shape or len(set(np.sign(exponents))) > 1:
        return None
    return k * _power(cp.geo_mean(cp.hstack(bases), list(np.abs(exponents))), exponents.sum())


def _same(one: Any, other: Any) -> bool:
    """Whether two trees are the same expression."""
    if one is other or (one.is_constant() and other.is_constant()):
        return one is other or np.array_equal(dense(one.value), dense(other.value))
    if type(one) is not type(other) or not one.args or len(one.args) != len(other.args):
        return False
    if atom(one) == "Power":
        alike = one.p.value == other.p.value
    else:  # an atom with settings of its own, such as an index, is never taken for another
        alike = not one.get_data() and not other.get_data()
    return alike and all(map(_same, one.args, other.args))


def _monomial(node: Any) -> tuple[float, Factors] | None:
    """The expression as k·Π uᵢ^pᵢ with every uᵢ ≥ 0, if it is one."""
    kind = atom(node)
    if number := _number(node):
        return number, []
    if kind == "NegExpression":
        return (inner := _monomial(node.args[0])) and (-inner[0], inner[1])
    if kind in ("multiply", "DivExpression") and not node.is_affine():
        left, right = map(_monomial, node.args)
        sign = 1 if kind == "multiply" else -1
        if left and right:
            return left[0] * right[0] ** sign, left[1] + [(base, sign * p) for base, p in right[1]]
    elif kind == "Power":
        p, inner = float(node.p.value), _monomial(node.args[0])
        if inner and (inner[0] > 0 or p == 2):
            return abs(inner[0]) ** p, [(base, p * q) for base, q in inner[1]]
        if p == 2:
            return 1.0, [(cp.abs(node.args[0]), p)]
    if node.is_nonneg():
        return 1.0, [(node, 1.0)]
    return (-1.0, [(-node, 1.0)]) if node.is_nonpos() else None


def _power(base: Any, p: float) -> Any:
    return base if p == 1 else cp.power(base, float(p))
