"""Arithmetic on a stack of `k` tensor trains with equal ranks: cores ``(k, r, I, r')``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg, scaling
from .._transforms import Ids

Cores: TypeAlias = list[Tensor]


class Block(NamedTuple):
    """The trains of the slices `ids`, which share their ranks, their dtype and their weight."""

    ids: Ids
    cores: Cores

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


def as_core(stack: Tensor, size: int) -> Tensor:
    """The inverse of `tall`, for a mode of this size."""
    return tl.reshape(stack, (stack.shape[0], -1, size, stack.shape[2]))


def tall(core: Tensor) -> Tensor:
    """As matrices ``(k, r * I, r')``."""
    return tl.reshape(core, (core.shape[0], -1, core.shape[-1]))


def wide(core: Tensor) -> Tensor:
    """As matrices ``(k, r, I * r')``."""
    return tl.reshape(core, (*core.shape[:2], -1))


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


def block_diagonal(cores: Cores) -> Tensor:
    widths = [core.shape[3] for core in cores]
    rows = [pad(core, 3, sum(widths[:n]), sum(widths[n + 1 :])) for n, core in enumerate(cores)]
    return tl.concatenate(rows, axis=1)


@_backend.compiled()
def add(terms: Sequence[Cores]) -> Cores:
    """The train of the sum. Its ranks are the sums of the terms' ranks."""
    columns = [_backend.promote(*column) for column in zip(*terms, strict=True)]
    if len(columns) == 1:
        return [sum(columns[0][1:], columns[0][0])]
    middle = [block_diagonal(column) for column in columns[1:-1]]
    return [tl.concatenate(columns[0], axis=3), *middle, tl.concatenate(columns[-1], axis=1)]


@_backend.compiled()
def multiply(left: Cores, right: Cores) -> Cores:
    """The train of the entrywise product. Its ranks are the products of the factors' ranks."""
    products = []
    for ours, theirs in zip(left, right, strict=True):
        pairs = ours[:, :, None, :, :, None] * theirs[:, None, :, :, None, :]
        count, rank, size, _ = ours.shape
        products.append(tl.reshape(pairs, (count, rank * theirs.shape[1], size, -1)))
    return products


def carry_into(carry: Tensor, core: Tensor) -> Tensor:
    """Multiply the left bond of `core` by the matrices `carry`."""
    return tl.reshape(tl.matmul(carry, wide(core)), (*carry.shape[:2], *core.shape[2:]))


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


def _without_excess_ranks(cores: Cores) -> Cores:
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
            absorbed = tl.matmul(tall(cores[n - 1]), wide(cores[n]))
            cores[n - 1] = as_core(absorbed, cores[n - 1].shape[2])
            identities = linalg.identities(count, size * after, cores[n])
            cores[n] = tl.reshape(identities, (count, -1, size, after))
    return cores


def whitening_shift(core: Tensor) -> float:
    """More than rounding can take from an eigenvalue of this core's scaled Gram matrix."""
    _, rows, size, columns = core.shape
    return float(4 * (rows + math.sqrt(size * columns)) * _backend.eps(core))


def whiten(cores: Cores) -> tuple[Cores, dict[int, Tensor]] | None:
    """As ``orthogonalise(cores, 0)``, but by Gram matrices, which are several times quicker.

    Each core but the first is yet to be multiplied by its *gauge*, a matrix on its left bond. The
    train is then the same to full precision. But directions that a Gram matrix cannot resolve stay
    shorter than 1, so the first core overstates every norm. None if a square is out of range.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        cores, gauges = _without_excess_ranks(cores), {}
        for mode in range(len(cores) - 1, 0, -1):
            before, core = cores[mode - 1 : mode + 1]
            gram = linalg.gram(wide(core))
            squares = tl.einsum("kii->ki", gram).real
            if not scaling.is_safe(float(tl.sum(squares)), core):
                return None
            # With rows of length 1, a small term of a sum is resolved as well as a large one.
            floor = float(_backend.finfo(core).tiny) / _backend.eps(core)
            lengths = tl.sqrt(squares + floor)[..., None]
            unit_gram = gram / lengths / linalg.transpose(lengths)
            values, vectors, _ = linalg.spectrum_of_gram(unit_gram, gram.shape[1])
            roots = tl.sqrt(values + whitening_shift(core))[:, None]
            gauges[mode] = linalg.adjoint(vectors / lengths / roots)
            carried = linalg.product(tall(before), lengths * vectors * roots)
            cores[mode - 1] = tl.reshape(carried, before.shape)
        is_safe = scaling.is_safe(_backend.sum_of_squares(cores[0]), cores[0])
    return (cores, gauges) if is_safe else None


@_backend.compiled()
def condense(cores: Cores) -> Tensor:
    """A small tensor with the norms of the trains, accurate even where large terms cancel.

    The orthonormal bases are constants for autograd. They span the train, so the gradient of the
    norm is still exact, and it exists at deficient ranks, where that of a QR does not.
    """
    core = cores[0]
    for following in cores[1:]:
        basis = tl.qr(_backend.detach(tall(core)))[0]
        core = carry_into(tl.matmul(linalg.adjoint(basis), tall(core)), following)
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
