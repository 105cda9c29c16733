"""Small stand-ins for a large array, on which many layouts can be tried."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.targets import ErrorTarget, SizeTarget, TradeOff
from .._numerics import chunked, linalg, scaling
from .._numerics.reduced import Components, central_window
from .._numerics.threads import own_threads
from .layouts import Layout

WINDOW_ENTRIES = 2**23  # A search reads at most this many entries, which bounds time and memory.
_SMALL_ENTRIES = 2**19  # Below this, even a search through full ranks is quick.
_NOISY_SHARE = 0.4  # A target that needs this share of the full rank is mostly keeping noise.
_LOST_OF_ALLOWED = 0.4  # A shortened axis may lose this share of the allowed squared error.
# A budget of numbers does not tell that error, so there it may lose this share of the energy.
_LOST_OF_ENERGY = 1e-4
# It keeps this many times the components that this needs. Without them, ERA5 took 2% more numbers.
_OVERSAMPLING = 1.25


class Sample(NamedTuple):
    array: Tensor
    target: TradeOff
    share: float = 1.0  # It stands for this share of the whole array.

    def cropped(self, entries: int, keep: Sequence[int] = ()) -> Sample:
        """A central window, whole along the axes in `keep`, with its share of any budget."""
        window = self.array[central_window(self.array.shape, entries, keep, aligned=True)]
        share, target = linalg.size(window) / linalg.size(self.array), self.target
        if isinstance(target, SizeTarget):
            target = SizeTarget(math.ceil(target.n_params * share))
        return Sample(window, target, self.share * share)

    def principal(self, axis: int) -> tuple[Components, int]:
        """The principal components of an axis, and a generous number of them to keep."""
        components, negligible = Components(self.array, axis), _LOST_OF_ENERGY
        if isinstance(self.target, ErrorTarget):
            negligible = _LOST_OF_ALLOWED * self.target.share
        rank = math.ceil(_OVERSAMPLING * max(components.rank_for(negligible), 1))
        return components, min(rank, self.array.shape[axis])

    def is_noisy(self) -> bool:
        """Whether the target needs so much of the noise that a square unfolding has no low rank."""
        entries = linalg.size(self.array)
        if entries < _SMALL_ENTRIES:
            return False
        if isinstance(self.target, SizeTarget):
            return self.target.n_params > _NOISY_SHARE * entries
        # Unfold coarse against fine digits, and take every other row and column to save time.
        digits = Layout().folding(self.array.shape)
        rows = min(np.cumprod(digits.folded_shape), key=lambda n: abs(math.log(n * n / entries)))
        matrix = tl.reshape(digits.fold(self.array), (int(rows), -1))[::2, ::2]
        rank = Components(matrix, int(np.argmin(matrix.shape))).rank_for(self.target.share)
        return bool(rank > _NOISY_SHARE * min(matrix.shape))

    def shortened(self, axis: int) -> Sample:
        """With one axis in its principal basis, which changes no layout that keeps it whole."""
        (components, rank), target = self.principal(axis), self.target
        if isinstance(target, ErrorTarget):
            lost = float(components.lost[rank])
            target = target.with_share((target.share - lost) / (1 - lost))
        return Sample(components.shortened(rank), target, self.share)


@contextmanager
def sampled(array: Any, target: TradeOff, keep: Sequence[int] = ()) -> Iterator[Sample]:
    """The array, or a window of it if it is on Dask, ready for many quick trials."""
    if _backend.is_chunked(array):
        window, target, _ = Sample(array, target).cropped(WINDOW_ENTRIES, keep)
        array = _backend.as_tensor(chunked.gather(window))
    scaled = scaling.normalise(array)[0]
    with _backend.for_planning(scaled) as lent, own_threads(linalg.size(array)):
        yield Sample(lent, target)
