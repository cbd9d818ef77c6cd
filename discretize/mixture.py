"""The claim of whichever of several independent lines has the next one."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.dynamics import Array, Kernel


class MixedKernel:
    """P(Z > t) = Σ weightₗ·P(Zₗ > t), where a line's weight is its share of the claim rate."""

    def __init__(self, weights: Sequence[Array], kernels: Sequence[Kernel]) -> None:
        self._weights, self._kernels = weights, kernels

    def _weighted(self, terms: Iterable[Array]) -> Array:
        return reduce(add, (weight * term for weight, term in zip(self._weights, terms, strict=True)))

    @cached_property
    def mean(self) -> Array:
        return self._weighted(kernel.mean for kernel in self._kernels)

    @property
    def largest(self) -> Array:
        return reduce(np.maximum, (kernel.largest for kernel in self._kernels))

    @property
    def mgf_limit(self) -> Array:
        return reduce(np.minimum, (kernel.mgf_limit for kernel in self._kernels))

    def survival(self, t: ArrayLike) -> Array:
        return self._weighted(kernel.survival(t) for kernel in self._kernels)

    def stop_loss(self, t: ArrayLike) -> Array:
        return self._weighted(kernel.stop_loss(t) for kernel in self._kernels)

    def second_stop_loss(self, t: ArrayLike) -> Array:
        return self._weighted(kernel.second_stop_loss(t) for kernel in self._kernels)

    def stop_loss_moments(self, t: Array) -> Array:
        return self._weighted(kernel.stop_loss_moments(t) for kernel in self._kernels)

    def second_stop_loss_and_integral(self, t: Array) -> tuple[Array, Array]:
        both = [kernel.second_stop_loss_and_integral(t) for kernel in self._kernels]
        values, areas = zip(*both, strict=True)
        return self._weighted(values), self._weighted(areas)

    def reach(self, rarity: float) -> Array:
        return reduce(np.maximum, (kernel.reach(rarity) for kernel in self._kernels))

    def likeliest_kink(self) -> float | None:
        """That of the line whose claims most often reach its own."""
        kinks = [
            (float(weight * kernel.survival(kink * (1 - 1e-9))), kink)
            for weight, kernel in zip(self._weights, self._kernels, strict=True)
            if (kink := kernel.likeliest_kink())
        ]
        return max(kinks)[1] if kinks else None
