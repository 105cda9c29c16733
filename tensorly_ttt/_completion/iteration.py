"""One completion model, and its iteration: project to low rank, restore the known entries."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._decomposition import tubal_tensor_train
from .._folding import Folding
from .._slices import trains
from .._slices.dense import to_dense
from .._slices.sources import Stacks, single_slices
from .._slices.trains import Block
from .._slices.truncation import UNLIMITED, NoiseFloor, tt_svd
from .._transforms import fit_transform
from .smoothing import Smoother

_RELAXATION_STEPS = 4
_MOMENTUM = 0.6


@dataclass(frozen=True)
class Model:
    folding: Folding
    transform: Any
    rank: Any  # None: the ranks follow from a noise floor
    smoothness: float = 0.0
    shifted_axes: tuple[int, ...] = ()  # a new shift before each fold hides the seams of the tiles


@dataclass(frozen=True)
class Iterate:
    """The known entries with the gaps filled, and how that came about."""

    filled: Tensor
    previous: Tensor
    noise_floor: float
    residual: float = math.inf  # squared misfit of the low-rank model on the known entries
    rank: tuple[int, ...] | None = None


def _above_noise(tensor: Tensor, transform: Any, variance: float) -> tuple[Tensor, tuple[int, ...]]:
    """The part of `tensor` that stands out of the noise: some slices, each with its own ranks."""
    resolved, tensor = fit_transform(transform, tensor)
    modes = tuple(tensor.shape[:-1])
    stacks = resolved.forward(tl.reshape(tensor, (1, -1, 1, resolved.length)))
    ids, pieces = single_slices(resolved.groups, [{0: stack} for stack in stacks])
    levels = np.array(
        [
            _backend.sum_of_squares(piece[0])
            * resolved.energy_weight(index)
            / resolved.multiplicity(index)
            for (index,), piece in zip(ids, pieces, strict=True)
        ]
    )
    kept = np.flatnonzero(levels >= min(variance * math.prod(modes), levels.max()))
    ids, pieces = [ids[n] for n in kept], [pieces[n] for n in kept]
    truncation = NoiseFloor(resolved, ids, [UNLIMITED] * len(modes), variance, common_rank=False)
    cores = tt_svd(Stacks.of(pieces), modes, truncation)
    rank = tuple(map(max, zip(*map(trains.ranks, cores), strict=True)))
    return to_dense(list(map(Block, ids, cores)), resolved), rank


def advance(
    model: Model, now: Iterate, gaps: Tensor, smoother: Smoother, generator: Any
) -> Iterate:
    start = now.filled
    if model.rank is None and not model.shifted_axes and not model.smoothness:
        start = start + _MOMENTUM * (start - now.previous) * gaps
    axes = model.shifted_axes
    shifts = [int(generator.random() * start.shape[axis]) for axis in axes]
    folded = _backend.contiguous(model.folding.fold(_backend.roll(start, shifts, axes)))
    if model.rank is None:
        low_rank, rank = _above_noise(folded, model.transform, now.noise_floor)
    else:
        train = tubal_tensor_train(folded, model.rank, transform=model.transform)
        low_rank, rank = train.to_tensor(), train.rank
    low_rank = _backend.roll(model.folding.unfold(low_rank), [-shift for shift in shifts], axes)
    if not _backend.is_complex(start):
        low_rank = low_rank.real
    if model.smoothness:
        filled = smoother.relax(start, low_rank, gaps, model.smoothness, _RELAXATION_STEPS)
    else:
        filled = tl.where(gaps, low_rank, start)
    residual = _backend.sum_of_squares((low_rank - start) * ~gaps)
    return Iterate(filled, now.filled, now.noise_floor, residual, rank)
