"""Holds the split of robust PCA against a plain train, which has no outliers."""

from __future__ import annotations

import math
from typing import Any

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common.types import AnyTransform, AutoTransform, is_named
from ..._tensors import TTTensor, train_of, transform_of
from ..denoising import above_noise
from ..filling import LOOSEST, real_like
from ..tatcu.tatcu import tatcu
from .fits import Problem, finest_spread

# A plain train may miss by this share of the outliers' norm, so it must fit most of them.
_TOLERANCE = 0.3
# Outliers come in runs if the share that is followed by another is this far from chance towards 1.
# A pulse of three samples reaches it.
_RUNS = 0.5
# In a tensor of more entries, the rounds tell a high rank from noise by themselves.
_LARGEST_EXACT = 2**16


def is_simpler(data: Tensor, sparse: Tensor, noise: float, transform: AnyTransform) -> bool:
    """Whether a plain train takes no more numbers than the outliers and a train of the rest.

    Both leave out dense noise of this norm. True outliers cost a train far more than one number
    each, whereas cutting into a signal only makes it harder to describe.
    """
    energy, n_outliers = _backend.sum_of_squares(sparse), int(tl.sum(sparse != 0))
    if not energy:
        return True
    n_large = int(tl.sum(tl.abs(sparse) > _TOLERANCE * math.sqrt(energy / n_outliers)))
    error = math.hypot(noise, _TOLERANCE * math.sqrt(energy))
    return _size(data, error, transform) < _size(data - sparse, error, transform) + n_large


def come_in_runs(sparse: Tensor) -> bool:
    """Whether large outliers are followed by others in their tube, like the samples of a pulse."""
    first, is_followed = sparse[..., :-1], sparse[..., 1:] != 0
    chance = int(tl.sum(sparse != 0)) / math.prod(sparse.shape)
    followed = _backend.sum_of_squares(first * is_followed)
    return followed > (chance + _RUNS * (1 - chance)) * _backend.sum_of_squares(sparse)


def exact_train(problem: Problem, transform: AutoTransform) -> TTTensor | None:
    """A plain train that is exact with fewer degrees of freedom than the data has, if there is one.

    In a small tensor, a rank that is nearly full looks like noise, but for being exact.
    """
    data, known, ranks, _ = problem
    if math.prod(data.shape) > _LARGEST_EXACT or not tl.all(known):
        return None
    n_numbers = int(tl.sum(data != 0)) * (2 if _backend.is_complex(data) else 1)
    eps, least = _backend.eps(data), finest_spread(data) ** 2
    candidates: Any = ("fft", "dct") if is_named(transform, "auto") else (transform,)
    for each in candidates:
        sliced = above_noise(
            data, each, least, slice_variance=least, max_ranks=ranks, resolution=16 * eps
        )
        train = train_of(sliced.without_unused_rows())
        misfit = _backend.sum_of_squares(data - real_like(train.to_tensor(), data))
        if misfit < eps * _backend.sum_of_squares(data) and _freedom(train) < n_numbers:
            return train
    return None


def _freedom(train: TTTensor) -> int:
    """Its numbers, less those that a change of basis at a bond would make up for."""
    transform = transform_of(train)
    return train.n_params - sum(
        transform.numbers_per_entry(index) * rank**2
        for index, ranks in enumerate(train.slice_ranks)
        for rank in ranks[1:-1]
    )


def _size(tensor: Tensor, error: float, transform: AnyTransform) -> int:
    norm = math.sqrt(_backend.sum_of_squares(tensor))
    if error >= LOOSEST * norm:
        return 0
    rel_error = max(error / norm, math.sqrt(_backend.eps(tensor)))
    return tatcu(tensor, rel_error=rel_error, transform=transform, n_iter_max=1).n_params
