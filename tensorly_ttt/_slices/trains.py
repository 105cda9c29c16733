"""Arithmetic on a stack of `k` tensor trains with equal ranks: cores ``(k, r, I, r')``."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .._transforms import Ids

Cores: TypeAlias = list[Tensor]


class Block(NamedTuple):
    """The trains of the slices `ids`, which share their ranks, their dtype and their weight."""

    ids: Ids
    cores: Cores

    @staticmethod
    def joined(blocks: Sequence[Block]) -> Block:
        """Blocks of one group as one, at the largest of their ranks."""
        ids = tuple(index for block in blocks for index in block.ids)
        return Block(ids, stack([block.cores for block in blocks]))

    def singles(self) -> list[Block]:
        return [
            Block((index,), [core[n : n + 1] for core in self.cores])
            for n, index in enumerate(self.ids)
        ]


def ranks(cores: Sequence[Tensor]) -> tuple[int, ...]:
    return (cores[0].shape[1], *(core.shape[3] for core in cores))


def modes(cores: Sequence[Tensor]) -> tuple[int, ...]:
    return tuple(core.shape[2] for core in cores)


def n_entries(mode_sizes: Sequence[int], rank: Sequence[int]) -> int:
    """The entries in the cores of one train."""
    return sum(rank[n] * size * rank[n + 1] for n, size in enumerate(mode_sizes))


def as_core(matrices: Tensor, size: int) -> Tensor:
    """The inverse of `tall`, for a mode of this size."""
    return matrices.reshape(matrices.shape[0], -1, size, matrices.shape[2])


def tall(core: Tensor) -> Tensor:
    """As matrices ``(k, r * I, r')``."""
    return core.reshape(core.shape[0], -1, core.shape[-1])


def wide(core: Tensor) -> Tensor:
    """As matrices ``(k, r, I * r')``."""
    return core.reshape(*core.shape[:2], -1)


@_backend.compiled()
def merge(cores: Cores) -> Tensor:
    """Contract neighbouring cores into one, whose mode is the product of theirs."""
    if len(cores) == 1:
        return cores[0]
    cut = balanced_cut(cores)
    product = tl.matmul(tall(merge(cores[:cut])), wide(merge(cores[cut:])))
    return tl.reshape(product, (*cores[0].shape[:2], -1, cores[-1].shape[3]))


def balanced_cut(cores: Cores) -> int:
    """The bond where the two merged halves are smallest."""
    sizes, rank = modes(cores), ranks(cores)
    return min(
        range(1, len(cores)),
        key=lambda n: rank[n] * (rank[0] * math.prod(sizes[:n]) + math.prod(sizes[n:]) * rank[-1]),
    )


@_backend.compiled()
def mirror(cores: Cores) -> Cores:
    """The train of the tensor with its modes in reverse order."""
    return [_backend.contiguous(tl.transpose(core, (0, 3, 2, 1))) for core in reversed(cores)]


@_backend.compiled("axis", "before", "after")
def pad(core: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Add zeros along an axis."""
    if before == after == 0:
        return core
    ends = [
        _backend.zeros((*core.shape[:axis], width, *core.shape[axis + 1 :]), core)
        for width in (before, after)
    ]
    return tl.concatenate([ends[0], core, ends[1]], axis=axis)


@_backend.compiled()
def stack(trains: Sequence[Cores]) -> Cores:
    """Several stacks of trains as one. Zeros pad each to the largest ranks."""
    if len(trains) == 1:
        return trains[0]
    stacked = []
    for column in zip(*trains, strict=True):
        parts, count = [], 0
        for core in _backend.promote(*column):
            height, before, _, after = core.shape
            parts.append((np.s_[count : count + height, :before, :, :after], core))
            count += height
        largest = map(max, zip(*(core.shape[1:] for core in column), strict=True))
        stacked.append(_backend.assembled((count, *largest), parts))
    return stacked


def _block_diagonal(cores: Cores, axis: int) -> Tensor:
    parts, top, left, leading = [], 0, 0, (slice(None),) * axis
    for core in cores:
        bottom, right = top + core.shape[axis], left + core.shape[axis + 2]
        parts.append(((*leading, slice(top, bottom), slice(None), slice(left, right)), core))
        top, left = bottom, right
    shape = list(cores[0].shape)
    shape[axis], shape[axis + 2] = top, left
    return _backend.assembled(shape, parts)


@_backend.compiled("axis")
def add(terms: Sequence[Cores], axis: int = 1) -> Cores:
    """The train of the sum, whose ranks are the sums of the terms'. `axis` is the left bond's."""
    columns = [_backend.promote(*column) for column in zip(*terms, strict=True)]
    if len(columns) == 1:
        return [sum(columns[0][1:], columns[0][0])]
    first, *middle, last = columns
    return [
        tl.concatenate(first, axis=axis + 2),
        *(_block_diagonal(column, axis) for column in middle),
        tl.concatenate(last, axis=axis),
    ]


@_backend.compiled()
def multiply(left: Cores, right: Cores) -> Cores:
    """The train of the entrywise product. Its ranks are the products of the factors' ranks."""
    products = []
    for ours, theirs in zip(left, right, strict=True):
        # Broadcasting over all four bonds would multiply in runs as short as a rank. With the
        # pairs of right bonds spelt out first, the runs are long, which is several times quicker.
        count, _, size, after = ours.shape
        each_repeated = _backend.repeat(ours, theirs.shape[3], 3)
        all_repeated = _backend.repeat(theirs[:, :, :, None], after, 3)
        pairs = each_repeated[:, :, None] * all_repeated.reshape(
            count, 1, theirs.shape[1], size, -1
        )
        products.append(pairs.reshape(count, -1, size, pairs.shape[4]))
    return products


def trace(matrices: Sequence[Tensor]) -> Tensor:
    """Of the product of stacks of matrices."""
    product = functools.reduce(operator.matmul, matrices)
    return product[:, 0, 0] if product.shape[1] == 1 else tl.einsum("kii->k", product)


def carry_into(carry: Tensor, core: Tensor) -> Tensor:
    """Multiply the left bond of `core` by the matrices `carry`."""
    return (carry @ wide(core)).reshape(*carry.shape[:2], *core.shape[2:])


def without_excess_ranks(cores: Cores) -> Cores:
    """Where a rank exceeds a core's other side, its neighbour absorbs it and leaves an identity."""
    cores = list(cores)
    for n in range(len(cores) - 1):
        count, before, size, after = cores[n].shape
        if after > before * size:
            cores[n + 1] = carry_into(tall(cores[n]), cores[n + 1])
            cores[n] = as_core(linalg.identities(count, before * size, cores[n]), size)
    for n in range(len(cores) - 1, 0, -1):
        count, before, size, after = cores[n].shape
        if before > size * after:
            absorbed = tall(cores[n - 1]) @ wide(cores[n])
            cores[n - 1] = as_core(absorbed, cores[n - 1].shape[2])
            identities = linalg.identities(count, size * after, cores[n])
            cores[n] = identities.reshape(count, -1, size, after)
    return cores


def compact_sum(terms: Sequence[Cores]) -> Cores:
    """As `add`, but no rank exceeds what the modes allow, nor twice that on the way."""
    if half := len(terms) // 2:
        terms = [add([compact_sum(terms[:half]), compact_sum(terms[half:])])]
    return without_excess_ranks(_backend.promote(*terms[0]))


@_backend.compiled("centre")
def orthogonalise(cores: Cores, centre: int) -> Cores:
    """Make every core but `centre` orthonormal on the side that faces away from it."""

    def push_right(train: Cores, steps: int) -> Cores:
        train = list(train)
        for n in range(steps):
            basis, carry = tl.qr(tall(train[n]))
            train[n] = tl.reshape(basis, (*train[n].shape[:3], -1))
            train[n + 1] = carry_into(carry, train[n + 1])
        return train

    return mirror(push_right(mirror(push_right(cores, centre)), len(cores) - 1 - centre))


@_backend.compiled()
def condense(cores: Cores) -> Tensor:
    """A small tensor with the norms of the trains, accurate even where large terms cancel.

    Each step is a QR, whose Q matters only to autograd, and is a constant for it. The Q span the
    train, so the gradient of the norm is still exact, and it exists at deficient ranks, where that
    of a QR does not.
    """
    core = cores[0]
    for following in cores[1:]:
        if _backend.is_recorded(core):
            carry = linalg.adjoint(tl.qr(_backend.detach(tall(core)))[0]) @ tall(core)
        else:
            carry = _backend.triangular_factor(tall(core))
        core = carry_into(carry, following)
    return core


@_backend.compiled()
def inner(left: Cores, right: Cores) -> Tensor:
    """``sum(conj(left) * right)`` over all the trains."""
    carry = None
    for pair in zip(left, right, strict=True):
        ours, theirs = _backend.promote(*pair)
        if carry is not None:
            theirs = carry_into(carry, theirs)
        carry = tl.matmul(linalg.adjoint(tall(ours)), tall(theirs))
    return tl.sum(carry)
