"""Random formulas in named quantities. One formula evaluates in NumPy, Pyomo or CVXPY.

formula := quantity | a·formula + b·formula | formula · formula | sqrt(formula) | abs(formula − a)
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: float  # a typical size, so that terms in money and in shares weigh alike

    def value(self, quantities, functions):
        return quantities[self.name] / self.unit

    def interval(self, ranges):
        return tuple(end / self.unit for end in ranges[self.name])

    def names(self):
        return {self.name}

    def __str__(self):
        return f"{self.name}/{self.unit:g}"


@dataclass(frozen=True)
class Sum:
    left: object
    weight: float
    right: object

    def value(self, *how):
        return self.left.value(*how) + self.weight * self.right.value(*how)

    def interval(self, ranges):
        low, high = self.left.interval(ranges)
        least, most = sorted(self.weight * end for end in self.right.interval(ranges))
        return low + least, high + most

    def names(self):
        return self.left.names() | self.right.names()

    def __str__(self):
        return f"({self.left} {self.weight:+g}·{self.right})"


@dataclass(frozen=True)
class Product:
    left: object
    right: object

    def value(self, quantities, functions):
        return functions.multiply(*(side.value(quantities, functions) for side in (self.left, self.right)))

    def interval(self, ranges):
        corners = [
            a * b if a and b else 0 for a in self.left.interval(ranges) for b in self.right.interval(ranges)
        ]
        return min(corners), max(corners)

    def names(self):
        return self.left.names() | self.right.names()

    def __str__(self):
        return f"{self.left}·{self.right}"


@dataclass(frozen=True)
class Root:
    inner: object

    def value(self, quantities, functions):
        return functions.sqrt(self.inner.value(quantities, functions))

    def interval(self, ranges):
        return tuple(math.sqrt(end) for end in self.inner.interval(ranges))

    def names(self):
        return self.inner.names()

    def __str__(self):
        return f"sqrt({self.inner})"


@dataclass(frozen=True)
class Distance:
    inner: object
    centre: float

    def value(self, quantities, functions):
        return functions.abs(self.inner.value(quantities, functions) - self.centre)

    def interval(self, ranges):
        low, high = (end - self.centre for end in self.inner.interval(ranges))
        return max(low, -high, 0), max(-low, high)

    def names(self):
        return self.inner.names()

    def __str__(self):
        return f"abs({self.inner} − {self.centre:g})"


def draw(generator, units, ranges, depth=2):
    """A formula that is defined wherever each quantity is within its range."""
    kind = generator.choice(["quantity", "sum", "product", "root", "abs"], p=[0.2, 0.3, 0.2, 0.12, 0.18])
    if not depth or kind == "quantity":
        name = str(generator.choice(list(units)))
        return Quantity(name, units[name])
    first = draw(generator, units, ranges, depth - 1)
    if kind == "root":
        return Root(first) if first.interval(ranges)[0] >= 0 else first
    if kind == "abs":
        return Distance(first, float(generator.choice([0, 0.5, 0.8, 1, 1.5])))
    second = draw(generator, units, ranges, depth - 1)
    if kind == "product":
        return Product(first, second)
    return Sum(first, float(generator.choice([-2, -0.7, -0.3, 0.3, 1, 2])), second)
