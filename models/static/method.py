"""The methods of the prevention and premium problems."""

from ruinopt.models.errors import InputError
from ruinopt.models.problem import Settings

METHODS = ("nlp", "conic")


def check_method(settings: Settings, problem: str) -> None:
    if settings.method is not None and settings.method.strip().lower() not in METHODS:
        reason = (
            f"{settings.method!r} does not apply to a {problem} problem. Choose from: {', '.join(METHODS)}."
        )
        raise InputError(reason, "solve.method")
