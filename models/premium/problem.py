"""Which premium, and which deductible, should a sole insurer offer?"""

from typing import TYPE_CHECKING, Any, cast

from ruinopt.models.premium.keys import PremiumKeys

if TYPE_CHECKING:
    from ruinopt.models.premium.program import PremiumProgram


class PremiumProblem(PremiumKeys):
    """A higher premium earns more from each customer, but fewer buy, and those are the worse risks."""

    def build(self, **settings: Any) -> "PremiumProgram":
        return cast("PremiumProgram", super().build(**settings))

    def _build(self) -> "PremiumProgram":
        from ruinopt.models.premium.program import PremiumProgram  # Pyomo is slow to import

        return PremiumProgram(self)
