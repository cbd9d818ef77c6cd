"""A rising, piecewise linear function of a claim. Every contract, and every part that it cedes, is one."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from itertools import pairwise, zip_longest
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.dynamics import Array
from ruinopt.models.contracts.integrals import ClaimIntegrals
from ruinopt.models.contracts.pieces import Jump, Ramp, anywhere
from ruinopt.models.laws import ClaimLaw

_FLAT = 1e-14  # what rounding leaves of slopes that cancel


class NotRising(ValueError):
    """A loss function falls, or is undefined, for some claims."""


class Knot(NamedTuple):
    """Adds slope·(y − at)₊ + jump·1{y > at}."""

    at: Any
    slope: Any
    jump: Any = 0.0


class Loss:
    """Z(Y), for a claim Y of a known law. Losses add, subtract, scale, and can be called on claims.

    Any number in one may be an array, such as a menu of retentions. It then stands for as many functions,
    and its moments have that shape. It is the `Kernel` of the schemes in `discretize`.
    """

    __array_ufunc__ = None  # so that array * loss is a loss, and not an array of them

    def __init__(self, claim: ClaimIntegrals, knots: Iterable[Knot] = (Knot(0.0, 1.0),)) -> None:
        self._claim, self._knots = claim, tuple(knots)
        self._multiple_of: tuple[Loss, Any] | None = None  # whose mean is known, or will be wanted too

    @property
    def law(self) -> ClaimLaw:
        """That of the whole claim Y."""
        return self._claim.law

    def layer(self, retention: ArrayLike, limit: ArrayLike = math.inf) -> "Loss":
        """`limit` xs `retention`: min((Z − retention)₊, limit)."""
        if anywhere(~np.greater_equal(np.minimum(retention, limit), 0)):
            raise NotRising("a layer's retention or limit is negative or undefined")
        top = np.add(retention, limit) if anywhere(np.less(limit, math.inf)) else None
        knots = []
        for piece in self.pieces:
            if isinstance(piece, Ramp):
                end = piece.end if top is None else piece.claim_at(top)
                knots += [Knot(piece.claim_at(retention), piece.slope), Knot(end, -piece.slope)]
            else:
                high = piece.high if top is None else np.minimum(piece.high, top)
                knots.append(Knot(piece.start, 0.0, np.maximum(high - np.maximum(piece.low, retention), 0)))
        return self._ascending([knot for knot in knots if anywhere(knot.at != math.inf)])

    def _ascending(self, knots: list[Knot]) -> "Loss":
        """A loss on the same claim, from knots that need no sorting."""
        loss = type(self)(self._claim, knots)
        loss._ordered = knots
        return loss

    def exceeds(self, amount: ArrayLike) -> "Loss":
        """1 where Z > `amount`, and 0 elsewhere."""
        starts = (np.where(piece.high > amount, piece.claim_at(amount), np.inf) for piece in self.pieces)
        return type(self)(self._claim, [Knot(_least(starts), 0.0, 1.0)])

    def __add__(self, other: Any) -> "Loss":
        if isinstance(other, Loss):
            return type(self)(self._claim, [*self._ordered, *other._ordered])
        return self if isinstance(other, int | float) and other == 0 else NotImplemented  # as `sum` starts

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Loss":
        if not isinstance(other, Loss):
            return NotImplemented
        return type(self)(
            self._claim, [*self._ordered, *(Knot(k.at, -k.slope, -k.jump) for k in other._ordered)]
        )

    def __mul__(self, share: Any) -> "Loss":
        if isinstance(share, Loss):
            return NotImplemented
        knots = [Knot(k.at, _times(k.slope, share), _times(k.jump, share)) for k in self._ordered]
        scaled = self._ascending(knots)
        scaled._multiple_of = self, share
        return scaled

    __rmul__ = __mul__

    def __truediv__(self, parts: Any) -> "Loss":
        return self * (1 / parts)

    def __call__(self, claim: ArrayLike) -> Array:
        claim = np.asarray(claim, dtype=float)
        return _total([piece(claim) for piece in self.pieces], claim)

    @cached_property
    def mean(self) -> Array:
        """E Z."""
        if self._multiple_of and not anywhere(~np.greater_equal(self._multiple_of[1], 0)):
            return np.asarray(self._multiple_of[0].mean * self._multiple_of[1])
        return np.maximum(_total([piece.mean for piece in self.pieces]), 0.0)

    @cached_property
    def second_moment(self) -> Array:
        """E Z², which may be infinite."""
        half = self.second_stop_loss(0.0)
        if constant := self._claim.second_at_infinity:
            half = half - self.tail_slope**2 * np.where(self.tail_slope > 0, constant, 0.0)
        return np.maximum(2 * half, 0.0)

    def distorted_mean(self, power: float) -> Array:
        """∫ P(Z > t)^power dt, for a power in (0, 1]. It may be infinite."""
        beyond = self._claim.distorted_stop_loss(power)
        terms = [
            piece.slope * beyond(piece.start, piece.end)
            if isinstance(piece, Ramp)
            else piece.height * self.law.survival(piece.start) ** power
            for piece in self.pieces
        ]
        return _total(terms)

    def survival(self, t: ArrayLike) -> Array:
        """P(Z > t)."""
        return _total([piece.survival(t) for piece in self.pieces], t)

    def stop_loss(self, t: ArrayLike) -> Array:
        """π(t) = E (Z − t)₊."""
        return _total([piece.stop_loss(t) for piece in self.pieces], t)

    def second_stop_loss(self, t: ArrayLike) -> Array:
        """π₂(t), whose slope is −π(t). It is E (Z − t)₊²/2, up to a constant if the tail is heavy."""
        return _total([piece.second_stop_loss(t) for piece in self.pieces], t)

    def stop_loss_moments(self, t: Array) -> Array:
        """π(t) and π₂(t) as two rows, for a single function and a flat array."""
        return _total([piece.stop_loss_moments(t) for piece in self.pieces], [t, t])

    def second_stop_loss_and_integral(self, t: Array) -> tuple[Array, Array]:
        """π₂(t), and a function that has it as its slope."""
        both = [piece.second_stop_loss_and_integral(t) for piece in self.pieces]
        return _total([value for value, _ in both], t), _total([area for _, area in both], t)

    @cached_property
    def largest(self) -> Array:
        """Z for an infinite claim."""
        return reduce(np.maximum, (piece.high for piece in self.pieces), np.zeros(()))

    @cached_property
    def tail_slope(self) -> Array:
        """The share of ever larger claims that Z takes."""
        return _total([ramp.slope * (ramp.end == np.inf) for ramp in self.ramps])

    @property
    def mgf_limit(self) -> Array:
        """E exp(sZ) is finite for s below this."""
        return np.where(self.tail_slope > 0, self.law.mgf_limit / np.maximum(self.tail_slope, _FLAT), np.inf)

    @property
    def first_plateau(self) -> Array:
        """The least value above zero at which Z stops rising, or infinity."""
        tops = (np.where(piece.high > piece.low, piece.high, np.inf) for piece in self.ramps)
        return np.minimum(_least(tops), self.largest)

    def reach(self, rarity: float) -> Array:
        """The largest Z, apart from a share `rarity` of the claims at which Z is positive."""
        positive = self.survival(0.0)
        least = float(np.min(positive, where=positive > 0, initial=1.0))
        return self(self.law.exceeded(max(rarity * least, 1e-300)))

    def likeliest_kink(self) -> float | None:
        """For a single function, its likeliest positive atom, or else the top of a jump."""
        law, candidates = self.law, []
        for piece, after in zip_longest(self.pieces, self.pieces[1:]):
            end = piece.end if isinstance(piece, Ramp) else piece.start
            plateau = law.survival(end) - (0.0 if after is None else law.survival(after.start))
            candidates.append((float(plateau), float(piece.high)))
        values, chances = law.atoms()
        if len(values):
            sizes = self(values)
            likeliest = int(np.argmax(np.where(sizes > _FLAT * self.mean, chances, 0)))
            candidates.append((float(chances[likeliest]), float(sizes[likeliest])))
        usable = [(chance, size) for chance, size in candidates if _FLAT * self.mean < size < math.inf]
        return max(usable)[1] if usable else None

    @property
    def ramps(self) -> list[Ramp]:
        return [piece for piece in self.pieces if isinstance(piece, Ramp)]

    @cached_property
    def pieces(self) -> list[Ramp | Jump]:
        """The ramps and jumps on which Z rises, in order. Raises `NotRising` if it falls anywhere."""
        pieces: list[Ramp | Jump] = []
        knots, slope = self._ordered, 0.0
        value: Any = 0.0
        for knot, end in zip(knots, [*(knot.at for knot in knots[1:]), math.inf], strict=False):
            if anywhere(knot.jump != 0):
                if anywhere(knot.jump < -1e-12 * knot.at) or anywhere(knot.jump != knot.jump):
                    raise NotRising("it falls, or is undefined, as the claim grows")
                reached = knot.at < math.inf
                height, low = np.where(reached, np.maximum(knot.jump, 0), 0.0), np.where(reached, value, 0.0)
                pieces.append(Jump(self._claim, knot.at, height, low))
                value = value + height
            slope = slope + knot.slope
            if ramp := self._ramp(knot.at, end, slope, value):
                pieces.append(ramp)
                value = np.maximum(value, ramp.high)
        return pieces

    def _ramp(self, start: Any, end: Any, slope: Any, low: Any) -> Ramp | None:
        if isinstance(slope, float) and abs(slope) <= _FLAT:
            return None
        long, flat = end > start, slope <= _FLAT
        if anywhere(falls := (slope < -_FLAT) | (slope != slope)) and anywhere(falls & long):
            raise NotRising("it falls, or is undefined, as the claim grows")
        if not anywhere(long & (slope > _FLAT) if anywhere(flat) else long):
            return None
        # A member of a menu that lacks this ramp gets one of no length, which needs no division by zero.
        if anywhere(flat):
            slope, end = np.where(flat, 1.0, slope), np.where(flat, start, end)
        if anywhere(never := start == math.inf):
            start, end, low = (np.where(never, 0.0, each) for each in (start, end, low))
        return Ramp(self._claim, start, end, slope, low)

    @cached_property
    def _ordered(self) -> list[Knot]:
        return _in_order([knot for knot in self._knots if anywhere(knot.at != math.inf)])


def _times(term: Any, share: Any) -> Any:
    """A term that is plainly zero stays so, and takes no shape from the share."""
    return term if isinstance(term, float) and term == 0 else term * share


def _total(terms: list[Any], like: ArrayLike = 0.0) -> Array:
    return reduce(add, terms) if terms else np.zeros(np.shape(like))


def _least(terms: Iterable[Any]) -> Any:
    return reduce(np.minimum, terms, np.array(np.inf))


def _merged(one: Knot, other: Knot) -> Knot:
    return Knot(one.at, one.slope + other.slope, one.jump + other.jump)


def _in_order(knots: Sequence[Knot]) -> list[Knot]:
    """Ascending, with knots at the same claim made one."""
    distinct: dict[int, Knot] = {}
    for knot in knots:
        distinct[id(knot.at)] = _merged(distinct[id(knot.at)], knot) if id(knot.at) in distinct else knot
    if len(distinct) < 2:
        return list(distinct.values())
    ordered: list[Knot] = []
    for knot in sorted(distinct.values(), key=_span_of_knot):
        if ordered and not anywhere(knot.at != ordered[-1].at):
            ordered[-1] = _merged(ordered[-1], knot)
        else:
            ordered.append(knot)
    if not any(anywhere(before.at > after.at) for before, after in pairwise(ordered)):
        return ordered
    # The order differs between the members of a menu.
    terms = np.array(np.broadcast_arrays(*(term for knot in ordered for term in knot)))
    terms = terms.reshape(len(ordered), 3, *terms.shape[1:])
    order = np.argsort(terms[:, :1], axis=0, kind="stable")
    return [Knot(*knot) for knot in np.take_along_axis(terms, order, axis=0)]


def _span_of_knot(knot: Knot) -> tuple[float, float]:
    return (knot.at.min(), knot.at.max()) if isinstance(knot.at, np.ndarray) else (knot.at, knot.at)
