"""Levels that slide along a kink: one atom of the jump Z stays equal to the surplus.

A step policy loses at first order in its cells there. Its limit, in which the level slopes within each
cell, loses at second order, and steps that are `parts` times narrower come that much nearer to it.
"""

from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.policy import Policy, PolicyCurve
from ruinopt.discretize.scores import CLOSE
from ruinopt.discretize.space import ControlSpace

MOST_STEPS = 20_000  # in a policy, which the result lists
STEPS_SHARE = 0.15  # of the tolerance: what the steps may lose beside their limit
_NUDGE = 1e-6  # of a level, for the slope of an atom, which is piecewise linear in it


def sloped(space: ControlSpace, policy: Policy) -> Policy | None:
    """The policy with one level of each line following its kink across the cells, if any does."""
    levels, slopes = dict(policy.levels), {}
    for line, _ in space.lines:
        for name, (on, start, slope) in _ridges(line, policy).items():
            levels[name], slopes[name] = np.where(on, start, levels[name]), np.where(on, slope, 0.0)
    return Policy(policy.edges, levels, slopes) if slopes else None


def _ridges(line: ControlSpace, policy: Policy) -> dict[str, tuple[Array, Array, Array]]:
    """For each control: the cells in which it slides, its level at their lower edges, and its slope."""
    left, right, cells = policy.edges[:-1], policy.edges[1:], np.arange(len(policy.edges) - 1)
    at = {name: np.minimum(policy.levels[name], axis.top)[:, None] for name, axis in line.axes.items()}

    def atoms(levels: dict[str, Array]) -> Array:
        sizes = np.minimum(line.dynamics.atom_sizes(levels), 1e300)
        return np.broadcast_to(sizes, (len(cells), sizes.shape[-1]))

    sizes, taken, found = atoms(at), cells == cells[-1], {}
    atom = np.abs(sizes - (left + right)[:, None] / 2).argmin(axis=1)
    size, margin = sizes[cells, atom], 3 * CLOSE * right
    crossed = (size > left - margin) & (size < right + margin)
    for name, axis in line.axes.items():
        level, step = at[name][:, 0], _NUDGE * (at[name][:, 0] + axis.shift)
        nudged = np.maximum(level - step, axis.low)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (level - nudged) / (size - atoms(at | {name: nudged[:, None]})[cells, atom])
            start, end = (
                np.clip(level + (edge - size) * slope, axis.low, axis.top) for edge in (left, right)
            )
        on = crossed & np.isfinite(slope) & (level < axis.top) & ~taken & (not axis.discrete)
        on &= np.r_[False, on[:-1]] | np.r_[on[1:], False]  # else the level only crosses the kink
        if on.any():
            found[name], taken = (on, start, (end - start) / (right - left)), taken | on
    return found


@dataclass(frozen=True)
class NarrowSteps(RuinCurve):
    """ψ when each sloping cell is cut into `parts` steps: ψ∞ + (ψ₁ − ψ∞)/parts, to second order."""

    limit: RuinCurve
    wide: RuinCurve  # of the policy with one step a cell
    parts: int

    @property
    def first(self) -> float:  # type: ignore[override]
        return self.limit.first

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        (limit, errors), (wide, wide_errors) = self.limit.ruin(surplus), self.wide.ruin(surplus)
        return limit + (wide - limit) / self.parts, errors + wide_errors / self.parts


@dataclass(frozen=True)
class Sliding:
    """A step policy's limit along its kinks, and how much lower ψ is for it."""

    policy: Policy
    limit: RuinCurve
    wide: RuinCurve
    gain: float

    @classmethod
    def of(
        cls, space: ControlSpace, policy: Policy, curve: RuinCurve, probes: Array, tolerance: float
    ) -> "Sliding | None":
        if (sloping := sloped(space, policy)) is None:
            return None
        limit = PolicyCurve(space, sloping, probes, tolerance)
        gains = curve.ruin(probes)[0] - limit.ruin(probes)[0]
        return cls(sloping, limit, curve, float(gains.max())) if gains.max() > -gains.min() else None

    def in_steps(self, loss: float) -> tuple[Policy, RuinCurve, float]:
        """Steps so narrow that they lose about this much, their ψ, and what they do lose."""
        parts = int(np.clip(np.ceil(self.gain / loss), 2, MOST_STEPS // self.policy.sloping.sum()))
        return self.policy.in_steps(parts), NarrowSteps(self.limit, self.wide, parts), self.gain / parts
