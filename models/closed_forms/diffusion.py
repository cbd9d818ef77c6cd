"""ψ with a Brownian term, for exponential claims and no interest."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array


@dataclass(frozen=True)
class DufresneGerber(ClosedForm):
    """ψ(x) = C₁·e^{−R₁x} + C₂·e^{−R₂x}, for a constant half variance D > 0 and an income c > λμ.

    The Rⱼ solve D·R² − (c + D/μ)·R + c/μ − λ = 0, and Σ Cⱼ = Σ Cⱼ/(1 − μRⱼ) = 1.
    """

    mean: float
    frequency: float
    income: float
    diffusivity: float

    @property
    def name(self) -> str:
        return "Dufresne and Gerber: exponential claims and a Brownian term"

    def _ruin(self, surplus: Array) -> Array:
        mean, income, half = self.mean, self.income, self.diffusivity
        root = math.sqrt((income - half / mean) ** 2 + 4 * half * self.frequency)
        fast = (income + half / mean + root) / (2 * half)
        slow = (income / mean - self.frequency) / (half * fast)
        share = fast * (1 - mean * slow) / (fast - slow)
        return share * np.exp(-slow * surplus) + (1 - share) * np.exp(-fast * surplus)


@dataclass(frozen=True)
class HippPlum(ClosedForm):
    """The least ψ with a free amount, when the income happens to be c = μ·(λ + κ²/(2σ²)).

    With φ(0) = 1, φ′(x) = (λ/c)·exp(−ν·arcosh e^{x/μ}) and ν = κ·√(μ/(2c))/σ.
    """

    mean: float
    frequency: float
    excess_return: float
    volatility: float

    @property
    def name(self) -> str:
        return "Hipp and Plum: exponential claims and a free amount"

    @property
    def income(self) -> float:
        return self.mean * (self.frequency + (self.excess_return / self.volatility) ** 2 / 2)

    def amount(self, surplus: Array) -> Array:
        """A(x) = √(2cμ·(1 − e^{−2x/μ}))/σ."""
        return np.sqrt(-2 * self.income * self.mean * np.expm1(-2 * surplus / self.mean)) / self.volatility

    def _ruin(self, surplus: Array) -> Array:
        """With u = arcosh e^{x/μ}, the mass above x is (λμ/c)·∫ᵤ^∞ e^{−νt}·tanh t dt, a Gauss series."""
        from scipy.special import hyp2f1

        power = self.excess_return / self.volatility * math.sqrt(self.mean / (2 * self.income))
        claims = np.r_[0, surplus] / self.mean
        angle = claims + np.log1p(np.sqrt(-np.expm1(-2 * claims)))
        series = hyp2f1(1, power / 2, power / 2 + 1, -np.exp(-2 * angle))
        above = self.frequency * self.mean / self.income * np.exp(-power * angle) * (2 * series - 1) / power
        return np.asarray(above[1:] / (1 + above[0]))


def large_surplus_amount(
    mean: float, frequency: float, income: float, excess_return: float, volatility: float
) -> float:
    """Gaier, Grandits and Schachermayer's limit κ/(σ²R), where λ·(E e^{RZ} − 1) = c·R + κ²/(2σ²)."""
    gain = (excess_return / volatility) ** 2 / 2
    linear = (frequency + gain) * mean - income
    root = (math.sqrt(linear**2 + 4 * income * mean * gain) - linear) / (2 * income * mean)
    return excess_return / (volatility**2 * root)


def power_of_ruin(interest: float, fraction: float, excess_return: float, volatility: float) -> float:
    """γ = 2(r + fκ)/(fσ)², of Frolova, Kabanov and Pergamenshchikov. ψ falls as x^{1−γ}, or is 1 if γ ≤ 1."""
    return 2 * (interest + fraction * excess_return) / (fraction * volatility) ** 2
