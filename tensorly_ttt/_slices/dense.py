"""From the slices' trains back to the dense tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_fits_in_memory
from .._numerics import linalg
from .._transforms import SHORT_TUBE, Ids, Transform
from . import trains
from .trains import Block

# The slices' ranks can be joined into one matrix product that writes the result directly. That
# saves two passes over memory and costs this many multiplications per entry.
_ONE_PRODUCT_WIDTH = 192


def to_dense(blocks: Sequence[Block], transform: Transform) -> Tensor:
    cores = blocks[0].cores
    shape = (*trains.modes(cores), transform.length)
    like = cores[0] if transform.is_complex else cores[0].real
    check_fits_in_memory(shape, like, "Read a part of it with .at[...] instead.")
    if len(cores) > 1:
        cut = trains.balanced_cut(cores)
        width = sum(
            len(ids) * transform.multiplicity(ids[0]) * train[cut].shape[1] for ids, train in blocks
        )
        rows = math.prod(shape[:cut])
        if width <= min(_ONE_PRODUCT_WIDTH, rows) or transform.length == 1:
            return tl.reshape(_as_one_product(blocks, transform, cut), shape)
    parts = [(ids, tl.reshape(trains.merge(train), (len(ids), -1))) for ids, train in blocks]
    return tl.reshape(tubes_from(parts, transform), shape)


def _as_one_product(blocks: Sequence[Block], transform: Transform, cut: int) -> Tensor:
    lefts, rights = [], []
    for ids, cores in blocks:
        left = linalg.transpose(trains.merge(cores[:cut])[:, 0])
        right = trains.merge(cores[cut:]) * transform.basis(ids, left)[:, None, None, :]
        lefts.append(tl.reshape(transform.planar(ids, left), (-1, left.shape[2])))
        right = transform.planar_partner(ids, right)
        rights.append(tl.reshape(right, (lefts[-1].shape[0], -1)))
    left, right = _backend.promote(tl.concatenate(lefts), tl.concatenate(rights))
    return linalg.product(linalg.transpose(left)[None], right[None])


def tubes_from(parts: Sequence[tuple[Ids, Tensor]], transform: Transform) -> Tensor:
    """The inverse transform of some slices, the others being zero."""
    if transform.is_identity:
        return tl.copy(parts[0][1][0, ..., None])
    if tuple(ids for ids, _ in parts) == transform.groups:
        return transform.inverse([stack for _, stack in parts])
    if sum(len(ids) for ids, _ in parts) <= SHORT_TUBE:
        return transform.synthesise(parts)
    given = {index: stack[n] for ids, stack in parts for n, index in enumerate(ids)}
    zero = _backend.zeros(parts[0][1].shape[1:], parts[0][1].real)
    return transform.inverse(
        [
            tl.stack(_backend.promote(*(given.get(index, zero) for index in ids)))
            for ids in transform.groups
        ]
    )
