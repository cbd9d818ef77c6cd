"""The treaties that were compared, with the efficient ones marked."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ruinopt.models.ruin.constant.figures import Evaluator, Treaty, Wanted

_SAME = 1e-9  # figures that are this close, relatively, differ by rounding


def alternatives(
    evaluator: Evaluator, compared: Sequence[tuple[Treaty, Wanted, bool]], surplus: float
) -> list[dict[str, Any]]:
    """The `alternatives` of a result, from each treaty with the figures wanted and whether it is feasible.

    One is efficient if no other has as much profit for less capital, or more profit for as little.
    Without a target, ψ at `surplus` takes the place of the capital.
    """
    listed: list[dict[str, Any]] = []
    for treaty, wanted, feasible in compared:
        figures = evaluator.figures(treaty, wanted)
        capital = figures.get("capital", math.inf)
        listed.append(
            {
                "levels": dict(treaty.levels),
                "profit": figures["profit"],
                "capital": capital if math.isfinite(capital) else None,
                "ruin": figures[surplus],
                "feasible": feasible,
            }
        )
    if evaluator.measure.problem.target_ruin:
        risks = np.array([math.inf if each["capital"] is None else each["capital"] for each in listed])
    else:
        risks = np.array([each["ruin"] if each["ruin"] < 1 else math.inf for each in listed])
    profits = np.array([each["profit"] for each in listed])
    for each, profit, risk in zip(listed, profits, risks, strict=True):
        margin = _SAME * abs(profit)
        as_good = (profits >= profit - margin) & (risks <= risk * (1 + _SAME))
        better = (profits > profit + margin) | (risks < risk * (1 - _SAME))
        each["efficient"] = bool(math.isfinite(risk) and not (as_good & better).any())
    return listed
