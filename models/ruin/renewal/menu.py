"""The levels among which backward induction chooses."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import optimize

from ruinopt.discretize.dynamics import Array, Axis, Cells
from ruinopt.discretize.renewal.jumps import jumps_of_ruin
from ruinopt.discretize.renewal.step import Period
from ruinopt.models.contracts.period import Terms
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.renewal import limits
from ruinopt.models.ruin.renewal.measure import AtRenewals, heavy_tail_refused
from ruinopt.models.watch import checkpoint

_SPACING = 0.1  # in a level's coordinate; it costs about 2e-5 in ψ, which the solver then recovers
_FEWEST, _FEWEST_ALONE = 8, 32  # intervals of a range beside others, and of the only one
_MOST = 600  # entries of a menu that has ranges
_FOR_A_TOTAL = 128  # intervals for a stop loss. The total's law is narrow, and one law serves all its levels
_EXACTLY = 1e-6  # of a level that tracks the surplus, which is then taken on the safe side
_UNREACHED = 1e-8  # a level on the total is cut where the total exceeds it this seldom
_MOST_JUMPS = 300  # of ψ that get a node in the bound
_JUMP_ENTRIES = 10**6  # their number squared, times the entries of the menu


@dataclass(frozen=True)
class LevelMenu:
    """A lattice over the free levels. Tables of levels or coordinates have a last dimension for the axes."""

    measure: AtRenewals
    extended: Array | None = None  # all its entries, if they are more than the lattice

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """The book's axes, with the range of a stop loss cut to what a period's total can reach."""
        book = self.measure.problem.book
        axes = dict(book.axes)
        if len([axis for axis in axes.values() if not axis.discrete]) > limits.FREE_LEVELS:
            reason = (
                f"lets over {limits.FREE_LEVELS} ranges be chosen at each renewal, which is the limit. "
                'Hold some at a number, or all by the constraint `kind = "constant"`.'
            )
            raise InputError(reason, "period")
        bare = self.measure.own.at({name: axis.neutral for name, axis in axes.items()}).period.claims
        for name in book.whole_account.keys() & axes.keys():
            if not (axis := axes[name]).discrete and bare.mean > 0:
                sizes = bare.mean + bare.spread * 2.0 ** np.arange(2, 14)
                unreached = sizes[
                    min(int((bare.total(0).survival(sizes) > _UNREACHED).sum()), len(sizes) - 1)
                ]
                top = min(axis.top, axis.low + float(unreached))
                axes[name] = replace(axis, top=top, shift=bare.mean + bare.spread)
        if self.measure.periods is None and bare.heavy_tailed:  # an unlimited level would keep that tail
            axes = {
                name: axis if axis.discrete else replace(axis, high=axis.top) for name, axis in axes.items()
            }
        return axes

    @cached_property
    def ranged(self) -> list[int]:
        """The places of the axes that take a range, and not `choices`."""
        return [place for place, axis in enumerate(self.axes.values()) if not axis.discrete]

    @property
    def on_total(self) -> list[int]:
        """Those of the `ranged` places whose level acts on a period's total."""
        return [at for at in self.ranged if list(self.axes)[at] in self.measure.problem.book.whole_account]

    @cached_property
    def intervals(self) -> list[int]:
        """The number of intervals between the entries on each axis."""
        listed = math.prod(len(axis.breakpoints) for axis in self.axes.values() if axis.discrete)
        most = max(int((_MOST / listed) ** (1 / max(len(self.ranged), 1))), _FEWEST)
        found = []
        for name, axis in self.axes.items():
            fewest = _FEWEST_ALONE if len(self.ranged) == 1 else _FEWEST
            count = min(max(math.ceil(axis.length / _SPACING), fewest), most)
            if name in self.measure.problem.book.whole_account:
                count = min(2 * most, _FOR_A_TOTAL) if len(self.ranged) < limits.FREE_LEVELS else most
            found.append(len(axis.breakpoints) - 1 if axis.discrete else count)
        if math.prod(count + 1 for count in found) > limits.MENU:
            reason = (
                f"would choose among over {limits.MENU:,} treaties at each renewal, which is the limit. "
                'Give fewer `choices`, or hold them by the constraint `kind = "constant"`.'
            )
            raise InputError(reason, "period")
        return found

    def levels_at(self, coordinates: Array) -> Array:
        return np.stack(
            [axis.level(coordinates[..., at]) for at, axis in enumerate(self.axes.values())], axis=-1
        )

    def coordinates_of(self, levels: Array) -> Array:
        return np.stack(
            [axis.coordinate(levels[..., at]) for at, axis in enumerate(self.axes.values())], axis=-1
        )

    def named(self, levels: Array) -> dict[str, Array]:
        return dict(zip(self.axes, np.moveaxis(levels, -1, 0), strict=True))

    def terms_at(self, levels: Array) -> Terms:
        checkpoint()
        return self.measure.own.at(self.named(levels))

    @cached_property
    def levels(self) -> Array:
        """The levels of every entry: (entries, axes)."""
        if self.extended is not None:
            return self.extended
        knots = [
            np.arange(count + 1) / count * axis.length
            for axis, count in zip(self.axes.values(), self.intervals, strict=True)
        ]
        table = self.levels_at(np.array(list(product(*knots))))
        if self.measure.periods is None:
            heavy = np.array([self.terms_at(each).period.heavy_tailed for each in table])
            if heavy.all() or (self.ranged and heavy.mean() > 0.5):
                raise heavy_tail_refused()
            table = table[~heavy]
        return np.vstack([table, *self._safest_near(table)])

    def _safest_near(self, table: Array) -> list[Array]:
        """The level on a period's total that makes the worst loss least, which no lattice holds exactly."""
        losses = [self._worst_at(each) for each in table]
        best, names, found = table[np.argmin(losses)], list(self.axes), []
        for at in self.on_total:
            if min(losses) < math.inf:
                knots = np.unique(np.minimum(table[:, at], self.axes[names[at]].top))
                ends = knots.take(knots.searchsorted(best[at]) + np.array([-1, 1]), mode="clip")
                there = np.arange(len(best)) == at

                def loss(level: float, there: Array = there) -> float:
                    return self._worst_at(np.where(there, level, best))

                least = optimize.minimize_scalar(loss, bounds=ends, options={"xatol": 1e-4 * np.ptp(ends)})
                found.append(np.where(there, least.x, best))
        return found

    def tracking(self, near: Cells, surplus: Array) -> "LevelMenu":
        """The menu with, for each surplus, the level on the total whose worst loss is just that surplus.

        Such a stop loss is often the best, and a lattice misses it by a first-order loss. The other levels
        are those of the entries `near`.
        """
        starts = list(zip(self.levels[near], self.measure.growth * surplus, strict=True))
        found = [
            each
            for at in self.on_total
            for entry, funds in starts
            for each in self._tracked(entry, at, funds)
        ]
        return replace(self, extended=np.vstack([self.levels, *found])) if found else self

    def _tracked(self, entry: Array, at: int, funds: float) -> list[Array]:
        """The `entry` with the highest level in place `at` that loses at most the `funds`, if any does."""
        there = np.arange(len(entry)) == at
        alike = (self.levels == entry)[:, ~there].all(axis=1) & (self.worst_losses < math.inf)
        knots, safe = self.levels[alike, at], self.worst_losses[alike] <= funds
        low = knots[safe].max(initial=-math.inf)
        high = knots[knots > low].min(initial=math.inf)
        if not math.isfinite(high - low):
            return []
        level = optimize.brentq(
            lambda level: self._worst_at(np.where(there, level, entry)) - funds,
            low,
            high,
            xtol=_EXACTLY * high,
        )
        return [np.where(there, max(level - 2 * _EXACTLY * high, low), entry)]

    def _worst_at(self, levels: Array) -> float:
        return self.terms_at(levels).period.worst_loss

    @cached_property
    def terms(self) -> list[Terms]:
        return [self.terms_at(each) for each in self.levels]

    @cached_property
    def options(self) -> list[Period]:
        return [each.period for each in self.terms]

    @cached_property
    def jumps(self) -> Array:
        """Where whole claims can make the least ψ jump, highest first. A range has too many such places."""
        whole = {at: each for at, each in enumerate(self.options) if not self.ranged and each.has_heavy_atoms}
        most = min(_MOST_JUMPS, math.isqrt(_JUMP_ENTRIES // len(self.options)))
        return jumps_of_ruin(whole, self.measure.periods, self.measure.growth, most)

    @cached_property
    def worst_losses(self) -> Array:
        return np.array([each.worst_loss for each in self.options])
