"""How much of the premium should go on preventing claims?"""

from typing import TYPE_CHECKING, Any, cast

from ruinopt.models.prevention.keys import PreventionKeys

if TYPE_CHECKING:
    from ruinopt.models.prevention.program import PreventionProgram


class PreventionProblem(PreventionKeys):
    """A constant spend lowers the claim rate, and leaves less of the premium to pay claims with."""

    def build(self, **settings: Any) -> "PreventionProgram":
        return cast("PreventionProgram", super().build(**settings))

    def _build(self) -> "PreventionProgram":
        from ruinopt.models.prevention.program import PreventionProgram  # Pyomo is slow to import

        return PreventionProgram(self)
