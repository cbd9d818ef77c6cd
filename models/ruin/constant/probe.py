"""What the user's own constraints mention, which decides whether a constant treaty can obey them."""

from typing import TYPE_CHECKING

import numpy as np

from ruinopt.models.constraint import Constraint
from ruinopt.models.ruin.constraints import CededPremium, RuinCap
from ruinopt.models.ruin.keys import RuinKeys

if TYPE_CHECKING:
    from ruinopt.models.ruin.model import RuinModel

_PROBES = np.r_[0, np.geomspace(1e-3, 1e7, 21)]  # edges, in typical claims, on which users' rows are tried


def _own_constraints(problem: RuinKeys) -> list[Constraint]:
    return [each for each in problem.rows_for_a_constant if type(each) not in (CededPremium, RuinCap)]


def _probe(problem: RuinKeys, own: list[Constraint]) -> "RuinModel":
    """A model with a few cells, on which to see what the user's rows mention."""
    from ruinopt.models.ruin.model import RuinModel

    return RuinModel(problem.replace(objective="ruin"), problem.book.scale * _PROBES, own, 0.0)


def rows_read_the_capital(problem: RuinKeys) -> bool:
    """Whether a user's constraint uses `model.capital`, which only the model of a constant treaty has."""
    if problem.target_ruin and (own := _own_constraints(problem)):
        try:
            _probe(problem, own)
        except (AttributeError, LookupError) as missing:
            return "has no attribute 'capital'" in str(missing)
    return False


def rows_ignore_the_surplus(problem: RuinKeys) -> bool:
    """Whether the user's constraints say the same of every cell and link none, apart from caps on ψ."""
    own = _own_constraints(problem)
    if not own or rows_read_the_capital(problem):
        return True
    from ruinopt.models.ruin.rows import sort_rows

    try:
        program = _probe(problem, own)
    except LookupError:  # they name a cell
        return False
    rows = sort_rows(program)
    at_given_surpluses = all("ruin_factor" in str(row.body) for row in rows.caps)
    stepped = any(getattr(each, "edges", ()) for each in own)
    return at_given_surpluses and not (rows.links or stepped) and len(set(rows.rules)) == 1
