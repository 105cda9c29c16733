"""A tubal train or ring in the transformed domain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import scaling
from .._slices import trains
from .._slices.dense import tubes_from
from .._slices.entries import read_entries
from .._slices.trains import Block, Cores
from .._transforms import Learned, Transform


class Sliced(NamedTuple):
    """A tubal train as the trains of its slices. Slices in no block are zero."""

    blocks: list[Block]
    transform: Transform
    common_rank: bool  # one block for each group of the transform; otherwise one for each slice

    @staticmethod
    def of(cores: Sequence[Tensor], transform: Transform) -> Sliced:
        """The slices of tubal cores ``(R, I, R', T)``."""
        stacks = [transform.forward(_backend.as_tensor(core)) for core in cores]
        blocks = [
            Block(group, [groups[n] for groups in stacks])
            for n, group in enumerate(transform.groups)
        ]
        return Sliced(blocks, transform, common_rank=True)

    def holding(self, cores: Sequence[Cores]) -> Sliced:
        """The same blocks of slices, with other cores for each."""
        blocks = [Block(old.ids, new) for old, new in zip(self.blocks, cores, strict=True)]
        return self._replace(blocks=blocks)

    def rescaled(self, exponent: int) -> Sliced:
        """Times ``2**exponent``."""
        return self.holding([scaling.spread(cores, exponent) for _, cores in self.blocks])

    def per_slice(self) -> Sliced:
        singles = [single for block in self.blocks for single in block.singles()]
        return Sliced(singles, self.transform, common_rank=False)

    def matching(self, like: Tensor) -> Sliced:
        """In a dtype that can be combined with `like`.

        A real train keeps one of two conjugate Fourier slices. Made complex, it needs both.
        """
        if _backend.is_double(like):
            double = _backend.zeros((), like.real)
            self = self.holding([_backend.promote(double, *cores)[1:] for _, cores in self.blocks])
        if self.transform.is_complex or not _backend.is_complex(like):
            return self
        singles = {}
        for (index,), cores in self.per_slice().blocks:
            singles[index] = [_backend.as_complex(core) for core in cores]
            if self.transform.multiplicity(index) == 2:
                singles[self.transform.length - index] = [tl.conj(core) for core in cores]
        ids = sorted(singles)
        if self.common_rank:
            columns = zip(*(singles[index] for index in ids), strict=True)
            blocks = [Block(tuple(ids), [tl.concatenate(column) for column in columns])]
        else:
            blocks = [Block((index,), singles[index]) for index in ids]
        return Sliced(blocks, self.transform.for_complex(), self.common_rank)

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and device of the dense one."""
        core = self.blocks[0].cores[0]
        return core if self.transform.is_complex else core.real

    def entries(self, positions: list[np.ndarray]) -> Tensor:
        """The entries at broadcastable index arrays, one for each axis."""
        return read_entries(self.blocks, self.transform, positions)

    def _padded(self) -> list[Block]:
        """The blocks, with zeros added to give all of them the largest ranks."""
        rank = list(map(max, zip(*(trains.ranks(c) for _, c in self.blocks), strict=True)))

        def padded(core: Tensor, n: int) -> Tensor:
            core = trains.pad(core, 1, 0, rank[n] - core.shape[1])
            return trains.pad(core, 3, 0, rank[n + 1] - core.shape[3])

        return [
            Block(ids, [padded(core, n) for n, core in enumerate(cores)])
            for ids, cores in self.blocks
        ]

    def stacked(self) -> Block:
        """All slices in one padded block. The transform must have a single group."""
        ids, cores = zip(*self._padded(), strict=True)
        return Block(sum(ids, ()), list(map(tl.concatenate, zip(*cores, strict=True))))

    def tubal_cores(self) -> list[Tensor]:
        """Cores ``(R, I, R', T)``. Slices of lower rank are padded with zeros."""
        blocks = self._padded()
        return [
            tubes_from([(ids, cores[n]) for ids, cores in blocks], self.transform)
            for n in range(len(blocks[0].cores))
        ]

    def renumbered(self, transform: Transform, numbers: Sequence[int] | dict[int, int]) -> Sliced:
        """The same tensor under `transform`, which calls our slice `k` ``numbers[k]``."""
        blocks = [Block((numbers[index],), cores) for (index,), cores in self.per_slice().blocks]
        return Sliced(blocks, transform, common_rank=False)

    def without_unused_rows(self) -> Sliced:
        """A learned basis is stored, so it must not outlive the slices that it served."""
        used = sorted(index for ids, _ in self.blocks for index in ids)
        if not isinstance(self.transform, Learned) or len(used) == self.transform.rows.shape[0]:
            return self
        numbers = {index: n for n, index in enumerate(used)}
        return self.renumbered(self.transform.restricted_to(used), numbers)
