"""SciPy's distributions as claim laws."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.laws.discrete import Discrete
from ruinopt.models.laws.gamma import Exponential, Gamma, Weibull
from ruinopt.models.laws.lognormal import Lognormal
from ruinopt.models.laws.mixture import Mixed
from ruinopt.models.laws.pareto import Lomax, Pareto, ParetoExcess
from ruinopt.models.laws.shifted import Shifted, Uniform
from ruinopt.models.laws.tabulated import Tabulated

_MOST_ATOMS = 2**21
_NEGLIGIBLE = 1e-6  # a probability of negative claims that moves no reported digit of ψ

# From SciPy's scale and shapes, the law of the excess over the lowest claim.
_FAMILIES: dict[str, Callable[..., ClaimLaw]] = {
    "expon": lambda scale: Exponential(mean=scale),
    "gamma": lambda scale, a: Gamma(shape=a, scale=scale),
    "erlang": lambda scale, a: Gamma(shape=a, scale=scale),
    "chi2": lambda scale, df: Gamma(shape=df / 2, scale=2 * scale),
    "lognorm": lambda scale, s: Lognormal(meanlog=math.log(scale), sdlog=s),
    "lomax": lambda scale, c: Lomax(shape=c, scale=scale),
    "pareto": lambda scale, b: Lomax(shape=b, scale=scale),
    "weibull_min": lambda scale, c: Weibull(shape=c, scale=scale),
    "genpareto": lambda scale, c: ParetoExcess(c, scale) if c else Exponential(mean=scale),
}


def from_scipy(given: Any) -> ClaimLaw:
    """A frozen distribution, or a random variable of SciPy's newer interface."""
    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs:
            raise InputError(f"needs its parameters, as in scipy.stats.{given.name}({given.shapes}).")
        given = given()
    # SciPy is asked about points where its formulas overflow; what comes back is checked.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        low, high = given.support()
        if np.ndim(low):
            raise InputError("is an array of distributions. Give one, or a Mixture of them.")
        name = _name(given)
        if not low <= high:
            raise InputError(f"SciPy does not accept the parameters of {name}. Check them.")
        discrete = isinstance(getattr(given, "dist", None), stats.rv_discrete) or any(
            "Discrete" in kind.__name__ for kind in type(given).__mro__
        )
        if low < 0 and not low > -1e-12 * given.median():
            return _above_zero(given, name, float(low), float(high), discrete)
        low, high = max(float(low), 0.0), float(high)
        if discrete:
            return _discrete(given, low, high)
        return _known(given, low, high) or _tabulated(given, name, low, high)


def _above_zero(given: Any, name: str, low: float, high: float, discrete: bool) -> ClaimLaw:
    """The law given Y > 0. SciPy's `fit` leaves `loc` free, and it often lands just below zero."""
    if discrete:
        raise InputError(f"{name} allows negative claims, from {low:g}. Shift it with loc.")
    negative = float(given.cdf(0.0))
    if not negative < _NEGLIGIBLE:
        raise InputError(
            f"{name} allows negative claims, from {low:g}, with probability {negative:.2g}. "
            "If it was fitted, fit it with floc=0. Otherwise shift it with loc, or truncate it at 0."
        )
    law = _tabulated(given, name, 0.0, high, 1 - negative)
    assert isinstance(law, Tabulated)
    law.notes = (
        f"{name} allows negative claims, with probability {negative:.1g}. They were left out. "
        "If it was fitted, floc=0 avoids them.",
    )
    return law


