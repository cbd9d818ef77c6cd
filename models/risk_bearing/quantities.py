"""The indemnity on a grid of n losses, and the CVXPY expressions that are written on it."""

from typing import Any

import cvxpy as cp
import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing.grid import Grid


class Quantities:
    """What a constraint or an objective may mention, in the user's units.

    `loss` (y) and `probability` (p) are arrays, `indemnity` (I) is the variable and `retained` is y − I, all
    of shape (n,). `mean_indemnity` is p·I, `second_moment` is p·I² and `premium` is (1 + loading)·p·I.
    """

    def __init__(self, grid: Grid, loading: float) -> None:
        self.grid, self.loss, self.probability = grid, grid.loss, grid.probability
        self.loss.flags.writeable = self.probability.flags.writeable = False
        self.indemnity = cp.Variable(len(self.loss), name="indemnity")
        self.retained = self.loss - self.indemnity
        self.mean_indemnity = self.probability @ self.indemnity
        self.premium = (1 + loading) * self.mean_indemnity
        self.weighted = cp.multiply(np.sqrt(self.probability), self.indemnity)
        self.second_moment = cp.sum_squares(self.weighted)
        self._quantiles: list[tuple[Any, Any, float]] = []  # of each CVaR: its variable, amount and level

    @property
    def mean_retained(self) -> Any:
        return self.mean(self.retained)

    def mean(self, amount: Any) -> Any:
        """E X = p·X, of an amount X given at each loss."""
        return self.probability @ self._at_each_loss(amount)

    def variance(self, amount: Any) -> Any:
        """Var X = p·(X − E X)²."""
        return cp.sum_squares(cp.multiply(np.sqrt(self.probability), amount - self.mean(amount)))

    def cvar(self, amount: Any, level: float) -> Any:
        """The mean of the worst 1 − `level` of an amount, for use in a cap or a cost.

        It is the least of t + E (X − t)₊ / (1 − level) over a new variable t (Rockafellar and Uryasev).
        """
        if not 0 <= level < 1:
            raise InputError(f"must be a fraction below 1, such as 0.95, not {level!r}.", "level")
        root, quantile = np.sqrt(self.probability), cp.Variable(name="quantile")
        self._quantiles.append((quantile, self._at_each_loss(amount), level))
        return quantile + root @ cp.pos(cp.multiply(root, amount - quantile)) / (1 - level)

    def hold(self, indemnity: Array) -> None:
        """Give every expression its value at this indemnity."""
        self.indemnity.save_value(indemnity)
        # Where a CVaR is slack, the solver leaves its variable anywhere that fits, which overstates the CVaR.
        for quantile, amount, level in self._quantiles:
            if (values := getattr(amount, "value", amount)) is not None:
                quantile.save_value(
                    np.quantile(values, level, weights=self.probability, method="inverted_cdf")
                )

    def _at_each_loss(self, amount: Any) -> Any:
        if getattr(amount, "shape", None) != self.loss.shape:
            raise InputError("The amount needs one entry for each of program.loss, as program.retained has.")
        return amount
