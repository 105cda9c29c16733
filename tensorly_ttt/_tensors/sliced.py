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

# In entries of a core. Up to the first size, a call on it costs more than its arithmetic, so it is
# worth a copy into a stack. Arithmetic on the second number of zeros costs less than a call.
_SMALL_CORE = 2**12
_FREE_PADDING = 2**8


class Sliced(NamedTuple):
    """A tubal train as the trains of its slices. Slices in no block are zero."""

    blocks: list[Block]
    transform: Transform
    common_rank: bool  # one block for each group of the transform; otherwise one for each slice

    @staticmethod
    def of(cores: Sequence[Tensor], transform: Transform) -> Sliced:
        """The slices of tubal cores ``(R, I, R', T)``."""
        if transform.is_identity:
            cores = list(map(transform.typed, cores)) if transform.is_complex else cores
            block = Block((0,), [core[None, ..., 0] for core in cores])
            return Sliced([block], transform, common_rank=True)
        stacks = [transform.forward(core) for core in cores]
        blocks = [
            Block(group, [groups[n] for groups in stacks])
            for n, group in enumerate(transform.groups)
        ]
        return Sliced(blocks, transform, common_rank=True)

    def holding(self, cores: Sequence[Cores]) -> Sliced:
        """The same blocks of slices, with other cores for each."""
        blocks = [Block(old.ids, new) for old, new in zip(self.blocks, cores, strict=True)]
        return Sliced(blocks, self.transform, self.common_rank)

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

    def batched(self) -> Sliced:
        """With small slices of like ranks padded into one block, for quick reading alone."""
        batches: list[list[Block]] = []
        for blocks in self._by_group():
            batches += _alike(blocks)
        return self._replace(blocks=list(map(Block.joined, batches)))

    def _by_group(self) -> list[list[Block]]:
        """The blocks of each group of the transform that has any."""
        groups = map(set, self.transform.groups)
        members = [[block for block in self.blocks if block.ids[0] in ids] for ids in groups]
        return [blocks for blocks in members if blocks]

    def tubal_cores(self, *, copy: bool = True) -> list[Tensor]:
        """Cores ``(R, I, R', T)``. Slices of lower rank are padded with zeros.

        Without `copy` they may be views, so no one else may hold the slices' cores.
        """
        if self.transform.is_identity and not copy:
            return [core[0, ..., None] for core in self.blocks[0].cores]
        blocks = self.blocks if self.common_rank else self._padded()
        return [
            tubes_from([(ids, cores[n]) for ids, cores in blocks], self.transform)
            for n in range(len(blocks[0].cores))
        ]

    def _padded(self) -> list[Block]:
        """One block for each group, with zeros added to give all of them the largest ranks."""
        blocks = list(map(Block.joined, self._by_group()))
        rank = list(map(max, zip(*(trains.ranks(c) for _, c in blocks), strict=True)))

        def padded(core: Tensor, n: int) -> Tensor:
            core = trains.pad(core, 1, 0, rank[n] - core.shape[1])
            return trains.pad(core, 3, 0, rank[n + 1] - core.shape[3])

        return [
            Block(ids, [padded(core, n) for n, core in enumerate(cores)]) for ids, cores in blocks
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


def _alike(blocks: Sequence[Block]) -> list[list[Block]]:
    """Sort single slices into batches, each of which can share its ranks with little padding."""
    modes = trains.modes(blocks[0].cores)
    sizes = {ids: trains.n_entries(modes, trains.ranks(cores)) for ids, cores in blocks}
    batches: list[list[Block]] = []
    shared: Sequence[int] = ()  # the ranks of the last batch
    for block in sorted(blocks, key=lambda block: sizes[block.ids]):
        rank = trains.ranks(block.cores)
        shared = list(map(max, shared, rank))
        if batches and _can_share(
            trains.n_entries(modes, shared), sizes[batches[-1][0].ids], modes
        ):
            batches[-1].append(block)
        else:
            batches.append([block])
            shared = rank
    return batches


def _can_share(padded: int, least: int, modes: Sequence[int]) -> bool:
    """Whether slices of `least` entries or more gain by being stacked at `padded` entries each."""
    return padded <= _SMALL_CORE * len(modes) and padded - least <= _FREE_PADDING * len(modes)