def _arguments(frozen: Any) -> dict[str, Any]:
    """The shapes, then loc and scale if given, by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {**dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    return {name: np.asarray(given[name]).tolist() for name in names if name in given}


def _name(given: Any) -> str:
    if not hasattr(given, "dist"):
        return " ".join(str(given).split())
    arguments = (
        f"{key}={value:.6g}" if np.ndim(value) == 0 else key for key, value in _arguments(given).items()
    )
    family = given.dist.name if given.dist.name != "Distribution" else type(given.dist).__name__
    return f"{family}({', '.join(arguments)})"


def _known(given: Any, low: float, high: float) -> ClaimLaw | None:
    """One of our own laws, so that closed forms apply. A user's subclass may only share the name."""
    name = getattr(getattr(given, "dist", None), "name", None)
    if name not in (*_FAMILIES, "uniform") or type(given.dist) is not type(getattr(stats, name)):
        return None
    if name == "uniform":
        return Uniform(low=low, high=high)
    shapes = _arguments(given)
    scale, loc = shapes.pop("scale", 1.0), shapes.pop("loc", 0.0)
    if name == "pareto" and not loc:
        return Pareto(shape=shapes["b"], minimum=scale)
    excess = _FAMILIES[name](scale, **shapes)
    return Shifted(excess, low) if low else excess


def _tabulated(given: Any, name: str, low: float, high: float, kept: float = 1.0) -> ClaimLaw:
    """The law between `low` and `high`, where it has the probability `kept`."""
    survival, inverse = (given.sf, given.isf) if hasattr(given, "sf") else (given.ccdf, given.iccdf)
    # Without a formula for the density SciPy takes differences of the cdf, which say nothing new.
    has_density = not hasattr(given, "dist") or type(given.dist)._pdf is not stats.rv_continuous._pdf
    median, joint = np.asarray(inverse(np.array([0.5, 0.01])), dtype=float) - low
    joint = min(joint, 0.999 * (high - low))
    median = min(max(median, 1e-30 * joint), 0.999 * joint)
    if not 1e-100 < median < joint < 1e100:
        raise InputError(
            f"the quantiles of {name} cannot be computed with. Check its parameters, and the unit."
        )

    def shifted(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda excess: np.asarray(function(np.minimum(low + excess, high)), dtype=float) / kept

    density = shifted(given.pdf) if has_density else None
    excess = Tabulated(name, shifted(survival), density, np.array([median, joint]), low, high - low)
    return Shifted(excess, low, name) if low else excess


def _discrete(given: Any, low: float, high: float) -> ClaimLaw:
    family, loc = getattr(given, "dist", None), 0.0
    if family is not None:
        shapes = _arguments(given)
        loc = shapes.pop("loc", 0.0)
        if hasattr(family, "xk"):
            return Discrete(values=family.xk + loc, weights=family.pk)
        given = family(**shapes)  # a fractional loc would round the points off the lattice
    first, last = round(low - loc), high - loc
    if given.pmf(first) < 1e-100 and family is not None:
        first = max(first, int(given.ppf(1e-30)) - 1)
    masses = np.empty(0)
    while len(masses) < _MOST_ATOMS and first + len(masses) <= last:
        more = given.pmf(first + np.arange(len(masses), 2 * len(masses) + 64, dtype=float))
        masses = np.append(masses, more)
        if more[-1] < 1e-100 and masses.sum() > 1 - 1e-6:
            break
    values = first + np.arange(len(masses), dtype=float)
    index = _power_index(given.pmf, values[-1]) if masses[-1] >= 1e-100 and last == math.inf else 0
    # The sum of a power law from the next point on is close to its integral from half a step before.
    edge = values[-1] + 0.5
    rest = float(given.pmf(edge + 0.5)) * edge / index * (1 + 0.5 / edge) ** (index + 1) if index > 0 else 0.0
    if not abs(masses.sum() + rest - 1) < 1e-6:
        raise InputError(
            f"spreads over more than {_MOST_ATOMS:,} values. Use a continuous law, or a larger unit."
        )
    body = Discrete(values=values + loc, weights=masses / masses.sum())
    if not rest:
        return body
    return Mixed([body, Pareto(shape=index, minimum=edge + loc)], np.array([1 - rest, rest]))


def _power_index(mass: Callable[[Array], Array], far: float) -> float:
    """The α of probabilities that fall like k^−(α + 1), or 0 if they do not."""
    slopes = -np.diff(np.log2(mass(far * np.array([1.0, 2.0, 4.0]))))
    return round(float(2 * slopes[1] - slopes[0]) - 1, 6) if abs(slopes[1] - slopes[0]) < 0.01 else 0
