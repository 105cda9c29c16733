"""One call from an array to its smallest train."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _backend, _checks, _chunked, _scaling
from .._backend import Tensor
from .._decomposition.data import data_of
from .._decomposition.out_of_core import chunked_error
from .._decomposition.tatcu_run import Run, Settings
from .._folding import AutoFolding, check_folding
from .._formats.train import TTTensor
from .._targets import ErrorTarget, SizeTarget, TradeOff
from .._types import AutoTransform
from .compressed import CompressedArray
from .search import Choice, choose


def compress(
    array: Tensor,
    *,
    rel_error: float | None = None,
    ratio: float | None = None,
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
    verbose: bool = True,
) -> CompressedArray:
    """Compress an image, a video, a cube or any other array.

    It searches the folding, the order of the modes, the tube and the transform, and runs `tatcu`
    on the winner. A tube of length 1, which is a plain TT, is among the candidates and often wins.

    Parameters
    ----------
    array : tensor or Dask array
        Of any shape.
    rel_error : float, optional
        A guarantee on the relative Frobenius error over the entries of `array`.
    ratio : float, optional
        Instead, store at most ``array.size / ratio`` numbers, with the least error.
    folding : "auto", Folding or None
        None takes the array as it is, with its last axis as the tube.
    transform : "auto", "fft", "dct", "pca" or matrix
        See `tubal_tensor_train`.
    verbose : bool
        Print what a search chose. ``print(result)`` shows the same at any time.

    Returns
    -------
    CompressedArray

    Examples
    --------
    >>> waves = np.sin(np.add.outer(np.arange(200), np.arange(300)) / 20)
    >>> c = ttt.compress(waves, rel_error=1e-3, verbose=False)
    >>> c.compression_ratio > 100, c.at[10:20, 5].shape
    (True, (10,))
    """
    data = checked_array(array)
    _checks.check_one_target("rel_error=0.05 or ratio=20", rel_error=rel_error, ratio=ratio)
    target: TradeOff
    if ratio is None:
        target = ErrorTarget(_checks.check_rel_error(rel_error))
    else:
        ratio = _checks.check_number("ratio", ratio, positive=True)
        target = SizeTarget(int(count_numbers(data) / ratio))
    given = check_folding(folding, data.shape)
    choice = choose(data, target, given, check_transform_name(transform))
    compressed = compress_as(data, choice, target, _source_dtype(array, data))
    if verbose and (given is None or choice.transform is not transform):
        print(compressed)
    return compressed


def checked_array(array: Any) -> Any:
    data = _chunked.check_input(array, min_ndim=1)
    if _chunked.is_chunked(data):
        return data
    _checks.check_concrete(data, "Compression")
    return _backend.detach(data)


def check_transform_name(transform: Any) -> Any:
    if isinstance(transform, str):
        _checks.check_choice("transform", transform, ("auto", "fft", "dct", "pca"))
    return transform


def count_numbers(data: Any) -> int:
    return math.prod(data.shape) * (2 if _backend.is_complex(_chunked.scalar_like(data)) else 1)


def _source_dtype(array: Any, data: Any) -> str:
    dtype = getattr(array, "dtype", data.dtype)
    return dtype.name if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")


def compress_as(array: Any, choice: Choice, target: TradeOff, source_dtype: str) -> CompressedArray:
    folding = choice.folding
    data = data_of(folding.fold(array), choice.transform)

    def error_of(train: TTTensor) -> float:
        candidate = CompressedArray(train, folding, math.nan, source_dtype)
        if _chunked.is_chunked(array):
            return chunked_error(array, candidate, data.exponent)
        return _scaling.relative_distance(array, candidate.to_tensor())

    visible = math.prod(folding.shape) / math.prod(folding.padded)
    train, error = Run(data, target, Settings(visible_share=visible), error_of).solve()
    return CompressedArray(
        train, folding, error_of(train) if error is None else error, source_dtype
    )
