"""The smooth functions of one argument that a model may use, with their derivatives and domains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import inf, log

import numpy as np

from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.tolerances import ROUNDING

# At the end of a closed domain, such as √0, derivatives are infinite. They are taken this far inside.
_INSIDE = 1e-20


@dataclass(frozen=True, eq=False)
class Function:
    """f, f′ and f″, each applied to the entries of an array."""

    value: Callable[[Array], Array]
    first: Callable[[Array], Array]
    second: Callable[[Array], Array]
    trend: int = 0  # 1 if it rises over its whole domain, −1 if it falls
    domain: tuple[float, float] = (-inf, inf)
    closed: bool = False  # it has a value at the finite ends of its domain
    least: float = -inf  # a lower bound on its values
    exponent: float | None = None  # of a power

    def at(self, argument: Array) -> Array:
        """f(argument), or NaN outside the domain. Rounding does not take an argument out of it."""
        if self.closed:
            nearest = np.clip(argument, *self.domain)
            argument = np.where(np.abs(nearest - argument) <= ROUNDING, nearest, argument)
        return self.value(argument)

    def derivatives(self, argument: Array) -> tuple[Array, Array]:
        if self.closed:
            low, high = self.domain
            argument = np.clip(argument, np.nextafter(low + _INSIDE, inf), np.nextafter(high, -inf))
        return self.first(argument), self.second(argument)


@cache
def power(exponent: float) -> Function:
    """x to a constant power. Unless that is a whole number, x may not be negative."""
    p, whole = exponent, exponent.is_integer()
    odd = whole and p % 2 == 1
    return Function(
        lambda x: x**p,
        lambda x: p * x ** (p - 1),
        lambda x: p * (p - 1) * x ** (p - 2),
        trend=int(odd and p > 0) if whole else int(np.sign(p)),
        domain=(-inf if whole else 0.0, inf),
        closed=not whole and p > 0,
        least=-inf if odd else 0.0,
        exponent=p,
    )


# By Pyomo's names for them.
FUNCTIONS = {
    "sqrt": power(0.5),
    "exp": Function(np.exp, np.exp, np.exp, 1, least=0.0),
    "log": Function(np.log, lambda x: 1 / x, lambda x: -1 / x**2, 1, (0, inf)),
    "log10": Function(np.log10, lambda x: 1 / (x * log(10)), lambda x: -1 / (x**2 * log(10)), 1, (0, inf)),
    "sin": Function(np.sin, np.cos, lambda x: -np.sin(x)),
    "cos": Function(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x)),
    "tan": Function(np.tan, lambda x: np.cos(x) ** -2, lambda x: 2 * np.tan(x) / np.cos(x) ** 2),
    "sinh": Function(np.sinh, np.cosh, np.sinh, 1),
    "cosh": Function(np.cosh, np.sinh, np.cosh, least=1.0),
    "tanh": Function(np.tanh, lambda x: np.cosh(x) ** -2, lambda x: -2 * np.tanh(x) / np.cosh(x) ** 2, 1),
    "asin": Function(
        np.arcsin, lambda x: (1 - x**2) ** -0.5, lambda x: x * (1 - x**2) ** -1.5, 1, (-1, 1), closed=True
    ),
    "acos": Function(
        np.arccos,
        lambda x: -((1 - x**2) ** -0.5),
        lambda x: -x * (1 - x**2) ** -1.5,
        -1,
        (-1, 1),
        closed=True,
    ),
    "atan": Function(np.arctan, lambda x: 1 / (1 + x**2), lambda x: -2 * x / (1 + x**2) ** 2, 1),
    "asinh": Function(np.arcsinh, lambda x: (1 + x**2) ** -0.5, lambda x: -x * (1 + x**2) ** -1.5, 1),
    "acosh": Function(
        np.arccosh, lambda x: (x**2 - 1) ** -0.5, lambda x: -x * (x**2 - 1) ** -1.5, 1, (1, inf), closed=True
    ),
    "atanh": Function(np.arctanh, lambda x: 1 / (1 - x**2), lambda x: 2 * x / (1 - x**2) ** 2, 1, (-1, 1)),
}
