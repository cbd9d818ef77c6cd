"""A claim law from whatever a user has: a table, a SciPy law, losses, or a mixture of any of these."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.banded import Banded
from ruinopt.models.laws.base import ClaimLaw
from ruinopt.models.laws.censored import from_censored, from_values
from ruinopt.models.laws.discrete import Discrete
from ruinopt.models.laws.fitted import FITTED_LAWS
from ruinopt.models.laws.keys import law_name, not_negative, refuse_unknown, rescaled, weights_for
from ruinopt.models.laws.mixture import Mixed
from ruinopt.models.laws.phase_type import PhaseType
from ruinopt.models.laws.sample import Sample
from ruinopt.models.laws.shifted import Uniform
from ruinopt.models.table import plain_keys

_TOO_DEEP = f"nests mixtures more than {limits.MIXTURE_DEPTH} deep. List the laws in one mixture."


class Mixture(Mixed):
    """A claim comes from one of the `components`, chosen in proportion to the `weights`."""

    def __init__(
        self, *, components: Sequence[Any] | None = None, weights: ArrayLike | None = None, **other: Any
    ) -> None:
        refuse_unknown(other, "a mixture", ("components", "weights"))
        if not isinstance(components, list | tuple) or not components:
            raise InputError("must be a list of laws, each with a `weight`.", "components")
        given = weights_for(len(components), weights, "components")
        laws: dict[int, ClaimLaw] = {}
        for place, component in enumerate(components):
            try:
                laws[place] = as_law(component)
            except InputError as error:
                raise error.under(f"components.{place}") from None
        laws = {place: law for place, law in laws.items() if given[place]}
        super().__init__(list(laws.values()), given[given > 0])
        self._notes = rescaled(given)
        self.depth: int = 1 + max(getattr(law, "depth", 0) for law in self.components)
        if self.depth > limits.MIXTURE_DEPTH:
            raise InputError(_TOO_DEEP, "components")
        heaviest = max(laws, key=lambda place: (laws[place].mean == math.inf, laws[place].second_moment))
        self.tail_key = laws[heaviest].tail_key.replace("claims", f"claims.components.{heaviest}", 1)

    def warnings(self) -> list[str]:
        return [*self._notes, *super().warnings()]


LAWS: dict[str, Callable[..., ClaimLaw]] = {
    **FITTED_LAWS,
    "uniform": Uniform,
    "discrete": Discrete,
    "banded": Banded,
    "phase_type": PhaseType,
    "mixture": Mixture,
}

_ELSEWHERE = {  # what other packages call our laws, for a suggestion
    "exp": "exponential",
    "expon": "exponential",
    "erlang": "gamma",
    "lnorm": "lognormal",
    "pareto1": "pareto",
    "pareto_i": "pareto",
    "pareto2": "lomax",
    "pareto_2": "lomax",
    "pareto_ii": "lomax",
    "gpd": "generalised_pareto",
    "genpareto": "generalised_pareto",
    "burr12": "burr",
    "histogram": "banded",
    "constant": "discrete",
    "empirical": "discrete",
}
_file_readers: list[Callable[[Mapping[str, Any]], ClaimLaw]] = []


def read_files_with(reader: Callable[[Mapping[str, Any]], ClaimLaw]) -> None:
    """Let `as_law` hand a table with a `file` to `reader`. The laws themselves know no file format."""
    _file_readers.append(reader)


def as_law(given: Any) -> ClaimLaw:
    """The law of a `[claims]` table, a `scipy.stats` distribution, or losses in one column."""
    if isinstance(given, ClaimLaw):
        return given
    if isinstance(given, Mapping):
        return _from_table(given, depth=0)
    if isinstance(given, str | os.PathLike):
        raise InputError(
            f'must be a table such as {{ law = "gamma", ... }} or {{ file = ... }}, not {given!r:.60}.'
        )
    if hasattr(given, "__len__"):
        return _from_losses(given)
    if hasattr(given, "support") and hasattr(given, "cdf"):
        from ruinopt.models.laws.from_scipy import from_scipy

        return from_scipy(given)
    raise InputError(
        f"must be a table with a `law` or a `file`, a scipy.stats law, or losses; not {given!r:.60}."
    )


def _from_losses(given: Any) -> ClaimLaw:
    if hasattr(given, "num_censored"):
        return from_censored(given)
    if getattr(given, "shape", ())[1:] == (1,):
        given = given.iloc[:, 0] if hasattr(given, "iloc") else np.ravel(given)
    return Sample(given)


def _from_table(table: Mapping[Any, Any], depth: int) -> ClaimLaw:
    keys = plain_keys(table)
    if "file" in keys:
        if not _file_readers:
            raise InputError("needs the reader of files. Import ruinopt.read_claims first.", "file")
        return _file_readers[-1](keys)
    if "law" not in keys:
        for key in keys:
            if "Did you mean" in (hint := suggest(key, ("law", "file"))) and key not in ("low", "scale"):
                raise InputError(f"is not a key here. {hint}", key)
        if "values" not in keys:
            raise InputError(f"is missing. Give a `file` of losses, or one of: {', '.join(LAWS)}.", "law")
    name = keys.pop("law", "discrete")
    if isinstance(name, ClaimLaw) and not keys:
        return name
    name = law_name(name)
    if name not in LAWS:
        raise InputError(f"there is no law {name!r:.60}. {suggest(_ELSEWHERE.get(name, name), LAWS)}", "law")
    if "self" in keys:
        raise InputError(f"is not a key of the {name} law.", "self")
    if name == "mixture":
        keys = _with_components(keys, depth + 1)
    model = {key: keys.pop(key, None) for key in ("tail_above", "fit", "reported_above")}
    caps = {key: keys.pop(key, None) for key in ("censored", "capped_at")}
    law = LAWS[name](**keys)
    if not isinstance(law, Discrete):
        if given := [key for key, value in (model | caps).items() if value is not None]:
            raise InputError("is about losses, so it needs a `file` or `values`. Remove it.", given[0])
        return law
    if any(value is not None for value in caps.values()):
        law = from_values(keys["values"], keys.get("weights"), **caps)
    return law.modelled(**model)


def _with_components(keys: dict[str, Any], depth: int) -> dict[str, Any]:
    """The keys of a mixture, with each component's `weight` taken out of its table."""
    if depth > limits.MIXTURE_DEPTH:
        raise InputError(_TOO_DEEP, "components")
    if not isinstance(keys.get("components"), list | tuple):
        return keys
    laws, weights = [], []
    for place, entry in enumerate(keys["components"]):
        try:
            table = plain_keys(entry) if isinstance(entry, Mapping) else {"law": as_law(entry)}
            if ("weight" in table) == ("weights" in keys):
                fault = "is given twice, here and in `weights`." if "weights" in keys else "is missing."
                raise InputError(f"{fault} Give each component one `weight`.", "weight")
            if "weight" in table:
                weights.append(not_negative("weight", table.pop("weight")))
            laws.append(_from_table(table, depth))
        except InputError as error:
            raise error.under(f"components.{place}") from None
    return {"weights": weights, **keys, "components": laws}
