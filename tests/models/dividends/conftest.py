import pytest

from ruinopt.models.dividends.problem import DividendsProblem


@pytest.fixture(scope="session")
def book():
    """Exponential claims of mean 1 at the rate 1, an income of 1.5 and a discount of 0.05, with changes."""

    def make(cap=None, **changes):
        keys = {"claims": {"law": "exponential", "mean": 1}, "portfolio": {"premium": 1.5}, "discount": 0.05}
        if cap:
            keys["constraints"] = [{"kind": "discounted_ruin", "surplus": cap[0], "at_most": cap[1]}]
        else:
            keys["surplus"] = [0, 2, 5, 10]
        return DividendsProblem(**keys | changes)

    return make


@pytest.fixture(scope="session")
def two_bands():
    """The keys of Azcue and Muler's example."""
    claims = {"law": "gamma", "shape": 2, "scale": 1}
    return {"claims": claims, "portfolio": {"frequency": 10, "premium": 21.4}, "discount": 0.1}
