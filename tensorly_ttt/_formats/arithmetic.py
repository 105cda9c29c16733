"""Arithmetic on tubal trains in the transformed domain. Nothing here builds the dense tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend, _scaling
from .._backend import Tensor
from .._slices import trains
from .._slices.rules import ErrorBudget, allowed_share, tt_svd
from .._slices.sources import Stacks
from .._slices.trains import Block, Cores
from .._transforms import Transform


class Sliced(NamedTuple):
    """A tubal train as the trains of its slices. Slices in no block are zero."""

    blocks: list[Block]
    transform: Transform
    common_rank: bool  # one block for each group of the transform; otherwise one for each slice

    def holding(self, cores: Sequence[Cores]) -> Sliced:
        blocks = [Block(old.ids, new) for old, new in zip(self.blocks, cores, strict=True)]
        return self._replace(blocks=blocks)

    def per_slice(self) -> Sliced:
        singles = [single for block in self.blocks for single in block.singles()]
        return Sliced(singles, self.transform, common_rank=False)

    def matching(self, like: Tensor) -> Sliced:
        """Promoted so that it can meet `like`. Complex data has no paired slices."""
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


def _aligned(first: Sliced, second: Sliced) -> tuple[Sliced, Sliced]:
    first, second = first.matching(second.like), second.matching(first.like)
    if (
        first.common_rank
        and second.common_rank
        and first.transform.groups == second.transform.groups
    ):
        return first, second
    wider = max(first.transform, second.transform, key=lambda each: len(each.groups[0]))
    return first.per_slice()._replace(transform=wider), second.per_slice()


def add(first: Sliced, second: Sliced) -> Sliced:
    first, second = _aligned(first, second)
    terms: dict[tuple[int, ...], list[Cores]] = {}
    for ids, cores in first.blocks + second.blocks:
        terms.setdefault(ids, []).append(cores)
    return first._replace(blocks=[Block(ids, trains.add(each)) for ids, each in terms.items()])


def inner(first: Sliced, second: Sliced) -> Tensor:
    first, second = _aligned(first, second)
    partners = dict(second.blocks)
    total = _backend.zeros((), first.like)
    for ids, cores in first.blocks:
        if ids in partners:
            total = total + first.transform.energy_weight(ids[0]) * trains.inner(
                cores, partners[ids]
            )
    return total if first.transform.is_complex else total.real


def norm(train: Sliced) -> Tensor:
    parts = []
    for ids, cores in train.blocks:
        condensed = train.transform.planar(ids, trains.condense(cores))
        parts.append(
            math.sqrt(train.transform.energy_weight(ids[0])) * tl.reshape(condensed, (-1,))
        )
    return _scaling.norm(tl.concatenate(parts))


def mode_dot(train: Sliced, matrix: Tensor, mode: int) -> Sliced:
    train = train.matching(matrix)
    changed = []
    for _, cores in train.blocks:
        core = tl.matmul(*_backend.promote(matrix, cores[mode]))
        changed.append([*cores[:mode], core, *cores[mode + 1 :]])
    return train.holding(changed)


def drop_mode(train: Sliced, mode: int) -> Sliced:
    """Merge a mode of size 1 into a neighbour."""
    first = max(mode - 1, 0)
    return train.holding(
        [
            [*cores[:first], trains.merge(cores[first : first + 2]), *cores[first + 2 :]]
            for _, cores in train.blocks
        ]
    )


def orthogonalise(train: Sliced, centre: int) -> Sliced:
    return train.holding([trains.orthogonalise(cores, centre) for _, cores in train.blocks])


def round_to(
    train: Sliced, rel_error: float | None, max_ranks: Sequence[int]
) -> tuple[Sliced, float]:
    """TT-SVD of the train itself (Oseledets, 2011). Returns it, and the relative error."""
    train = orthogonalise(train, 0)
    total = float(_backend.detach(norm(train)))
    exponent = _scaling.exponent_of(total, train.like)
    train = train.holding(
        [[_scaling.rescale(cores[0], -exponent), *cores[1:]] for _, cores in train.blocks]
    )
    modes = trains.modes(train.blocks[0].cores)
    share = allowed_share(rel_error or 0.0, train.like)
    energy, spent = math.ldexp(total, -exponent) ** 2, 0.0
    if not train.common_rank:
        train, spent = _without_weak_slices(train, share * energy / len(modes))
    ids = [block.ids for block in train.blocks]
    rule = ErrorBudget(
        train.transform,
        ids,
        train.common_rank,
        max_ranks,
        share,
        [1.0] * len(max_ranks),
        energy=energy,
        spent=spent,
    )
    source = Stacks.of([dict(enumerate(cores)) for _, cores in train.blocks])
    rounded = [_scaling.spread(cores, exponent) for cores in tt_svd(source, modes, rule)]
    return train.holding(rounded), _scaling.root_ratio(rule.spent, energy)


def _without_weak_slices(train: Sliced, allowance: float) -> tuple[Sliced, float]:
    """Drop the weakest slices but one, within `allowance`. The first cores hold the energy."""
    energies = np.array(
        [
            train.transform.energy_weight(ids[0]) * _backend.sum_of_squares(cores[0])
            for ids, cores in train.blocks
        ]
    )
    weakest = np.argsort(energies)[:-1]
    dropped = weakest[np.cumsum(energies[weakest]) <= allowance]
    blocks = [block for n, block in enumerate(train.blocks) if n not in dropped]
    return train._replace(blocks=blocks), float(energies[dropped].sum())


def to_tt_cores(train: Sliced) -> Cores:
    """An ordinary train with the tube as its last mode: the sum of slice times basis tube."""
    terms = []
    for ids, cores in train.per_slice().blocks:
        tube = train.transform.basis(ids, cores[0])[:, None, :, None]
        if train.transform.multiplicity(ids[0]) == 1:
            terms.append([*cores, tube])
            continue
        # The row (Re a, Im a) times [[Re b, Im b], [-Im b, Re b]] is (Re ab, Im ab).
        middle = [
            tl.concatenate(
                [train.transform.planar(ids, part, 3) for part in (core, 1j * core)], axis=1
            )
            for core in cores[1:]
        ]
        first = train.transform.planar(ids, cores[0], 3)
        terms.append([first, *middle, train.transform.planar_partner(ids, tube, 1)])
    return [core[0] for core in _backend.promote(*trains.add(terms))]


def from_tt_cores(cores: Cores, transform: Transform) -> Cores:
    """Tubal cores for an ordinary train whose last mode is the tube."""
    *leading, before_tube, tube = cores
    unit = transform.unit(tube)
    last = tl.matmul(before_tube, tube[..., 0])[:, :, None, :]
    return [*(core[..., None] * unit for core in leading), last]
