"""Which closed form for the probability of ruin, if any, a problem reduces to."""

import math
from collections.abc import Mapping

from ruinopt.models.closed_forms.erlang import ErlangClaims, after_deductible, erlang_parts
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.closed_forms.phase_type import Phases, PhaseTypeClaims, phases_of
from ruinopt.models.closed_forms.ragulina import ControlledFranchise, FranchiseAndLimit
from ruinopt.models.closed_forms.segerdahl import Segerdahl
from ruinopt.models.laws.base import ClaimLaw
from ruinopt.models.table import Span

# The levers that the closed forms know, each with the level at which it does nothing.
_NEUTRAL = {
    "franchise": 0.0,
    "deductible": 0.0,
    "limit": math.inf,
    "excess_of_loss": math.inf,
    "quota_share": 1.0,
}


def matching(
    law: ClaimLaw,
    *,
    frequency: float,
    premium: float | None,
    loading: float | None,
    interest: float,
    levers: Mapping[str, Span],
    reinsurer_loadings: Mapping[str, float],
) -> ClosedForm | None:
    """The closed form that applies. None where there is none, or where ruin is certain.

    `premium` is the gross rate for the policy terms, and None if they vary. `loading` is the insurer's.
    """
    active = {name: span for name, span in levers.items() if span != (_NEUTRAL.get(name),) * 2}
    if active.get("prevention") == (0, 0):  # any other spend is the caller's to fold into the rates
        del active["prevention"]
    varying = {name for name, span in active.items() if not span.fixed}
    parts = erlang_parts(law)
    phases = None if parts else phases_of(law)
    if not (parts or phases) or varying - {"franchise"} or active.keys() - _NEUTRAL.keys():
        return None
    level = _NEUTRAL | {name: span.high for name, span in active.items()}

    # A deductible thins the claims, and leaves those that pass it in the same family.
    if phases:
        (passing, phases), parts = phases.after_deductible(level["deductible"]), ()
    else:
        passing, parts = after_deductible(parts or (), level["deductible"])
    franchise = max(level["franchise"] - level["deductible"], 0.0)
    limit, share = level["limit"], level["quota_share"]
    kept_limit = min(limit, level["excess_of_loss"])
    plain = franchise == 0 and math.isinf(kept_limit)
    exponential = len(parts) == 1 and parts[0].shape == 1
    if not (passing > 0 and share > 0 and kept_limit > 0 and (plain or exponential)):
        return None
    mean = phases.mean if phases else sum(part.weight * part.shape / part.rate for part in parts)
    quota_price = (1 + reinsurer_loadings.get("quota_share", 0.0)) * (1 - share)

    if varying:
        reaches_none = active["franchise"].low <= level["deductible"]
        if loading is None or interest or not (reaches_none and franchise < kept_limit == math.inf):
            return None
        if franchise > 0:
            net_loading = (1 + loading - quota_price) / share - 1
            if not net_loading > 0:
                return None
            return ControlledFranchise(share * mean, net_loading, share * franchise)

    # From here on, everything is per claim that the policy pays on.
    rate = frequency * passing * math.exp(-franchise / mean)
    gross, kept = _paid(mean, franchise, limit), _paid(mean, franchise, kept_limit)
    if rate == 0 or (premium is None and loading is None):
        return None
    income = premium / rate if premium is not None else (1 + (loading or 0.0)) * gross
    income -= (1 + reinsurer_loadings.get("excess_of_loss", 0.0)) * (gross - kept) + quota_price * kept
    if not math.isfinite(income):
        return None
    if interest:
        return Segerdahl(share * mean, rate, rate * income, interest) if plain and exponential else None
    if not income > share * kept:
        return None
    if phases:
        return PhaseTypeClaims(Phases(phases.start, phases.rates / share), income)
    if plain:
        return ErlangClaims(tuple(part._replace(rate=part.rate / share) for part in parts), income)
    return FranchiseAndLimit(share * mean, share * min(franchise, kept_limit), share * kept_limit, income)


def _paid(mean: float, franchise: float, limit: float) -> float:
    """E min(Y, limit) for an exponential claim that is known to exceed the franchise."""
    return limit if limit <= franchise else franchise - mean * math.expm1((franchise - limit) / mean)
