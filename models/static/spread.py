"""The surpluses at which to report, if the user gives none."""

import math

import numpy as np

from ruinopt.models.laws.base import Array


def surplus_spread(scale: float) -> Array:
    """Round numbers from zero to about ten times the scale."""
    power = 10.0 ** math.floor(math.log10(scale))
    unit = power * max(step for step in (1, 2, 5) if step <= scale / power * (1 + 1e-9) or step == 1)
    return np.array([float(f"{unit * step:.3g}") for step in (0, 0.5, 1, 2, 5, 10)])
