"""A policy's rows, read as bands of the surplus and as controls in each cell."""

import numpy as np

from ruinopt.discretize.dividends.rows import Action
from ruinopt.discretize.dynamics import Array, Cells


def band_edges(edges: Array, action: Cells, values: Array) -> Array:
    """b₀, a₁, b₁, …: nothing is paid below b₀, nor between aₖ and bₖ. `action` is that of each node."""
    if (action == Action.PAY_RATE).any():
        return edges[np.diff(action == Action.PAY_RATE, prepend=False)]
    pays, widths = np.r_[action == Action.PAY, True], np.diff(edges)
    slopes, found = np.diff(values) / widths, []
    for node in np.flatnonzero(pays[:-1] != pays[1:]):
        if not pays[node]:  # waiting up to a node that pays down again is a barrier between the two
            found.append(edges[node] + (widths[node] / 2 if action[node] == Action.WAIT else 0.0))
            continue
        # V has a kink in this cell, from the slope 1 to about that of the next cell.
        above = slopes[node + 1] - 1 if action[node + 1] == Action.WAIT else 0.0
        waiting = np.clip((slopes[node] - 1) / above, 0, 1 - 1e-6) if above > 0 else 0.5
        found.append(edges[node + 1] - waiting * widths[node])
    return np.array(found)


def governing_nodes(action: Cells) -> Cells:
    """For each cell, the node whose controls apply in it: where all is paid at once, the barrier's."""
    nodes, pays = np.arange(len(action)), action == Action.PAY
    below = np.maximum.accumulate(np.where(pays, 0, nodes))
    return np.where(pays[:-1] & ~pays[1:], nodes[1:], below[:-1])
