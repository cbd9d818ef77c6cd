"""Howard's policy iteration on given rows, and the penalty at ruin that meets a cap."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve

from ruinopt.discretize.dividends.rows import Action, Rows
from ruinopt.discretize.dynamics import Array, Cells, Checkpoint

TIE = 1e-12  # a row must be broken by this share of the values to take over; less is rounding error
_FIRST_STRIDE = 1.03  # a penalty from a coarser grid is about this near
_DOMINANT = 1e5  # a penalty this many times all dividends, at the cap, leaves only ruin to minimise
_LONGEST_STRIDE = 100  # the factor on the penalty is squared at each step, up to this


@dataclass(frozen=True)
class Policy:
    """One row at each node, with its net `dividends` and its `ruin`, E exp(−δτ), from every node."""

    chosen: Cells
    dividends: Array
    ruin: Array

    def values(self, penalty: float) -> Array:
        return self.dividends - penalty * self.ruin


@dataclass(frozen=True)
class Optimum:
    """The best `policy` at this `penalty`.

    Under a cap that binds, `bolder` is as good at that penalty and breaks the cap. Following it with the
    `chance` given, and `policy` otherwise, meets the cap exactly.
    """

    policy: Policy
    penalty: float = 0.0
    bolder: Policy | None = None
    chance: float = 0.0
    feasible: bool = True

    @property
    def values(self) -> Array:
        return self.policy.values(self.penalty)

    @property
    def tight(self) -> Cells:
        """The rows of either policy."""
        return np.union1d(self.policy.chosen, (self.bolder or self.policy).chosen)


class Iteration:
    """Policy iteration on given rows. `solves` counts the policies that have been evaluated."""

    def __init__(self, rows: Rows, checkpoint: Checkpoint) -> None:
        self.rows, self.checkpoint, self.solves = rows, checkpoint, 0

    def greedy(self, values: Array, penalty: float) -> Policy:
        """The policy of the tightest row at each node."""
        rows = self.rows
        shortfalls = rows.shortfalls(values, penalty)
        action = rows.action[rows.best(shortfalls)]
        # Injecting up to a node that pays down again would go round for ever, with no discount.
        if ((action[:-1] == Action.INJECT) & (action[1:] == Action.PAY)).any():
            shortfalls[rows.action == Action.INJECT] = -np.inf
        return self._evaluated(rows.best(shortfalls))

    def best(self, values: Array, penalty: float) -> Policy:
        """The policy that no row improves on, starting from a guess of its values."""
        policy, seen = self.greedy(values, penalty), set()
        while policy.chosen.tobytes() not in seen:
            seen.add(policy.chosen.tobytes())
            shortfalls = self.rows.shortfalls(policy.values(penalty), penalty)
            best = self.rows.best(shortfalls)
            better = shortfalls[best] > TIE * (np.abs(policy.dividends) + penalty * policy.ruin)
            if better.any():
                policy = self._evaluated(np.where(better, best, policy.chosen))
        return policy

    def capped(self, values: Array, penalty: float, node: int, at_most: float, size: float) -> Optimum:
        """The optimum under the cap `ruin[node]` ≤ `at_most`, by its Lagrangian dual.

        V[node] + at_most·P is convex in the penalty P, and is minimised by Kelley's cutting planes.

        `values` and `penalty` are guesses, and `size` bounds the dividends.
        """
        safe: Policy | None = None
        bold: Policy | None = None
        stride, largest, floor = _FIRST_STRIDE, _DOMINANT * size / at_most, -math.inf
        while True:
            policy = self.best(values, penalty)
            gain = policy.values(penalty)[node] - floor
            if safe and bold and gain <= TIE * (size + penalty * at_most):
                chance = (at_most - safe.ruin[node]) / (bold.ruin[node] - safe.ruin[node])
                return Optimum(safe, penalty, bold, float(chance))
            safe, bold = (policy, bold) if policy.ruin[node] <= at_most else (safe, policy)
            if safe and bold:
                more = bold.dividends[node] - safe.dividends[node]
                penalty = max(float(more / (bold.ruin[node] - safe.ruin[node])), 0.0)
                floor = safe.values(penalty)[node]
            elif penalty == (0 if safe else largest):
                return Optimum(policy, penalty, feasible=safe is not None)
            elif safe:
                penalty = penalty / stride if stride < _LONGEST_STRIDE else 0.0
            else:
                penalty = min(penalty * stride or size, largest)
            values, stride = policy.values(penalty), min(stride**2, _LONGEST_STRIDE)

    def _evaluated(self, chosen: Cells) -> Policy:
        """Policy evaluation: the chosen rows, solved as equations."""
        self.checkpoint()
        self.solves += 1
        rows = self.rows[chosen]
        matrix = np.eye(len(chosen)) - rows.weights
        dividends, ruin = solve(matrix, np.c_[rows.reward, rows.ruin], assume_a="gen", check_finite=False).T
        return Policy(chosen, dividends, np.maximum(ruin, 0))
