"""A problem's portfolio, with the frequency of its claims file where none is stated."""

from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from ruinopt.models.contracts.portfolio import Portfolio


def _counted(given: Portfolio, info: ValidationInfo) -> Portfolio:
    """Fill in the claims file's frequency, but not as stated: a copy with other claims then takes theirs."""
    if "frequency" in given.model_fields_set or "claims" not in info.data:
        return given
    keys = dict(given.replace().for_claims(info.data["claims"]))
    return type(given).model_construct(set(given.model_fields_set), **keys)


CountedPortfolio = Annotated[Portfolio, AfterValidator(_counted)]
