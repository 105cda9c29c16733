"""What is done alike to our trains and rings, and to TensorLy's TT, TR and Tucker tensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor

from .. import _backend
from .._backend import Tensor
from .._folding import Folding
from .._numerics import linalg, scaling
from .._tensors import TTTensor, TubalCores, ring_of, sliced_of, train_of


def n_params_of(result: Any) -> int:
    if isinstance(result, TubalCores):
        return result.n_params
    parts = [*result.factors, *([result.core] if isinstance(result, TuckerTensor) else [])]
    return (1 + _backend.is_complex(parts[0])) * sum(map(linalg.size, parts))


def unfolded(result: Any, folding: Folding) -> Tensor:
    """The dense tensor, in the shape that it had before `folding`."""
    return folding.unfold(tl.reshape(result.to_tensor(), folding.folded_shape))


def rescaled(result: Any, exponent: int) -> Any:
    """``result * 2**exponent``."""
    if exponent == 0:
        return result
    if isinstance(result, TubalCores):
        rebuild = train_of if isinstance(result, TTTensor) else ring_of
        return rebuild(sliced_of(result).rescaled(exponent))
    if isinstance(result, TuckerTensor):
        core, *factors = scaling.spread([result.core, *result.factors], exponent)
        return TuckerTensor((core, factors))
    return type(result)(scaling.spread(result.factors, exponent))


def with_tensors(result: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(result, TubalCores):
        return _backend.mapped(convert, result)
    factors = list(map(convert, result.factors))
    if isinstance(result, TuckerTensor):
        return TuckerTensor((convert(result.core), factors))
    return type(result)(factors)
