"""The objective and the rows of an edited model over a sample of its whole range, without a solver."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr import evaluate_expression

from ruinopt.models.laws.base import Array
from ruinopt.models.static.edits import allowed_range
from ruinopt.models.static.starts import Start, Values, load
from ruinopt.models.watch import checkpoint
from ruinopt.solvers.supported import active_objective

_OWN_MAGNITUDES = (1e-2, 1e6)  # where to look for an unbounded variable: from a share to a sum of money


class Survey:
    """The objective and each row's violation at every sample, from which starts and scales are chosen.

    If the user has added variables, `own`, a sample is taken at their given values and again at random ones.
    Rows may be deactivated afterwards, and then no longer count.
    """

    def __init__(self, model: Any, samples: Sequence[Start], own: Values) -> None:
        self._rows = list(model.component_data_objects(pyo.Constraint, active=True))
        self._low = np.array([-math.inf if row.lb is None else row.lb for row in self._rows])
        self._high = np.array([math.inf if row.ub is None else row.ub for row in self._rows])
        objective = active_objective(model)
        boxes = list(model.component_data_objects(ExternalGreyBoxBlock, active=True))
        generator = np.random.default_rng(0)
        self._samples: list[Start] = []
        costs, excesses = [], []
        for sample in filter(lambda each: each.allowed, samples):
            checkpoint()
            load(sample.values)
            for block in boxes:
                block.get_external_model().fill_outputs(block)
            drawn = [(var, _random_value(var, generator)) for var, _ in own]
            for values in (own, drawn) if own else (own,):
                load([*values, *sample.values])
                cost, excess = float(objective.sense) * _value(objective.expr), self._excesses()
                if math.isfinite(cost) and not np.isnan(excess).any():
                    self._samples.append(replace(sample, values=[*values, *sample.values]))
                    costs.append(cost)
                    excesses.append(excess)
        self._costs = np.array(costs)
        self._table = np.array(excesses).reshape(len(costs), len(self._rows))
        typical = np.quantile(np.abs(self._table), 0.25, axis=0, method="lower") if costs else 1.0
        limits = np.abs([self._low, self._high])
        sizes = np.maximum(typical, np.where(np.isfinite(limits), limits, 0).max(axis=0))
        self._sizes = np.where(sizes > 0, sizes, 1.0)

    def violation(self) -> float:
        """The largest violation at the model's present point, relative to its row's size across the sample.

        A solver's own measure rests on derivatives, which make any violation look small beside a pole.
        """
        return float(np.nan_to_num(self._relative(self._excesses()), nan=math.inf).max(initial=0))

    def active_rows(self) -> tuple[list[Any], list[float]]:
        """The rows that count, and the size of each across the sample."""
        places = [place for place, row in enumerate(self._rows) if row.active]
        return [self._rows[place] for place in places], self._sizes[places].tolist()

    def any_feasible(self) -> bool:
        return not self._relative(self._table).any(axis=1).all()

    def pareto_front(self) -> list[Start]:
        """The samples that no other beats on both objective and violation. The least violation first."""
        front: list[int] = []
        for place in np.lexsort((self._costs, self._relative(self._table).sum(axis=1))):
            if not front or self._costs[place] < self._costs[front[-1]]:
                front.append(int(place))
        return [self._samples[place] for place in front]

    def least_violated(self, stretches: int) -> list[Start]:
        """The sample of least violation in each stretch of the sample. The least first."""
        totals = self._relative(self._table).sum(axis=1)
        parts = np.array_split(np.arange(len(totals)), stretches)
        places = [part[totals[part].argmin()] for part in parts if len(part)]
        return [self._samples[place] for place in sorted(places, key=lambda place: totals[place])]

    def _excesses(self) -> Array:
        """By how much each row is broken at the present point. Negative where it holds."""
        bodies = np.array([_value(row.body) for row in self._rows])
        return np.maximum(self._low - bodies, bodies - self._high)

    def _relative(self, excesses: Array) -> Array:
        active = np.array([row.active for row in self._rows], dtype=bool)
        with np.errstate(over="ignore"):
            return np.maximum(excesses / self._sizes, 0)[..., active]


def _random_value(var: Any, generator: np.random.Generator) -> float:
    low, high = allowed_range(var)
    if math.isfinite(high - low):
        return float(generator.uniform(low, high))
    step = math.exp(generator.uniform(*np.log(_OWN_MAGNITUDES)))
    if math.isinf(low) and math.isinf(high):
        return step * float(generator.choice([-1, 1]))
    return low + step if math.isfinite(low) else high - step


def _value(expression: Any) -> float:
    """NaN outside the expression's domain, and where it overflows."""
    try:
        with np.errstate(all="ignore"):
            value = float(evaluate_expression(expression))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
    return value if math.isfinite(value) else math.nan
