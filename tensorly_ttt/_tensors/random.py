"""Random trains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.types import FixedTransform, RandomState, Rank
from .._transforms import resolve_transform
from .factors import Factors
from .ranks import validate_ttt_rank
from .train import TTTensor


@overload
def random_ttt(
    shape: Sequence[int],
    rank: Rank,
    *,
    full: Literal[False] = False,
    transform: FixedTransform = "fft",
    random_state: RandomState = None,
    **context: Any,
) -> TTTensor: ...


@overload
def random_ttt(
    shape: Sequence[int],
    rank: Rank,
    *,
    full: bool,
    transform: FixedTransform = "fft",
    random_state: RandomState = None,
    **context: Any,
) -> Tensor: ...


def random_ttt(
    shape: Sequence[int],
    rank: Rank,
    *,
    full: bool = False,
    transform: FixedTransform = "fft",
    random_state: RandomState = None,
    **context: Any,
) -> TTTensor | Tensor:
    """Draw a train with Gaussian cores, scaled so that the tensor's entries are of order 1.

    Parameters
    ----------
    shape : sequence of int
        ``(I1, ..., IN, T)``.
    rank : int, sequence of int, float or "same"
        See `validate_ttt_rank`.
    full : bool
        Return the dense tensor instead of the `TTTensor`.
    transform : "fft", "dct" or matrix
        As for `TTTensor`.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        One seed gives the same train on every backend.
    **context
        ``dtype``, ``device`` or ``requires_grad``, as for ``tensorly.tensor``.
        The default is float64.
    """
    ranks = validate_ttt_rank(shape, rank)
    generator = checks.random_generator(random_state)
    like = checks.check_context(context)
    *modes, length = map(int, shape)
    resolved = resolve_transform(transform, length, is_complex=_backend.is_complex(like))
    cores = []
    for n, size in enumerate(modes):
        core_shape = (ranks[n], size, ranks[n + 1], length)
        core = generator.standard_normal(core_shape)
        if _backend.is_complex(like):
            core = (core + 1j * generator.standard_normal(core_shape)) / np.sqrt(2)
        terms = ranks[n] / resolved.energy_weight(0) if n else 1  # summed in each t-product
        cores.append(tl.tensor(core / np.sqrt(terms), **tl.context(like)))
    train = TTTensor(Factors(cores, resolved))
    return train.to_tensor() if full else train
