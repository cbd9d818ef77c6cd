"""The Burr law."""

import math
from typing import Any

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.keys import computable, parameters
from ruinopt.models.laws.likelihood import burr_log_density, burr_log_survival
from ruinopt.models.laws.tabulated import Tabulated
from ruinopt.models.words import figure

_FORM = "Here P(Y > t) = (1 + (t / scale)^power)^−shape."
_ELSEWHERE = ("c", "d", "k", "alpha", "gamma", "tau", "theta", "lambda", "shape1", "shape2", "rate")
_POWERS = (0.02, 1000)  # beyond these the claims span more than floating point, or the density is a step


class Burr(Tabulated):
    """Burr claims, of type XII: P(Y > t) = (1 + (t/`scale`)^`power`)^−`shape`."""

    tail_key = "claims.shape"

    def __init__(
        self,
        *,
        power: float | None = None,
        shape: float | None = None,
        scale: float | None = None,
        **other: Any,
    ) -> None:
        given = {"power": power, "shape": shape, "scale": scale, **other}
        keys = parameters("Burr", given, ("power", "shape", "scale"), hints=dict.fromkeys(_ELSEWHERE, _FORM))
        self.power, self.shape, self.scale = keys["power"], keys["shape"], keys["scale"]
        if not _POWERS[0] <= self.power <= _POWERS[1]:
            raise InputError(f"must be from {_POWERS[0]} to {_POWERS[1]:,}, not {self.power:g}.", "power")
        hazards = np.log([2, 100]) / self.shape
        log_quantiles = math.log(self.scale) + (hazards + np.log(-np.expm1(-hazards))) / self.power
        for each in log_quantiles:
            computable(4 * each, "shape")
        with np.errstate(all="ignore"):
            super().__init__(
                "Burr with " + ", ".join(f"{key} {figure(value, 6)}" for key, value in keys.items()),
                lambda y: np.exp(burr_log_survival(y, **keys)),
                lambda y: np.exp(burr_log_density(y, **keys)),
                np.exp(log_quantiles),
                0.0,
                math.inf,
            )
        self.mgf_limit = 0.0
