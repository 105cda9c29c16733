"""Tubes between the grid points of a train. Interpolating each core interpolates the tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics.threads import spans
from .._transforms import Transform
from . import trains
from .dense import tubes_from
from .trains import Block

_NODES = 4  # a cubic goes through four points
_ROUNDING = 8  # times eps and the size: a point computed to be on the edge can be this far outside
_GATHERED_ENTRIES = 2**20  # points are taken in runs that gather this many numbers from a core


def interpolate(blocks: Sequence[Block], transform: Transform, points: Tensor) -> Tensor:
    """The tubes ``(..., T)`` at fractional indices ``(..., N)``."""
    sizes, like = trains.modes(blocks[0].cores), blocks[0].cores[0]
    flat = _checked(points, sizes)
    shape = (*points.shape[:-1], transform.length)
    if flat.shape[0] == 0:
        return _backend.zeros(shape, like if transform.is_complex else like.real)
    stencils = _stencils(flat, sizes)
    parts = []
    for ids, cores in blocks:
        by_index = [tl.transpose(core, (2, 0, 1, 3)) for core in cores]
        if _NODES * flat.shape[0] > max(sizes):  # each index is read often enough to repay a copy
            by_index = list(map(_backend.contiguous, by_index))
        per_point = _NODES * max(math.prod(core.shape[1:]) for core in by_index)
        values = [
            _contract(by_index, [(nodes[run], weights[run]) for nodes, weights in stencils])
            for run in spans(flat.shape[0], max(1, _GATHERED_ENTRIES // per_point))
        ]
        parts.append((ids, tl.concatenate(values, axis=1)))
    return tubes_from(parts, transform).reshape(shape)


def _checked(points: Tensor, sizes: Sequence[int]) -> Tensor:
    """As rows ``(runs, N)``. Under jit no error can be raised, so a bad index becomes NaN."""
    if _backend.is_complex(points) or tuple(points.shape[-1:]) != (len(sizes),):
        raise ValueError(
            f"points must be real and of shape (runs, {len(sizes)}), with an index for each mode "
            f"and none for the tube; got shape {tuple(points.shape)} and dtype {points.dtype}."
        )
    flat = tl.reshape(points, (-1, len(sizes)))
    last = _backend.constant(np.subtract(sizes, 1), flat)
    slack = _ROUNDING * _backend.eps(flat) * (last + 1)
    inside = (flat >= -slack) & (flat <= last + slack)
    if _backend.is_abstract(inside):
        return tl.where(inside, flat, _backend.constant(math.nan, flat))
    if not tl.all(inside):
        run, mode = map(int, np.argwhere(~_backend.to_host(inside))[0])
        raise ValueError(
            f"Point {run} has the index {float(_backend.detach(flat)[run, mode])} in mode {mode}, "
            f"whose grid runs from 0 to {sizes[mode] - 1}. Points are fractional indices: on an "
            "even grid, (value - first) / step. Nothing is extrapolated."
        )
    return flat


@_backend.compiled("sizes")
def _stencils(points: Tensor, sizes: tuple[int, ...]) -> list[tuple[Tensor, Tensor]]:
    """The `_stencil` of each mode. Those of one size are found together."""
    found: dict[int, tuple[Tensor, Tensor]] = {}
    for size in set(sizes):
        modes = [mode for mode, each in enumerate(sizes) if each == size]
        nodes, weights = _stencil(points.T[_backend.indices(modes, points)], size)
        found |= {mode: (nodes[n], weights[n]) for n, mode in enumerate(modes)}
    return [found[mode] for mode in range(len(sizes))]


def _stencil(positions: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The grid points around each position, and their weights in Lagrange's polynomial.

    At an edge they move inwards, which keeps the degree. A short mode uses all that it has.
    """
    count = min(_NODES, size)
    first = tl.clip(_backend.detach(positions) // 1 - 1, 0, size - count)
    offset = positions - first
    one = 0 * offset + 1
    weights = [
        math.prod(((offset - m) / (n - m) for m in range(count) if m != n), start=one)
        for n in range(count)
    ]
    nodes = _backend.astype(first, "int32")
    return tl.stack([nodes + n for n in range(count)], axis=-1), tl.stack(weights, axis=-1)


@_backend.compiled()
def _contract(cores: list[Tensor], stencils: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The values ``(k, runs)`` of trains whose cores are laid out as ``(I, k, r, r')``."""
    rows = None
    for core, (nodes, weights) in zip(cores, stencils, strict=True):
        near = core[nodes].reshape(*nodes.shape, -1)
        mixed = _backend.astype(weights, _backend.dtype_name(core))[:, None] @ near
        matrices = mixed.reshape(-1, *core.shape[1:])
        rows = matrices if rows is None else rows @ matrices
    return tl.reshape(rows, (-1, cores[0].shape[1])).T
