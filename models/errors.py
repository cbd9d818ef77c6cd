"""The one error that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the key, the cause and the remedy."""

    def __init__(self, reason: str, key: str = "") -> None:
        super().__init__(reason, key)
        self.reason = reason
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason

    def under(self, table: str) -> "InputError":
        """The same error, seen from the table that holds the key."""
        return InputError(self.reason, ".".join(part for part in (table, self.key) if part))


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice to a misspelt word, or with all of them."""
    names = list(choices)
    close = get_close_matches(str(word).lower(), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."
