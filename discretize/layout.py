"""Where the cells of the next grid go, given a march on the last.

The shares here only decide how soon a tolerance is met. The error is measured whatever they are.
"""

import math
from itertools import pairwise

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import apart, equidistribute, middles, split
from ruinopt.discretize.march import JUMP, SLIDE_MARGIN, March
from ruinopt.discretize.menu import Menu

FEWEST_CELLS, USUAL_CELLS, MOST_CELLS = 50, 200, 1600

# A moving policy gets a share of the cells, which grows with their number and falls if it loses very little.
_USUAL_SHARE, _LARGEST_SHARE, _SLIGHT_LOSS = 0.4, 0.75, 1e-6
_LINKED_SHARE, _SHARE_PER_MOVE = 0.3, 0.05  # the most for a linked policy; and for each unit of coordinate
# The rest go by the fall of ln ψ and by ln surplus. Each: its share, and its weight below a small ψ.
_FALL_SHARE, _FALL_WEIGHT, _FALL_MATTERS_ABOVE = 0.65, 0.2, 2e-4
_SPREAD_SHARE, _SPREAD_WEIGHT, _SPREAD_MATTERS_ABOVE = 0.35, 0.5, 1e-3
_NO_FALL_BELOW = 1e-9
# The share of a cell's need for new cells that its neighbours get: a move may be found to shift.
_SPILL = np.full(3, 0.3)
_GENTLY = np.array([1.0, 2, 3, 3, 2, 1])  # spreads the step between two cells over six
_JUMPS, _WORST_JUMPS = 12, 3  # those of each line that become edges; and of all, those with narrow cells
_AROUND_A_JUMP = np.array([-0.3, -0.1, 0.1, 0.3])  # in cells of the grid that located it
_WIDEST, _BEYOND_BREAK_EVEN = 0.4, 1.2  # in income per claim, the widest cell that has a pivot; and how far


class TooStiff(Exception):
    """At a small surplus every control loses money so fast that no grid can follow φ."""


def laid_out(old: March, count: int, pins: Array, narrow_steps: bool) -> Array:
    """Edges with cells where ψ falls, where the policy moves, and thinly everywhere else."""
    room, share = room_to_move(old.losses + old.hidden_losses + _losses_along_rules(old), count)
    room = _around_slides(old, room) if narrow_steps else room
    return spread(old, need(old, room, share), count, with_jumps(pins, at_jumps(old), count))


def spread(old: March, shares: Array, count: int, pins: Array) -> Array:
    """The edges of `count` cells that divide the old cells' shares equally."""
    return narrow_enough(old.menu, equidistribute(old.edges, shares, count, pins))


def room_to_move(losses: Array, count: int, usual_share: float = _USUAL_SHARE) -> tuple[Array, float]:
    """How much each cell needs dividing, and the share of the new cells that go by that.

    A loss of second order is least when its square root is spread evenly over the cells.
    """
    room = np.sqrt(losses)
    room = np.maximum(room, np.convolve(room, _SPILL, "same"))
    share = min(usual_share * math.sqrt(count / USUAL_CELLS), _LARGEST_SHARE)
    return room, share * min(float((room**2).sum()) / _SLIGHT_LOSS, 1.0)


def room_for_links(linked: March) -> tuple[Array, float]:
    """`room_to_move` for a policy that is not each cell's best, and so goes by its steps.

    The widths change gently: a limit on the slope would be dodged at an odd wide cell.
    """
    steps = np.where(linked.changes < JUMP, linked.changes * np.sqrt(linked.ruin[1:-1]), 0)
    room = np.convolve(steps, _GENTLY)[2:-2].astype(float)
    return room, min(_SHARE_PER_MOVE * room.sum(), _LINKED_SHARE)


def need(old: March, room: Array, share: float) -> Array:
    """Each cell's share of the new cells: by the fall of ψ, the growth of the surplus, and its `room`."""
    ruin = np.maximum(old.ruin, _NO_FALL_BELOW)
    falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > _FALL_MATTERS_ABOVE, 1.0, _FALL_WEIGHT)
    falls[-1] = 0
    growth = np.diff(np.log(old.edges + old.menu.dynamics.scale / 2))
    growth *= np.where(ruin[:-1] > _SPREAD_MATTERS_ABOVE, 1.0, _SPREAD_WEIGHT)
    parts = ((falls, _FALL_SHARE * (1 - share)), (growth, _SPREAD_SHARE * (1 - share)), (room, share))
    return np.asarray(sum(part * weight / part.sum() for part, weight in parts if part.sum() > 0))


def at_jumps(old: March) -> Array:
    """Surpluses for new edges at the policy's jumps: where the two levels tie, and just around."""
    cells, _, surplus, stakes = old.jumps
    order = np.argsort(-stakes)
    # Several controls may jump at nearly the same place, which needs one edge.
    places = np.interp(surplus[order], middles(old.edges), np.arange(len(old.masses))).round(1)
    order = order[np.sort(np.unique(places, return_index=True)[1])]
    order, worst = order[: _JUMPS * len(old.menu.dynamics.lines)], order[:_WORST_JUMPS]
    spans = np.diff(middles(old.edges))[cells[worst], None]
    return np.r_[surplus[order], (surplus[worst, None] + spans * _AROUND_A_JUMP).ravel()]


def with_jumps(pins: Array, jumps: Array, count: int) -> Array:
    """The pins and the first of the jumps, which take a quarter of the edges at most."""
    jumps = apart(jumps[: count // 4], 0.0)
    return np.r_[pins, jumps[~np.isclose(jumps[:, None], pins, rtol=1e-6, atol=0).any(axis=1)]]


def narrow_enough(menu: Menu, edges: Array) -> Array:
    """The edges, with cells cut up below the break-even surplus, where a wide one has no pivot."""
    coordinates, profit = menu.most_profitable
    if profit > 0 or not menu.dynamics.interest:
        return edges
    if (generator := menu.at(coordinates)).income <= 0:
        raise TooStiff
    earned = generator.interest * edges[:-1]
    widest = _WIDEST * (generator.income + earned) / generator.rate
    parts = np.where(earned < -_BEYOND_BREAK_EVEN * profit, np.ceil(np.diff(edges) / widest), 1)
    if parts.sum() > 2 * MOST_CELLS:
        raise TooStiff
    return split(edges, parts.astype(int))


def _losses_along_rules(old: March) -> Array:
    """What each cell adds to ψ where a rule that changes with the surplus moves a level in steps."""
    dragged = np.array([one is not other for one, other in pairwise(old.rules)]) * np.minimum(old.changes, 1)
    steps = np.minimum(np.r_[dragged[:1], dragged], np.r_[dragged, 0])  # so that a jump does not count
    return steps**2 * old.masses / (1 + old.masses.sum())


def _around_slides(old: March, room: Array) -> Array:
    """The narrow cells of a sliding level, continued a little past both ends of its slide.

    In a wide cell the slide looks worse than it is, so it would never be found to begin or end there.
    """
    widths, slides = np.diff(old.edges), np.asarray(old.sliding.any(axis=1))
    for end in np.flatnonzero(slides[1:] != slides[:-1]).tolist():
        inside = slice(end + 1, end + 5) if slides[end + 1] else slice(max(end - 3, 0), end + 1)
        near = np.diff(
            np.clip(old.edges, *(old.edges[end + 1] * np.array([1 - SLIDE_MARGIN, 1 + SLIDE_MARGIN])))
        )
        room = np.maximum(room, near * np.median(room[inside] / widths[inside]))
    return room
