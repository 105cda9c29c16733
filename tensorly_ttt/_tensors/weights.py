"""The ``weights=`` of a train's mean and variance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_tensor

Weights: TypeAlias = dict[int, Tensor]  # by axis; each adds up to 1, and other axes count evenly


def check_weights(
    given: Any, axes: Sequence[int], shape: Sequence[int], like: Tensor, *, signed: bool
) -> Weights:
    """`given` has a vector or None for each of `axes`. The tube's may be left out."""
    if given is None:
        return {}
    is_list = isinstance(given, (list, tuple))
    is_vector = not is_list or any(np.isscalar(w) or getattr(w, "ndim", 1) == 0 for w in given)
    vectors = [given] if is_vector else given
    named = axes if len(vectors) == len(axes) else [n for n in axes if n != len(shape) - 1]
    if len(vectors) != len(named):
        raise ValueError(
            f"weights must be a list with one vector for each of the axes {tuple(axes)}; got "
            f"{f'a list of {len(vectors)}' if not is_vector else 'a single array'}. "
            "None stands for equal weights."
        )
    return {
        axis: _backend.moved_to(_shares(vector, axis, shape[axis], signed=signed), like)
        for axis, vector in zip(named, vectors, strict=True)
        if vector is not None
    }


def _shares(given: Any, axis: int, size: int, *, signed: bool) -> Tensor:
    """Divided by their sum, as by `numpy.average`. Under jit, their values go unchecked."""
    vector = check_tensor(given, min_ndim=0)
    if tuple(vector.shape) != (size,) or _backend.is_complex(vector):
        raise ValueError(
            f"The weights of axis {axis} must be a real vector of length {size}; got shape "
            f"{tuple(vector.shape)} and dtype {vector.dtype}."
        )
    with np.errstate(invalid="ignore"):  # zeros, NaN and inf all give a sum that is refused below
        vector = vector / tl.max(tl.abs(_backend.detach(vector)))
    total = tl.sum(vector)
    if not _backend.is_abstract(total):
        if not abs(float(_backend.detach(total))) > _backend.eps(total):
            raise ValueError(f"The weights of axis {axis} must be finite, and not add up to zero.")
        if not signed and tl.any(vector < 0):
            raise ValueError(f"A variance needs weights of at least 0; axis {axis} has others.")
    return vector / total
