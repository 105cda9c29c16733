"""The input of a decomposition, in memory or on Dask, behind one interface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

from .. import _backend
from .._backend import Tensor
from .._common.types import AnyTransform
from .._numerics import scaling
from .._slices.sources import Source, source_of
from .._slices.trains import Cores
from .._slices.truncation import Truncation
from .._tensors.train import TTTensor
from .._transforms import Transform, fit_transform
from .dask import ChunkedData


class DenseData:
    """A tensor in memory, scaled by ``2**-exponent`` for the work."""

    def __init__(self, tensor: Tensor, transform: AnyTransform | Transform) -> None:
        self._tensor = self.like = tensor
        self.energy = 0.0  # needed, and so measured, only where `reduce` loses some of it
        self.shape = tuple(tensor.shape)
        scaled, self.exponent = scaling.normalise(tensor)
        self.transform, self.scaled = fit_transform(transform, scaled)

    def reduce(self, truncations: Sequence[Truncation]) -> tuple[list[Cores], Source, Truncation]:
        """The leading cores that bring the data into memory: here, none."""
        source = source_of(self.scaled, self.transform)
        return [[] for _ in self.transform.groups], source, truncations[0]

    def error_of(self, train: TTTensor) -> float:
        return scaling.relative_distance(self._tensor, train.to_tensor())


Data: TypeAlias = DenseData | ChunkedData


def data_of(tensor: Any, transform: AnyTransform | Transform) -> Data:
    return (ChunkedData if _backend.is_chunked(tensor) else DenseData)(tensor, transform)
