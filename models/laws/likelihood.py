"""Maximum likelihood for the named laws, with weights, right censoring and left truncation.

The log-likelihood is Σ w·log f(y) over exact losses, plus Σ w·log S(y) over censored ones, less Σ w·log S(u)
over all, where u is the amount below which that loss would not have been reported.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ruinopt.models.laws.base import Array
from ruinopt.models.laws.observations import Observations

Keys = dict[str, float]

_LOG_SCALES = (-40.0, 40.0)  # of a scale, about the typical loss
_LOG_SHAPES = (math.log(1e-4), math.log(1e4))  # by either end, a law has become its limiting law
_AT_BOUND = 1e-3  # a coordinate this near to its bound has run into it
_STEP = 0.2  # the size of the first simplex, in coordinates that are mostly logarithms


@dataclass(frozen=True)
class Family:
    """A law in coordinates v that are free of the unit of money.

    `keys(v, unit)` gives the parameters, which `log_density` and `log_survival` take after the amounts.
    `start(spread)` is a first v, from the standard deviation of the logarithm of a loss.
    """

    keys: Callable[[Array, float], Keys]
    log_density: Callable[..., Array]
    log_survival: Callable[..., Array]
    start: Callable[[float], list[float]]
    bounds: tuple[tuple[float, float], ...]
    has_minimum: bool = False  # then the functions also take `minimum`, which is not searched for


def _gamma_log_density(y: Array, shape: float, scale: float) -> Array:
    return special.xlogy(shape - 1, y / scale) - y / scale - math.lgamma(shape) - math.log(scale)


def _lognormal_log_density(y: Array, meanlog: float, sdlog: float) -> Array:
    logs = np.log(y)
    return -(((logs - meanlog) / sdlog) ** 2) / 2 - logs - math.log(sdlog * math.sqrt(math.tau))


def _weibull_log_density(y: Array, shape: float, scale: float) -> Array:
    power = shape * np.log(y / scale)
    return np.log(shape / y) + power - np.exp(power)


def burr_log_survival(y: Array, power: float, shape: float, scale: float) -> Array:
    return -shape * np.logaddexp(0, power * np.log(y / scale))


def burr_log_density(y: Array, power: float, shape: float, scale: float) -> Array:
    log_hazard = np.log(power * shape / y) - np.logaddexp(0, -power * np.log(y / scale))
    return log_hazard + burr_log_survival(y, power, shape, scale)


def _generalised_log_survival(y: Array, xi: float, scale: float, minimum: float) -> Array:
    excess = (y - minimum) / scale
    return -np.log1p(xi * excess) / xi if xi else -excess


FAMILIES = {
    "exponential": Family(
        lambda v, unit: {"mean": unit * math.exp(v[0])},
        lambda y, mean: -y / mean - math.log(mean),
        lambda y, mean: -y / mean,
        lambda spread: [0.0],
        (_LOG_SCALES,),
    ),
    "gamma": Family(
        lambda v, unit: {"shape": math.exp(v[0]), "scale": unit * math.exp(v[1] - max(v[0], 0))},
        _gamma_log_density,
        lambda y, shape, scale: np.log(special.gammaincc(shape, y / scale)),
        lambda spread: [-2 * math.log(spread), 0.0],
        ((_LOG_SHAPES[0], 2 * _LOG_SHAPES[1]), _LOG_SCALES),
    ),
    "lognormal": Family(
        lambda v, unit: {"meanlog": math.log(unit) + float(v[0]), "sdlog": math.exp(v[1])},
        _lognormal_log_density,
        lambda y, meanlog, sdlog: special.log_ndtr((meanlog - np.log(y)) / sdlog),
        lambda spread: [-(spread**2) / 2, math.log(spread)],
        (_LOG_SCALES, (math.log(1e-5), math.log(8))),
    ),
    "weibull": Family(
        lambda v, unit: {"shape": math.exp(v[0]), "scale": unit * math.exp(v[1])},
        _weibull_log_density,
        lambda y, shape, scale: -((y / scale) ** shape),
        lambda spread: [-math.log(max(spread, 1)), 0.0],
        ((math.log(0.03), _LOG_SHAPES[1]), _LOG_SCALES),
    ),
    "lomax": Family(
        lambda v, unit: {"shape": math.exp(v[0]), "scale": unit * math.exp(v[0] + v[1])},
        lambda y, shape, scale: math.log(shape / scale) - (shape + 1) * np.log1p(y / scale),
        lambda y, shape, scale: -shape * np.log1p(y / scale),
        lambda spread: [0.7, -0.7],
        (_LOG_SHAPES, (-20.0, 20.0)),
    ),
    "pareto": Family(
        lambda v, unit: {"shape": math.exp(v[0])},
        lambda y, shape, minimum: np.log(shape / y) - shape * np.log(y / minimum),
        lambda y, shape, minimum: -shape * np.log(y / minimum),
        lambda spread: [-math.log(spread)],
        (_LOG_SHAPES,),
        has_minimum=True,
    ),
    "generalised_pareto": Family(
        lambda v, unit: {"xi": float(v[0]), "scale": unit * math.exp(v[1])},
        lambda y, xi, scale, minimum: (
            (1 + xi) * _generalised_log_survival(y, xi, scale, minimum) - math.log(scale)
        ),
        _generalised_log_survival,
        lambda spread: [0.3, -0.7],
        ((-1.0, 50.0), _LOG_SCALES),  # below ξ = −1 the likelihood has no bound
        has_minimum=True,
    ),
    "burr": Family(
        lambda v, unit: {"power": math.exp(v[0]), "shape": math.exp(v[1]), "scale": unit * math.exp(v[2])},
        burr_log_density,
        burr_log_survival,
        lambda spread: [math.log(1.8 / spread), 0.0, -(spread**2) / 2],  # the log-logistic law of that spread
        ((math.log(0.03), math.log(200)), _LOG_SHAPES, _LOG_SCALES),
    ),
}


@dataclass(frozen=True)
class Estimate:
    """The parameters of greatest likelihood."""

    keys: Keys
    log_likelihood: float  # with weights scaled to add up to the number of observations
    runaway: list[str]  # the keys that ran to a limit of the search, where the likelihood still rises


def maximise(family: Family, seen: Observations, threshold: float, held: Keys) -> Estimate:
    """`threshold` is the reporting threshold before revaluation, or 0. `held` are keys that are given."""
    from scipy.optimize import minimize

    weights = seen.weights / seen.weights.sum()
    exact, censored = ((seen.amounts[part], weights[part]) for part in (~seen.censored, seen.censored))
    floors, place = np.unique(threshold * seen.revaluation, return_inverse=True)
    floor_weights = np.bincount(place, weights)
    unit, logs = float(weights @ seen.amounts), np.log(seen.amounts)
    spread = max(math.sqrt(weights @ (logs - weights @ logs) ** 2), 1e-4)

    def cost(v: Array) -> float:
        """Minus the log-likelihood of one loss, measured in `unit`."""
        keys = family.keys(v, unit) | held
        found = exact[1] @ (family.log_density(exact[0], **keys) + math.log(unit))
        found += censored[1] @ family.log_survival(censored[0], **keys)
        if threshold:
            found -= floor_weights @ family.log_survival(floors, **keys)
        return -float(found) if np.isfinite(found) else math.inf

    low, high = np.array(family.bounds).T
    point, least = np.clip(family.start(spread), low, high - _STEP), math.inf
    with np.errstate(all="ignore"):
        # A simplex can collapse on a ridge or a bound, so it starts afresh until that gains nothing.
        for _ in range(10):
            steps = np.diag(np.where(point + _STEP < high, _STEP, -_STEP))
            options = {"initial_simplex": np.vstack([point, point + steps]), "xatol": 1e-8, "fatol": 1e-13}
            run = minimize(cost, point, method="Nelder-Mead", bounds=family.bounds, options=options)
            point, gain, least = run.x, least - run.fun, run.fun
            if not gain > 1e-11 or (run.success and np.minimum(point - low, high - point).min() > 1):
                break
    keys = family.keys(point, unit)
    at_bound = np.minimum(point - low, high - point) < _AT_BOUND
    return Estimate(
        keys | held,
        -float(seen.counts.sum() * (least + exact[1].sum() * math.log(unit))),
        [key for key, stuck in zip(keys, at_bound, strict=True) if stuck],
    )
