"""Ruin without interest, for phase-type claims (Asmussen and Rolski, 1991)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinopt.models import laws
from ruinopt.models.closed_forms.erlang import MOST_STEPS, Part, erlang_parts
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.laws.phase_type import MOST_PHASES, occupation


class Phases(NamedTuple):
    """P(Y > t) = α·exp(Tt)·1."""

    start: Array  # α, of shape (n,)
    rates: Array  # T, of shape (n, n)

    @classmethod
    def mixture(cls, weights: Sequence[float], parts: Sequence["Phases"]) -> "Phases":
        from scipy.linalg import block_diag

        start = np.concatenate([weight * part.start for weight, part in zip(weights, parts, strict=True)])
        return cls(start, block_diag(*(part.rates for part in parts)))

    @classmethod
    def of_erlangs(cls, parts: Sequence[Part]) -> "Phases":
        """A mixture of Erlang laws, with a chain of phases for each."""
        chains = [cls(np.eye(n)[0], rate * (np.eye(n, k=1) - np.eye(n))) for _, n, rate in parts]
        return cls.mixture([part.weight for part in parts], chains)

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
        parts = [part for part in map(phases_of, law.components) if part is not None]
        if len(parts) == len(law.components) and sum(len(part.start) for part in parts) <= MOST_PHASES:
            return Phases.mixture(list(law.weights), parts)
    elif (erlangs := erlang_parts(law)) and sum(part.shape for part in erlangs) <= MOST_PHASES:
        return Phases.of_erlangs(erlangs)
    return None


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
        return np.where(surplus * np.abs(generator).max() < MOST_STEPS, ruin, np.nan)
