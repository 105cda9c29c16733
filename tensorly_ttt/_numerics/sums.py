"""Long sums that stay accurate in single precision."""

from __future__ import annotations

import tensorly as tl

from .._backend import Tensor

# NumPy adds up a leading axis one entry after another, so a long sum in float32 would drift.
# Runs of this many rows are added first, which makes two short stages of a million rows.
_RUN = 1024


def _sum_of_rows(tensor: Tensor) -> Tensor:
    runs, rest = divmod(tensor.shape[0], _RUN)
    if not runs:
        return tl.sum(tensor, axis=0)
    partial = tl.sum(tl.reshape(tensor[rest:], (runs, _RUN, *tensor.shape[1:])), axis=1)
    return _sum_of_rows(partial) + tl.sum(tensor[:rest], axis=0)


def mean_of_rows(tensor: Tensor) -> Tensor:
    """The mean along the first axis."""
    return _sum_of_rows(tensor) / tensor.shape[0]
