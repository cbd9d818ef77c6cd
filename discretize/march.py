"""A policy on a grid with its masses, and what each cell's mass would be under other controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple, Self

import numpy as np

from ruinopt.discretize.cells import beyond, density_slopes, inflow_and_pivot, masses
from ruinopt.discretize.dynamics import Array, Cells, Generator, Levels, Mask
from ruinopt.discretize.grid import middles
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.ridges import gain_by_sliding
from ruinopt.discretize.scores import CLOSE, Score, Scores
from ruinopt.discretize.search import Search
from ruinopt.discretize.space import ControlSpace, Rule, Rules, by_form

JUMP = 0.1  # a change of coordinate between neighbours that is more than a trend
SLIDE_MARGIN = 0.15  # of the surplus: about how far a coarse grid misplaces the end of a slide
NEARLY = 0.03  # a step of policy iteration that is too short to change which basin is best
CONVERGED = 2e-4  # a step of policy iteration after which the next gains its square, or a tenth beside a jump
MOST_STEPS = 40  # of policy iteration, which needs a few from a guide and a dozen from afar
_SLIDING = 0.3  # the least pace, in coordinate per logarithm of the surplus, of a control that slides
_SUDDEN = 3  # times the change before or after it, which a jump is at the least
_UNREPORTED = 1e-6  # a ψ whose digits do not matter
_LEAST_DRIFT = 1e-3  # of the premium, so that a cell which makes a loss does not count without limit
_MOST_JUMPS = 20  # that are moved at once


class NothingAdmitted(Exception):
    """The rule of some cell admits no controls at all."""


class Jumps(NamedTuple):
    """The jumps of a policy. Each lies between the middles of a cell and the next."""

    cells: Cells
    controls: Cells
    surplus: Array  # at which the levels on its two sides are equally good
    stakes: Array  # the mass that is lost if it is a cell too early or too late


@dataclass(frozen=True)
class March:
    """A policy on a grid, with its masses. The controls were free to choose only in the `searched` cells.

    `coordinates` has the shape (cells, controls), and `slopes` are those of φ′ within the cells.
    """

    menu: Menu
    edges: Array
    coordinates: Array
    masses: Array
    slopes: Array
    searched: Mask
    rules: Rules

    @property
    def certain_ruin(self) -> bool:
        """Whether no controls that the rules admit let a large surplus grow."""
        return bool(np.isinf(self.masses[-1]))

    @property
    def policy(self) -> Policy:
        return Policy(self.edges, self.menu.levels(self.coordinates))

    @cached_property
    def ruin(self) -> Array:
        """At the edges, on this grid alone."""
        return beyond(self.masses) / (1 + self.masses.sum())

    @property
    def changes(self) -> Array:
        """The largest change of a coordinate from each cell to the next."""
        return np.abs(np.diff(self.coordinates, axis=0)).max(axis=1)

    @cached_property
    def sliding(self) -> Mask:
        """Where each control moves steadily and about as fast as the surplus, as it does along a kink."""
        pace = np.diff(self.coordinates, axis=0) / np.diff(np.log(middles(self.edges)))[:, None]
        pace = _padded(pace, 2)
        around = np.stack([pace[at : at + len(self.coordinates)] for at in range(4)])
        return (around.min(axis=0) > _SLIDING) | (around.max(axis=0) < -_SLIDING)

    @property
    def limit(self) -> Array | None:
        """The coordinates to which the best policy tends as the surplus grows, if they are known."""
        return self.menu.asymptote

    @property
    def adds_up(self) -> bool:
        """Whether there are several lines, and a cell's row is the sum of theirs."""
        return len(self.menu.lines) > 1

    def under(self, coordinates: Array) -> Self:
        """The march with other coordinates and their masses. The last is infinite if it makes no profit."""
        menu, whole = self.menu, self.menu.at(coordinates[:, None])

        def generator_of(cells: Cells) -> Generator:
            return whole if len(cells) == len(coordinates) else menu.at(coordinates[cells])

        reach = np.broadcast_to(menu.reach(whole), (len(coordinates), 1))[:, 0]
        [found] = masses(generator_of, self.edges, reach, menu.checkpoint, self.slopes)
        return replace(self, coordinates=coordinates, masses=np.maximum(found, 0))

    def row(self, space: ControlSpace, generator: Generator, cells: Cells) -> tuple[Array, Array]:
        """The inflow and the pivot under these masses, for the whole menu or for one of its lines."""
        return inflow_and_pivot(
            generator, space.reach(generator), self.edges, cells, self.slopes, self.finite_masses
        )

    def score(self, generator: Generator, _: Levels, cells: Cells) -> Array:
        """mᵢ = inflow/pivot from row i and the masses before it, or infinity if the surplus cannot rise."""
        inflow, pivot = self.row(self.menu, generator, cells)
        rises = (pivot > 0) & (generator.income + generator.interest * self.edges[cells] > 0)
        return np.where(rises, np.maximum(inflow, 0) / np.where(rises, pivot, 1), np.inf)

    def excess(self, line: ControlSpace, generator: Generator, _: Levels, cells: Cells) -> Array:
        """A line's inflow − m·pivot at the present mass m. Unlike the mass, this adds up over the lines."""
        inflow, pivot = self.row(line, generator, cells)
        return inflow - self.masses[cells] * pivot

    def loss_rate(self, generator: Generator, _: Levels, cells: Cells) -> Array:
        """The score for a cell in which no controls let the surplus rise."""
        return -generator.drift

    @cached_property
    def finite_masses(self) -> Array:
        """The masses, with zero for an infinite one, on which no cell draws."""
        return np.where(self.masses < np.inf, self.masses, 0.0)

    def scores_in(
        self,
        cells: Cells,
        score: Score,
        space: ControlSpace,
        rules: Sequence[Rule] = (),
        close: Array | None = None,
    ) -> Scores:
        """What a search of some of these cells minimises, over the whole menu or one of its lines."""
        return Scores(
            space,
            score,
            cells,
            self.edges[cells],
            np.full(len(cells), CLOSE) if close is None else close,
            rules,
        )

    def scores_of(self, coordinates: Array, cells: Cells) -> Array:
        """The scores of coordinates of the shape (cells, trials, controls), whatever the rules say."""
        if not len(cells):
            return np.empty(coordinates.shape[:2])
        scores = self.scores_in(cells, self.score, self.menu)
        return scores.values(np.arange(len(cells)), self.menu.levels(coordinates[:, :, None]))

    def distance(self, other: "March") -> float:
        """The most by which ln ψ differs, over 1 − ln ψ. A small ψ is the work of many cells."""
        one, two = (
            np.log(beyond(each.finite_masses) / (1 + each.finite_masses.sum()) + _UNREPORTED)
            for each in (self, other)
        )
        return float((np.abs(one - two) / (1 - one)).max())

    def carried_to(self, edges: Array) -> "March":
        """The same policy on other cells."""
        owner = self.policy.cell(middles(edges))
        return March(
            self.menu,
            edges,
            self.coordinates[owner],
            -np.diff(np.interp(edges, self.edges, beyond(self.masses))),
            density_slopes(self.edges, self.masses, edges),
            self.searched[owner],
            [self.rules[cell] for cell in owner],
        )

    @cached_property
    def regrets(self) -> Array:
        """How much larger each mass would be, relatively, under the controls one width below, and above."""
        surplus, found = middles(self.edges)[:, None], np.zeros((2, len(self.masses)))
        around = self.coordinates[self.policy.cell(surplus + np.diff(self.edges)[:, None] * [0, -1, 1])]
        cells = np.flatnonzero(self.searched & (around != around[:, :1]).any(axis=(1, 2)))
        found[:, cells] = self._regrets_of(around[cells], cells)
        found[0, 0] = found[:, 1].min()  # there is no cell below the first
        return found

    @cached_property
    def jumps(self) -> Jumps:
        """The sudden changes of each control, located by where its gain from the change passes zero."""
        steps = _padded(np.abs(np.diff(self.coordinates, axis=0)), 1)
        with np.errstate(divide="ignore"):
            slide = np.diff(np.log(self.edges[:-1]))[:, None]  # the step of a level that follows the surplus
        before, step, after = steps[:-2], steps[1:-1], steps[2:]
        slide = np.where(np.maximum(before, after) > CLOSE, slide, 0.0)
        sudden = (step > JUMP + slide) & (step > _SUDDEN * np.minimum(before, after))
        cells, controls = np.nonzero(sudden & (self.searched[:-1] & self.searched[1:])[:, None])
        both = np.r_[cells, cells + 1]
        own, other = self.coordinates[both], self.coordinates[np.r_[cells + 1, cells]]
        if self.adds_up:  # the other lines keep their own controls
            lines = np.repeat(
                np.arange(len(self.menu.lines)), [len(line.axes) for line, _ in self.menu.lines]
            )
            other = np.where(lines == np.tile(lines[controls], 2)[:, None], other, own)
        early, late = self._regrets_of(np.stack([own, other], axis=1), both).reshape(2, -1) + 1e-15
        middle = middles(self.edges)
        surplus = middle[cells] + (middle[cells + 1] - middle[cells]) * early / (early + late)
        return Jumps(cells, controls, surplus, (early + late) * self.masses[cells])

    def _regrets_of(self, trials: Array, cells: Cells) -> Array:
        """The regret of each trial but the first, which is the cell's own: (trials − 1, cells)."""
        own, *others = self.scores_of(trials, cells).T
        with np.errstate(invalid="ignore"):
            return np.clip(np.nan_to_num((others - own) / np.maximum(self.masses[cells], 1e-300)), 0, 1)

    @property
    def losses(self) -> Array:
        """About twice what each cell adds to ψ by holding one level. A jump between cells costs nothing."""
        return self.regrets.min(axis=0) * self.masses / (1 + self.masses.sum())

    @cached_property
    def hidden_losses(self) -> Array:
        """What each cell adds to ψ by not sliding along a kink, where only its width keeps it from that.

        This is only sought if the policy slides somewhere.
        """
        free = self.searched & np.array([rule is None for rule in self.rules])
        cells, found = np.flatnonzero(free[1:-1]) + 1, np.zeros(len(free))
        if not (len(cells) and self.sliding.any() and self.menu.has_kinks):
            return found
        lower = np.maximum(1.5 * self.edges[cells] - self.edges[cells + 1] / 2, 0)
        for line, own in self.menu.lines:
            scores = self.scores_in(cells, partial(self.excess, line), line)
            gains = (
                gain_by_sliding(scores, lower, control, self.coordinates[cells, own])
                for control in range(len(line.axes))
            )
            found[cells] += reduce(np.maximum, gains, np.zeros(len(cells)))
        # What one cell saves is saved again in those that draw on it: in all, the gain over the drift.
        generator = self.menu.at(self.coordinates)
        drift = (
            np.maximum(generator.drift, np.ravel(generator.drift)[-1]) + generator.interest * self.edges[:-1]
        )
        found /= np.maximum(drift, _LEAST_DRIFT * generator.premium)
        return found * self.ruin[1:] / (1 + self.masses.sum())

    def with_jumps_moved(self) -> Array:
        """The coordinates, with those beside each jump carried across it for as long as they are better."""
        moved, count = self.coordinates.copy(), len(self.coordinates)
        for jump in np.flatnonzero(self.changes > JUMP)[:_MOST_JUMPS].tolist():
            for source, cells in ((jump, np.arange(jump + 1, count)), (jump + 1, np.arange(jump, -1, -1))):
                for some in np.split(cells, [2, 16]):  # most jumps stay, or move only a little
                    pairs = self.coordinates[np.c_[np.full_like(some, source), some]]
                    carried, own = self.scores_of(pairs, some).T
                    admitted = self.menu.admitted([self.rules[cell] for cell in some], pairs[:, 0])
                    better = np.logical_and.accumulate((carried < own) & admitted)
                    moved[some[better]] = self.coordinates[source]
                    if not better.all():
                        break
        return moved

    def with_control_redone(self, control: int) -> Array:
        """The coordinates, with one control chosen afresh by policy iteration and the others held."""
        grid, cells, step = self.under(self.coordinates), np.arange(len(self.coordinates)), np.inf
        for _ in range(MOST_STEPS):
            coordinates, seeds = (
                grid.coordinates.copy(),
                grid.coordinates[np.c_[cells, np.maximum(cells - 1, 0)]],
            )
            for some, rules in by_form(grid.rules, cells):
                scores = grid.scores_in(some, grid.score, grid.menu, rules)
                search = Search(scores, seeds[some], scan=step > NEARLY, wide=True)
                coordinates[some], least = search.along(control)
                if np.isinf(least).any():
                    return self.coordinates
            before, grid = grid, grid.under(coordinates)
            if (step := grid.distance(before)) < CONVERGED:
                break
        return grid.coordinates


def _padded(table: Array, rows: int) -> Array:
    """With this many rows of zeros at each end."""
    zeros = np.zeros((rows, table.shape[1]))
    return np.concatenate([zeros, table, zeros])
