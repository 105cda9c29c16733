"""Small stand-ins for a large array, on which many layouts can be tried."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import chunked, linalg, scaling
from .._numerics.threads import own_threads
from .._targets import ErrorTarget, SizeTarget, TradeOff
from .layouts import Layout

WINDOW_ENTRIES = 2**23  # the most that are read from the array
_SMALL_ENTRIES = 2**19  # below this, even a search through full ranks is quick
_NOISY_SHARE = 0.4  # of full rank


class Sample(NamedTuple):
    array: Tensor
    target: TradeOff
    share: float = 1.0  # of the whole array, that it stands for

    def cropped(self, entries: int, keep: Sequence[int] = ()) -> Sample:
        """A central window of at most about this many entries, cut from the longest axes."""
        shape = list(self.array.shape)
        free = [axis for axis in range(len(shape)) if axis not in keep]
        while math.prod(shape) > entries and any(shape[axis] > 1 for axis in free):
            longest = max(free, key=shape.__getitem__)
            shape[longest] = 2 ** ((shape[longest] - 1).bit_length() - 1)
        # Starting at a multiple of its size keeps the window in step with the digits of the whole.
        pairs = zip(self.array.shape, shape, strict=True)
        starts = [(full // size - 1) // 2 * size for full, size in pairs]
        window = tuple(slice(n, n + size) for n, size in zip(starts, shape, strict=True))
        share, target = math.prod(shape) / math.prod(self.array.shape), self.target
        if isinstance(target, SizeTarget):
            target = SizeTarget(math.ceil(target.n_params * share))
        return Sample(self.array[window], target, self.share * share)

    def principal(self, axis: int) -> tuple[Tensor, float]:
        """A generous principal subspace of an axis, and the share of the energy outside it."""
        size = self.array.shape[axis]
        gram = linalg.gram(tl.reshape(tl.moveaxis(self.array, axis, 0), (1, size, -1)))
        spectrum = linalg.spectrum_of_gram(gram, size)
        tails = linalg.tail_energies(spectrum)
        tails = tails / (tails[0] or 1.0)
        negligible = 0.4 * self.target.share if isinstance(self.target, ErrorTarget) else 1e-4
        rank = min(size, math.ceil(1.25 * np.count_nonzero(tails > negligible)) + 2)
        return spectrum.vectors[0, :, :rank], float(tails[rank])

    def is_noisy(self) -> bool:
        """Whether the target needs so much of the noise that a square unfolding has no low rank."""
        entries = linalg.size(self.array)
        if entries < _SMALL_ENTRIES:
            return False
        if isinstance(self.target, SizeTarget):
            return self.target.n_params > _NOISY_SHARE * entries
        # Coarse against fine digits, on every other row and column to save time.
        digits = Layout().folding(self.array.shape)
        flat = tl.reshape(digits.fold(self.array), (-1,))
        rows = min(
            accumulate(digits.folded_shape, mul), key=lambda n: abs(math.log(n * n / entries))
        )
        matrix = tl.reshape(flat, (1, rows, -1))[:, ::2, ::2]
        side = min(matrix.shape[1:])
        tails = linalg.tail_energies(linalg.gram_spectrum(matrix, side))
        return bool(np.count_nonzero(tails > self.target.share * tails[0]) > _NOISY_SHARE * side)

    def shortened(self, axis: int) -> Sample:
        """With one axis in its principal basis, which changes no layout that keeps it whole."""
        (basis, lost), target = self.principal(axis), self.target
        if isinstance(target, ErrorTarget):
            target = target.with_share((target.share - lost) / (1 - lost))
        array = tl.tenalg.mode_dot(self.array, linalg.adjoint(basis), axis)
        return Sample(_backend.contiguous(array), target, self.share)


@contextmanager
def sampled(array: Any, target: TradeOff, keep: Sequence[int] = ()) -> Iterator[Sample]:
    """The array, or a window of it if it is on Dask, ready for many quick trials."""
    if _backend.is_chunked(array):
        window, target, _ = Sample(array, target).cropped(WINDOW_ENTRIES, keep)
        array = _backend.as_tensor(chunked.gather(window))
    scaled = scaling.normalise(array)[0]
    with _backend.for_planning(scaled) as lent, own_threads(linalg.size(array)):
        yield Sample(lent, target)
