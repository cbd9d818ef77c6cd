"""Which constraints to blame when they cannot all hold."""

from collections.abc import Callable, Sequence
from itertools import combinations

_EXHAUSTIVE = 6  # beyond this many, trying every subset costs more than a smaller answer is worth


def smallest_clash(names: Sequence[str], feasible: Callable[[tuple[str, ...]], bool]) -> tuple[str, ...]:
    """A smallest subset that cannot hold, given that all the names together cannot."""
    clash = tuple(names)
    if len(clash) > _EXHAUSTIVE:
        for name in names:
            rest = tuple(other for other in clash if other != name)
            if rest and not feasible(rest):
                clash = rest
        return clash
    subsets = (subset for size in range(1, len(clash)) for subset in combinations(clash, size))
    return next((subset for subset in subsets if not feasible(subset)), clash)
