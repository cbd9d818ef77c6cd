"""Narrower cells for a renewed policy, where they lower ψ most."""

from dataclasses import replace

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.models.ruin.renewal.layout import MOST_ENTRIES, MOST_PINS, Layout, most_cells

_MOST_SPLITS, _MOST_PARTS = 3, 12  # rounds of splitting, and the parts of a cell in one
_ALLOWED, _AIM = 0.65, 0.4  # shares of the tolerance that cells may cost, and that splitting aims at


def refined(layout: Layout) -> Layout:
    """The layout with its cells split, as far as the limits allow, while they cost too much ψ.

    Where the best level tracks the surplus, a cell in n parts costs 1/n as much. The sum is then least
    with n in proportion to the root of the cost.
    """
    tolerance = layout.measure.tolerance
    for _ in range(_MOST_SPLITS):
        costs, choices = _costs_of_cells(layout)
        if costs.sum() > _ALLOWED * tolerance:
            roots = np.sqrt(costs)
            parts = np.ceil(np.clip(roots * roots.sum() / (_AIM * tolerance), 1, _MOST_PARTS))
        elif _misleads(layout):
            parts = np.full(len(costs), 2.0)
        else:
            break
        if (room := _room(layout)) < (wanted := (parts - 1).sum()):
            parts = 1 + np.floor((parts - 1) * room / wanted + 0.5)
        if not (split := np.flatnonzero(parts > 1)).size:
            break
        inner = [
            np.linspace(layout.edges[cell], layout.edges[cell + 1], 2 * int(parts[cell]) + 1)
            for cell in split
        ]
        # The middles get their levels too, or the bound on ψ would share the loss that it is to show.
        near = np.concatenate(
            [np.full(len(each) - 1, choices[cell]) for cell, each in zip(split, inner, strict=True)]
        )
        menu = layout.menu.tracking(near, np.concatenate([each[:-1] for each in inner]))
        layout = replace(
            layout,
            menu=menu,
            edges=np.unique(np.concatenate([layout.edges, *(each[2:-1:2] for each in inner)])),
        )
    return layout


def _misleads(layout: Layout) -> bool:
    """Whether the cells are so wide that induction picks the wrong levels.

    Cells wider than a period's spread add variance to each step, which tells over many periods.
    """
    measure, admitted = layout.measure, layout.everything()
    least, errors = layout.bound(admitted).ruin(layout.wanted)
    if errors.max() <= measure.tolerance:
        return False
    policies = layout.policies(layout.menu.levels[layout.least_ruin(admitted)[0]])
    curve = measure.curve_of_policies(measure.problem.book, policies, measure.tolerance / 2)
    return bool((curve.ruin(layout.wanted)[0] - least).max() > _ALLOWED * measure.tolerance)


def _room(layout: Layout) -> int:
    """The cells that can be added, within their limit and that of the table of steps."""
    menu, cells = layout.menu, layout.shape[1]
    more = np.arange(1, most_cells(menu) + MOST_PINS - cells + 1)
    entries = len(menu.options) + 2 * more * bool(menu.on_total)
    fits = (entries * (2 * (cells + more)) ** 2 <= MOST_ENTRIES) | (layout.measure.periods == 1)
    return int(fits.sum())


def _costs_of_cells(layout: Layout) -> tuple[Array, Cells]:
    """The ψ lost by holding a level across each cell, and the cell's entry in the stage that loses most.

    It is ψ at the reported surplus that loses most.
    """
    cells = layout.by_cell
    held, best = cells.best(weights=layout.weights), cells.best()
    wanted, lost = layout.wanted, (held.values - best.values)[0, :, 0]
    start = wanted[np.interp(wanted, cells.grid.points, lost).argmax()]
    costs = cells.losses(held.choices.repeat(2, axis=1), best, start).reshape(*layout.shape, 2).sum(axis=-1)
    return costs.sum(axis=0), held.choices[costs.argmax(axis=0), np.arange(layout.shape[1])]
