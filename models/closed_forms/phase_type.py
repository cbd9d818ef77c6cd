"""Ruin without interest, for phase-type claims (Asmussen and Rolski, 1991)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinopt.models import laws
from ruinopt.models.closed_forms.erlang import erlang_parts
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.laws.phase_type import MOST_PHASES, occupation

_MOST_STEPS = 1e7  # of the fastest rate; beyond this, repeated squaring loses too many digits


class Phases(NamedTuple):
    """P(Y > t) = α·exp(Tt)·1."""

    start: Array  # α, of shape (n,)
    rates: Array  # T, of shape (n, n)

    @property
    def mean(self) -> float:
        return float(np.linalg.solve(-self.rates.T, self.start).sum())

    def after_deductible(self, deductible: float) -> tuple[float, "Phases"]:
        """P(Y > deductible), and the law of the excess: it starts in the phase that the claim has reached."""
        reached = occupation(self.start, self.rates, np.array([deductible]))[0]
        passing = float(reached.sum())
        return passing, Phases(reached / (passing or 1), self.rates)


def phases_of(law: ClaimLaw) -> Phases | None:
    """The law as a phase-type law, if it is one, an Erlang law, or a mixture of these."""
    if isinstance(law, laws.PhaseType):
        return Phases(law.start, law.rates)
    if isinstance(law, laws.Mixture):
        weights, parts = list(law.weights), [phases_of(component) for component in law.components]
    elif erlangs := erlang_parts(law):
        weights = [part.weight for part in erlangs]
        parts = [Phases(np.eye(n)[0], rate * (np.eye(n, k=1) - np.eye(n))) for _, n, rate in erlangs]
    else:
        return None
    found = [part for part in parts if part is not None]
    if len(found) < len(parts) or sum(len(part.start) for part in found) > MOST_PHASES:
        return None
    from scipy.linalg import block_diag

    start = np.concatenate([weight * part.start for weight, part in zip(weights, found, strict=True)])
    return Phases(start, block_diag(*(part.rates for part in found)))


@dataclass(frozen=True)
class PhaseTypeClaims(ClosedForm):
    """ψ(x) = a·exp((T + t·a)x)·1, where t = −T·1 and a = −α·T⁻¹·λ/c starts a ladder height."""

    phases: Phases
    income: float  # premium per claim, c/λ

    @property
    def name(self) -> str:
        return "phase-type claims"

    def _ruin(self, surplus: Array) -> Array:
        start, rates = self.phases
        ladder = np.linalg.solve(-rates.T, start) / self.income
        generator = rates + np.outer(np.maximum(-rates.sum(axis=1), 0), ladder)
        ruin = occupation(ladder, generator, surplus).sum(axis=1)
        return np.where(surplus * np.abs(generator).max() < _MOST_STEPS, ruin, np.nan)
