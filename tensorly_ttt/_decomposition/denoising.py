"""TTT-SVD that keeps only what stands out from noise, with ranks for each slice."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.types import AnyTransform
from .._slices.sources import Stacks, single_slices
from .._slices.trains import Block
from .._slices.truncation import UNLIMITED, NoiseFloor
from .._slices.tt_svd import tt_svd
from .._tensors import Sliced
from .._transforms import fit_transform


def above_noise(
    tensor: Tensor,
    transform: AnyTransform,
    variance: float,
    *,
    slice_variance: float,
    max_ranks: Sequence[int] = (),
    resolution: float = 0.0,
) -> Sliced:
    """The train of what noise of this `variance` in each entry would not explain.

    A slice whose mean square is below `slice_variance` is dropped, unless it is the strongest.
    """
    resolved, tensor = fit_transform(transform, tensor)
    modes = tuple(tensor.shape[:-1])
    stacks = resolved.forward(tl.reshape(tensor, (1, -1, 1, resolved.length)))
    ids, pieces = single_slices(resolved.groups, [{0: stack} for stack in stacks])
    weights = [resolved.energy_weight(index) / resolved.multiplicity(index) for (index,) in ids]
    levels = np.multiply(weights, [_backend.sum_of_squares(piece[0]) for piece in pieces])
    kept = np.flatnonzero(levels >= min(slice_variance * math.prod(modes), levels.max()))
    ids, pieces = [ids[n] for n in kept], [pieces[n] for n in kept]
    caps = max_ranks or [UNLIMITED] * len(modes)
    truncation = NoiseFloor(resolved, ids, caps, variance, resolution, common_rank=False)
    cores = tt_svd(Stacks.of(pieces), modes, truncation)
    return Sliced(list(map(Block, ids, cores)), resolved, common_rank=False)
