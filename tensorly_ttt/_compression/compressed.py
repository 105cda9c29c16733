"""A decomposition together with the way back to the user's array."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks, _chunked
from .._backend import Tensor
from .._folding import Folding, folded_positions
from .._formats import TTTensor, sliced_of, transform_of
from .._slices.entries import Indexer
from .._types import AnyTransform


@dataclass(frozen=True, eq=False, repr=False)
class CompressedArray:
    """What `compress` returns. Shapes, indices and errors all refer to the original array.

    Attributes
    ----------
    decomposition : TTTensor
        The train of the folded array.
    folding : Folding
        Pass it back to `compress`, with `transform`, to skip the search.
    rel_error : float
        The relative Frobenius error reached, as measured against the array.
    source_dtype : str
        The name of the array's dtype, such as "uint8". `to_tensor` gives floats all the same.
    """

    decomposition: TTTensor
    folding: Folding
    rel_error: float
    source_dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.folding.shape

    @property
    def transform(self) -> AnyTransform:
        """The ``transform=`` that was used: "fft", "dct", "pca" or the given matrix."""
        is_learned = transform_of(self.decomposition).name == "pca"
        return "pca" if is_learned else self.decomposition.transform

    @property
    def n_params(self) -> int:
        """The real numbers stored."""
        return self.decomposition.n_params

    @property
    def compression_ratio(self) -> float:
        """The real numbers in the array, without padding, over `n_params`."""
        return math.prod(self.shape) * (2 if "complex" in self.source_dtype else 1) / self.n_params

    def to_tensor(self) -> Tensor:
        """Decode the whole array."""
        return self.folding.unfold(self.decomposition.to_tensor())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return _checks.dense_for_numpy(self.to_tensor, dtype, copy=copy)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """Return the array as a lazy Dask array; each chunk is decoded on its own."""
        return _chunked.lazy_array(self, sliced_of(self.decomposition).like, chunks)

    @property
    def at(self) -> Indexer:
        """Decode a part, by NumPy's indexing rules: ``c.at[:, :, 30]`` is one band."""
        return Indexer(self.shape, self._read)

    def _read(self, positions: list[np.ndarray]) -> Tensor:
        return sliced_of(self.decomposition).entries(folded_positions(self.folding, positions))

    def __repr__(self) -> str:
        return (
            f"CompressedArray(shape={self.shape}, n_params={self.n_params}, "
            f"compression_ratio={self.compression_ratio:.1f}, rel_error={self.rel_error:.4g})"
        )

    def __str__(self) -> str:
        *modes, tube = self.folding.folded_shape
        name = transform_of(self.decomposition).name
        kind = "a plain TT" if tube == 1 else f"a TTT with {name} tubes of length {tube}"
        return (
            f"{' x '.join(map(str, self.shape))} {self.source_dtype} in {self.n_params:,} numbers "
            f"({self.compression_ratio:.1f}x), relative error {self.rel_error:.4g}\n"
            f"  {kind}, modes {tuple(modes)}, ranks up to {self.decomposition.rank}\n"
            f"  folding={self.folding!r}, transform={name!r}"
        )
