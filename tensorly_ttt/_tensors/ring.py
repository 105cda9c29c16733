"""The tubal tensor ring."""

from __future__ import annotations

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_fits_in_memory
from .._slices import trains
from .._slices.dense import to_dense
from .._slices.trains import Block, Cores
from .base import Stored, TubalCores, chain_of
from .sliced import Sliced


class TubalTRTensor(TubalCores):
    """A tubal tensor ring: each tube is the trace of a t-product of slices of the cores.

    ``t[n]``, ``len(t)`` and iteration give cores, as in TensorLy; `at` gives entries.

    Parameters
    ----------
    factors : list of tensor
        Cores of shape ``(R_{n-1}, I_n, R_n, T)``, with ``R_0 = R_N``.
    transform : "fft", "dct" or matrix
        As for `TTTensor`.
    """

    def _check_ends(self, first: int, last: int) -> None:
        if first != last:
            raise ValueError(f"A ring starts and ends with the same rank; got {first} and {last}.")

    def _as_train(self) -> Sliced:
        """The trace is a sum of trains, one for each index of the closing bond."""
        ring = self._sliced()
        closing = range(ring.blocks[0].cores[0].shape[1])
        return ring.holding([trains.add([_cut(c, n) for n in closing]) for _, c in ring.blocks])

    @_backend.lending
    def to_tensor(self) -> Tensor:
        """Return the dense tensor. Raises MemoryError at once if it cannot fit."""
        check_fits_in_memory(self.shape, self._cores[0], "Keep it as a ring.")
        opened = [Block(ids, _opened(cores)) for ids, cores in self._sliced().blocks]
        return tl.reshape(to_dense(opened, self._transform), self.shape)


def ring_of(sliced: Sliced) -> TubalTRTensor:
    return chain_of(TubalTRTensor, Stored(sliced.transform, sliced.tubal_cores()))


def _cut(cores: Cores, index: int) -> Cores:
    cores = [cores[0][:, index : index + 1], *cores[1:]]
    return [*cores[:-1], cores[-1][..., index : index + 1]]


def _opened(cores: Cores) -> Cores:
    """A train of two halves, whose one bond carries both bonds of the ring."""
    count = cores[0].shape[0]
    if len(cores) == 1:
        return [tl.einsum("kaia->ki", cores[0])[:, None, :, None]]
    cut = trains.balanced_cut(cores)
    left = tl.transpose(trains.merge(cores[:cut]), (0, 2, 1, 3))
    right = tl.transpose(trains.merge(cores[cut:]), (0, 3, 1, 2))
    return [
        tl.reshape(left, (count, 1, left.shape[1], -1)),
        tl.reshape(right, (count, -1, right.shape[3], 1)),
    ]
