"""Ruin without interest, for claims that are exponential, Erlang or a mixture of these."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinopt.models import laws
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array, ClaimLaw

MOST_PHASES = 200  # the work grows with their cube
MOST_STEPS = 1e7  # the surplus times the fastest rate. Beyond it, a matrix exponential loses too many digits


class Part(NamedTuple):
    """One Erlang law of a mixture."""

    weight: float
    shape: int
    rate: float


def erlang_parts(law: ClaimLaw) -> tuple[Part, ...] | None:
    """The law as a mixture of Erlang laws, if it is one."""
    law = law.named
    if isinstance(law, laws.Exponential) or (isinstance(law, laws.Weibull) and law.shape == 1):
        return (Part(1.0, 1, 1 / law.mean),)
    if isinstance(law, laws.Gamma) and law.shape % 1 == 0 and law.shape <= MOST_PHASES:
        return (Part(1.0, int(law.shape), 1 / law.scale),)
    if not isinstance(law, laws.Mixture):
        return None
    found: list[Part] = []
    total = float(sum(law.weights))
    for component, weight in zip(law.components, law.weights, strict=True):
        if weight > 0:
            if (inner := erlang_parts(component)) is None:
                return None
            found += [part._replace(weight=part.weight * float(weight) / total) for part in inner]
    return _merged(found) if sum(_chains(found).values()) <= MOST_PHASES else None


def after_deductible(parts: tuple[Part, ...], deductible: float) -> tuple[float, tuple[Part, ...]]:
    """P(Y > deductible), and the law of the excess. The phases that the deductible uses up are Poisson."""
    if deductible == 0:
        return 1.0, parts
    if math.isinf(deductible):
        return 0.0, ()
    left = [
        Part(weight * _poisson(used, rate * deductible), shape - used, rate)
        for weight, shape, rate in parts
        for used in range(shape)
    ]
    passing = sum(part.weight for part in left)
    return passing, _merged(part._replace(weight=part.weight / passing) for part in left if part.weight > 0)


def _poisson(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))


def _merged(parts: Iterable[Part]) -> tuple[Part, ...]:
    weights: dict[tuple[int, float], float] = defaultdict(float)
    for weight, shape, rate in parts:
        weights[shape, rate] += weight
    return tuple(Part(weight, shape, rate) for (shape, rate), weight in weights.items())


def _chains(parts: Iterable[Part]) -> dict[float, int]:
    """The number of phases for each rate. Parts of one rate share a chain, as long as the longest of them."""
    lengths: dict[float, int] = defaultdict(int)
    for part in parts:
        lengths[part.rate] = max(lengths[part.rate], part.shape)
    return lengths


@dataclass(frozen=True)
class ErlangClaims(ClosedForm):
    """ψ(x) = a·exp((T + t·a)x)·1, where T moves a claim through its phases and a starts a ladder height."""

    parts: tuple[Part, ...]
    income: float  # premium per claim, c/λ

    @property
    def name(self) -> str:
        if all(part.shape == 1 for part in self.parts):
            return "exponential claims" if len(self.parts) == 1 else "mixture of exponential claims"
        return "Erlang claims" if len(self.parts) == 1 else "mixture of Erlang claims"

    def _ruin(self, surplus: Array) -> Array:
        if len(self.parts) == 1 and self.parts[0].shape == 1:
            rate = self.parts[0].rate
            return np.exp((1 / self.income - rate) * surplus) / (rate * self.income)
        phases = [(rate, to_go) for rate, n in _chains(self.parts).items() for to_go in range(1, n + 1)]
        visited = [sum(p.weight for p in self.parts if p.rate == r and p.shape >= n) for r, n in phases]
        rates, to_go = np.array(phases).T
        start = visited / (rates * self.income)
        generator = np.diag((rates * (to_go > 1))[1:], -1) - np.diag(rates)
        generator += np.outer(rates * (to_go == 1), start)

        # The eigenvalues are the roots of Lundberg's equation. Newton's method on that equation restores
        # the small ones, which rounding swamps when the rates are far apart.
        roots = -np.linalg.eigvals(generator).astype(complex)
        for _ in range(4):
            gaps = rates - roots[:, None]
            terms = start * (rates / gaps) ** to_go
            slopes = (terms * to_go / gaps).sum(axis=1)
            roots = roots - (terms.sum(axis=1) - 1) / slopes
        residues = (1 - start.sum()) / (roots * slopes)
        if abs(residues.sum() - start.sum()) < 1e-11:  # the residues must add up to ψ(0)
            return (np.exp(-np.outer(surplus, roots)) @ residues).real
        return _by_matrix_exponential(start, generator, surplus)


def _by_matrix_exponential(start: Array, generator: Array, surplus: Array) -> Array:
    """ψ where the roots nearly coincide, with each other or with a rate. NaN where it would cost too much."""
    from scipy.linalg import expm

    ruin = np.full(surplus.shape, np.nan)
    affordable = int(1e8 / (len(start) + 30) ** 3)  # so many exponentials take about 1e8 operations
    for place, point in enumerate(surplus[:affordable]):
        if point * np.abs(generator).max() < MOST_STEPS:
            ruin[place] = start @ expm(generator * point).sum(axis=1)
    return ruin
