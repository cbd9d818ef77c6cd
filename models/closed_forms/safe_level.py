"""Ma, Bai and Liu (2008): the optimal quota share with interest, just below the safe level u*."""

import math

import numpy as np

from ruinopt.models.laws.base import Array, ClaimLaw

_NODES = 6  # of the Gauss–Legendre rule on each panel
_LAST_PANEL = 1e-6  # if it holds more of the integral than this, the tail beyond it matters too


def near_safe_level(
    law: ClaimLaw, *, frequency: float, reinsurer_loading: float, interest: float
) -> tuple[float, float] | None:
    """κ and γ, where the share kept is κ·(u* − x) and ψ is proportional to (u* − x)^γ. They solve

        0 = min over κ of  [ −γ·(κ(1+θ)λμ − r) + λ·(E(1 + κY)^γ − 1) ]

    None where there is no safe level, or where claims too rare to compute with decide the answer.
    """
    from scipy.optimize import brentq

    if not (interest > 0 and reinsurer_loading > 0 and 0 < law.mean < math.inf):
        return None
    # E f(Y) = f(0) + f′(0)·μ + ∫ f″(t)·E(Y − t)₊ dt, which cancels nothing. Money is in mean claims.
    t, log_weights = _stop_loss_rule(law)

    def log_terms(log_kappa: float, gamma: float) -> tuple[Array, Array]:
        """ln of each node's term in E(1 + κY)^γ − 1 − γκ and in its derivative in κ, over γ(γ − 1)κ."""
        growth = np.log1p(math.exp(log_kappa) * t)
        common = log_weights + (gamma - 2) * growth
        return common + log_kappa, common - growth + np.log(2 + gamma * math.exp(log_kappa) * t)

    def best_log_kappa(gamma: float) -> float:
        target = math.log(reinsurer_loading / (gamma - 1))
        return float(brentq(lambda k: k + _log_sum(log_terms(k, gamma)[1]) - target, -700, 400, xtol=1e-12))

    def least(log_excess: float) -> float:
        gamma = 1 + math.exp(log_excess)
        log_kappa = best_log_kappa(gamma)
        curvature = (gamma - 1) * math.exp(_log_sum(log_terms(log_kappa, gamma)[0]))
        gain = math.exp(log_kappa) * (reinsurer_loading - curvature)
        return math.log(interest / frequency) - math.log(max(gain, 1e-300))

    try:
        low, high = -1.0, 1.0
        while least(low) > 0:
            low, high = low - 1, low
        while least(high) < 0:
            low, high = high, high + 2
        gamma = 1 + math.exp(brentq(least, low, high, xtol=1e-11))
        log_kappa = best_log_kappa(gamma)
    except (ValueError, ArithmeticError):  # no bracket within the range of floating point
        return None
    terms = log_terms(log_kappa, gamma)[1]
    if math.isinf(law.largest) and _log_sum(terms[-_NODES:]) - _log_sum(terms) > math.log(_LAST_PANEL):
        return None
    return math.exp(log_kappa) / law.mean, gamma


def _stop_loss_rule(law: ClaimLaw) -> tuple[Array, Array]:
    """Nodes t and the logarithms of weights w, with Σ w·f(t) = ∫ f(t)·E(Y − t)₊ dt."""
    top = min(float(law.exceeded(1e-200)), 1e100 * law.mean)
    chances = np.concatenate([np.linspace(0.02, 0.98, 25), np.geomspace(1e-200, 0.01, 60)])
    atoms = law.atoms()[0]
    steps = law.mean * np.exp(np.arange(-20, math.log(top / law.mean), 0.7))
    edges = np.concatenate([[0, top], steps, law.exceeded(chances), law.corners(), atoms[-100:]])
    edges = np.unique(edges[edges <= top])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    t = (edges[:-1, None] + half * (nodes + 1)).ravel()
    excess = law.stop_loss(t) / law.mean
    kept = excess > 0
    return t[kept] / law.mean, np.log((half * weights).ravel()[kept] / law.mean) + np.log(excess[kept])


def _log_sum(logs: Array) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))
