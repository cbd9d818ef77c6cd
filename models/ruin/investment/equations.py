"""The cell equations with a Brownian term, as a Pyomo grey box."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ruinopt.discretize.cells import BLOCK
from ruinopt.discretize.diffusion.march import DiffusionMarch, DiffusionMenu
from ruinopt.discretize.diffusion.rows import rows
from ruinopt.discretize.diffusion.sensitivity import LinearisedDiffusion
from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.space import ControlSpace
from ruinopt.discretize.spline import SplineRows, SummedRows
from ruinopt.models.ruin.equations import Reduced, equations_for
from ruinopt.models.ruin.model import CELL_OUTPUTS


class _RowsOfJumps(SummedRows):
    """The claims' part of the rows. It keeps the coordinates of its last move, with the exposure."""

    def move(self, controls: Array) -> None:
        super().move(controls)
        self.coordinates = controls


class ReducedDiffusion(Reduced):
    """`Reduced` with a Brownian term. The masses and the values of φ′ at the edges are both eliminated."""

    menu: DiffusionMenu

    @cached_property
    def _spline(self) -> _RowsOfJumps:
        shape, lengths = (self.count, len(CELL_OUTPUTS) + 1 + self.count), self.menu.lengths
        spacing, held, parts = np.broadcast_to(self.settings.spacing, len(lengths)), np.zeros(shape), []
        for line, own in self.menu.jumps.lines:
            if line.axes:
                parts.append(
                    (SplineRows(partial(self._rows_of, line), shape, lengths[own], spacing[own]), own)
                )
                continue
            for cells in np.array_split(np.arange(self.count), 1 + self.count // BLOCK):
                found = self._rows_of(line, cells, np.empty((len(cells), 1, 0)))[:, 0]
                held[cells, : found.shape[-1]] += found
        return _RowsOfJumps(held, parts)

    def _rows_of(self, space: ControlSpace, cells: Cells, coordinates: Array) -> Array:
        space.checkpoint()
        business = space.at(coordinates[:, :, None])
        slopes = self.grid.slopes if self.settings.slopes is None else self.settings.slopes
        found = rows(business, self.grid.edges, cells[:, None, None], slopes=slopes)
        outputs = (getattr(business, term) + 0 * found[..., :1] for term in CELL_OUTPUTS.values())
        return np.concatenate([*outputs, found], axis=-1)

    def linearised(self, masses: Array | None = None) -> Any:
        slopes = self.grid.slopes if self.settings.slopes is None else self.settings.slopes
        spline = self._spline
        return LinearisedDiffusion(
            self.menu, spline, spline.coordinates, len(CELL_OUTPUTS), self.grid.edges, slopes
        )


@equations_for.register
def _(grid: DiffusionMarch, full_space: bool) -> Reduced:
    return ReducedDiffusion(grid)
