"""Optimal dividends with no lever, for exponential claims and mixtures of Erlang laws.

For claims of phase type (α, T), let u(x) hold E V(x − Y) for a claim that starts in each phase. Then

    u′ = T·u − T·1·V,    and    c·V′ = (λ + δ)·V − λ·α·u  while waiting,    V′ = 1  while paying

so each band is a matrix exponential (Gerber 1969; Schmidli 2008, section 2.4).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar

from ruinopt.models.closed_forms.erlang import Part
from ruinopt.models.closed_forms.phase_type import Phases
from ruinopt.models.laws.base import Array

MOST_PHASES = 24  # a comparison should cost less than the solve
_SCAN = 200  # points at which a band is looked for
_MOST_BANDS = 10
_MOST_ROUNDS = 50  # of policy iteration on the largest deficit that is made good. It takes about five


@dataclass(frozen=True)
class Dividends:
    """The edges b₀, a₁, b₁, …, and V at any surpluses of 0 or more."""

    name: str
    bands: list[float]
    values: Callable[[Array], Array]


@dataclass(frozen=True)
class ErlangBook:
    """The claims, their `frequency` λ, the `income` c and the force of `discount` δ. A state is (V, u, 1)."""

    parts: tuple[Part, ...]
    frequency: float
    income: float
    discount: float

    def best_bands(self, cost: float | None = None, forced: bool = False) -> Dividends:
        """The optimal band strategy, with capital injections at this `cost` if there is one.

        Deficits up to V(0)/cost are made good, or all of them if injections are `forced`.
        """
        deficit = math.inf if forced else 0.0
        for _ in range(_MOST_ROUNDS):
            barrier, state = self._first_barrier(cost or 0.0, deficit)
            if forced or not cost or math.isclose(deficit, state[0] / cost, rel_tol=1e-10):
                break
            deficit = state[0] / cost
        edges, states = [0.0, barrier], [state, expm(self._waiting * barrier) @ state]
        while len(edges) < 2 * _MOST_BANDS and (band := self._next_band(edges[-1], states[-1])):
            for edge, flow in zip(band, (self._paying, self._waiting), strict=True):
                states.append(expm(flow * (edge - edges[-1])) @ states[-1])
                edges.append(edge)

        def values(surplus: Array) -> Array:
            band = np.searchsorted(edges, surplus, "right") - 1
            return np.array(
                [
                    states[k][0] + x - edges[k]
                    if k % 2
                    else (expm(self._waiting * (x - edges[k])) @ states[k])[0]
                    for x, k in zip(surplus, band, strict=True)
                ]
            )

        return Dividends("matrix exponentials for each band", edges[1:], values)

    def best_threshold(self, max_rate: float) -> Dividends:
        """The best threshold for exponential claims and a bounded dividend rate (Gerber and Shiu 2006)."""
        mean, forever = 1 / self.parts[0].rate, max_rate / self.discount
        (up, down), u = self._roots(self.income), self._roots(self.income - max_rate)[1]
        threshold = math.log(max((down**2 - u * down) / (up**2 - u * up), 1.0)) / (up - down)
        lacking = -1 / u if threshold else forever * (1 + mean * u)

        def values(surplus: Array) -> Array:
            roots = np.array([up, down])
            weights = (1 + mean * roots) * [1, -1]
            below = np.exp(np.minimum(surplus, threshold)[:, None] * roots) @ weights
            below /= np.exp(threshold * roots) @ (weights * roots)
            above = forever - lacking * np.exp(u * np.maximum(surplus - threshold, 0))
            return np.where(surplus < threshold, below, above)

        return Dividends("the threshold for exponential claims", [threshold], values)

    def capped_barrier(self, surplus: float, at_most: float) -> Dividends | None:
        """For exponential claims, the best barrier with E exp(−δτ) ≤ `at_most` from this surplus, if any."""
        mean, roots = 1 / self.parts[0].rate, np.array(self._roots(self.income))

        def both(barrier: float) -> tuple[float, float]:
            """V and E exp(−δτ) under the barrier b.

            Each is A·exp(r₁·(x − b)) + B·exp(r₂·x), with its slope at b and its value below 0 given.
            """
            shift = np.array([barrier, 0.0])
            conditions = [
                roots * np.exp(roots * (barrier - shift)),
                np.exp(-roots * shift) / (1 + mean * roots),
            ]
            dividends, ruin = np.exp(roots * (min(surplus, barrier) - shift)) @ np.linalg.inv(conditions)
            return dividends + max(surplus - barrier, 0), ruin

        barrier, far = self.best_bands().bands[0], surplus + 40 / (roots[0] - roots[1])
        if both(far)[1] > at_most:
            return None
        if both(barrier)[1] > at_most:
            barrier = brentq(lambda b: both(b)[1] - at_most, barrier, far, xtol=1e-12 * far)
        value = both(barrier)[0]
        return Dividends(
            "the barrier that meets the cap", [barrier], lambda at: np.where(at == surplus, value, np.nan)
        )

    def _roots(self, income: float) -> tuple[float, float]:
        """r₁ > 0 > r₂, which solve c·μ·r² + (c − (λ + δ)·μ)·r − δ = 0."""
        mean = 1 / self.parts[0].rate
        down, up = np.sort(
            np.roots([income * mean, income - (self.frequency + self.discount) * mean, -self.discount])
        )
        return float(up), float(down)

    @cached_property
    def _phases(self) -> Phases:
        return Phases.of_erlangs(self.parts)

    @cached_property
    def _paying(self) -> Array:
        """The matrix A of state′ = A·state, in a band where dividends are paid."""
        rates = self._phases.rates
        flow = np.pad(rates, 1)
        flow[1:-1, 0], flow[0, -1] = -rates.sum(axis=1), 1
        return flow

    @cached_property
    def _waiting(self) -> Array:
        """The matrix A of state′ = A·state, in a band where none are paid."""
        slope = np.r_[self.frequency + self.discount, -self.frequency * self._phases.start, 0] / self.income
        return np.vstack([slope, self._paying[1:]])

    @cached_property
    def _distances(self) -> Array:
        """From 0 to as far as any band can lie: c/δ, or where a growth by exp(50) has made waiting vain."""
        shortest = 1 / max(part.rate for part in self.parts)
        far = min(self.income / self.discount, 50 / np.linalg.eigvals(self._waiting).real.max())
        return np.r_[0, np.geomspace(shortest, far + shortest, _SCAN)[1:] - shortest]

    @cached_property
    def _slopes(self) -> Array:
        """V′ after waiting for each of the distances, as a row to multiply the first state."""
        return self._waiting[0] @ expm(self._waiting * self._distances[:, None, None])

    def _least(self, score: Callable[[Array], Array]) -> tuple[float, float]:
        """The distance of waiting at which a function of the row for V′ is least, and its value there."""
        scanned = score(self._slopes)
        at = int(scanned.argmin())
        low, high = self._distances[[max(at - 1, 0), min(at + 1, _SCAN - 1)]]
        found = minimize_scalar(
            lambda distance: score(self._waiting[0] @ expm(self._waiting * distance)),
            bounds=(low, high),
            method="bounded",
            options={"xatol": 1e-9 * high},
        )
        return (
            (float(found.x), found.fun)
            if found.fun < scanned[at]
            else (float(self._distances[at]), scanned[at])
        )

    def _first_barrier(self, cost: float, deficit: float) -> tuple[float, Array]:
        """The barrier b with the largest V(0), given V′(b) = 1, and the state at a surplus of 0."""
        rates = self._phases.rates
        staying = expm(rates * deficit) if deficit < math.inf else np.zeros_like(rates)
        beyond, means = staying.sum(axis=1), np.linalg.solve(-rates, np.ones(len(rates)))
        made_good = means - staying @ means - (deficit * beyond if deficit < math.inf else 0)
        per_unit, fixed = np.r_[1, 1 - beyond, 0], np.r_[0, -cost * made_good, 1]
        barrier, least = self._least(lambda slope: (slope @ fixed - 1) / (slope @ per_unit))
        return barrier, fixed - least * per_unit

    def _next_band(self, barrier: float, state: Array) -> tuple[float, float] | None:
        """The ends of the next band of waiting above this barrier, if there is one.

        Waiting pays wherever it would give V′ < 1. The band starts where the least V′ after it is just 1.
        """
        paid = expm(self._paying * self._distances[:, None, None]) @ state
        gainful = np.flatnonzero(paid @ self._waiting[0] < 1 - 1e-7)
        if not len(gainful):
            return None
        inside = self._distances[gainful[0]]

        def dip(start: float) -> tuple[float, float]:
            """Where V′ is least from `inside` on, when waiting begins at `start`, and that slope."""
            reached = expm(self._waiting * (inside - start)) @ expm(self._paying * start) @ state
            return self._least(lambda slope: slope @ reached)

        start = (
            brentq(lambda start: dip(start)[1] - 1, 0, inside, xtol=1e-10 * inside) if dip(0)[1] > 1 else 0.0
        )
        return barrier + start, barrier + inside + dip(start)[0]
