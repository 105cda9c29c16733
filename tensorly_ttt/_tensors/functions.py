"""The public functions of trains."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.types import FixedTransform
from . import arithmetic
from .base import TubalCores, sliced_of
from .factors import OWN_OR_FFT
from .sliced import Sliced
from .train import TTTensor, check_same_shape, train_of


def _operands(first: TTTensor, second: TTTensor) -> tuple[Sliced, Sliced]:
    check_same_shape(first, second)
    return arithmetic.aligned(sliced_of(first), sliced_of(second))


@_backend.guarded
def inner(first: TTTensor, second: TTTensor) -> Tensor:
    """Return ``sum(conj(first) * second)`` for two trains of one shape and transform.

    Examples
    --------
    >>> t = ttt.random_ttt((4,) * 40 + (3,), 2, random_state=0)
    >>> bool(np.isclose(ttt.inner(t, t), t.norm() ** 2))
    True
    """
    if not (isinstance(first, TTTensor) and isinstance(second, TTTensor)):
        checks.check_not_tensorly(first, second)
        raise TypeError("inner takes two TTTensor objects. For dense tensors, use tl.tenalg.inner.")
    return arithmetic.inner(*_operands(first, second))


@_backend.guarded
def convolve(first: TTTensor | Tensor, second: TTTensor | Tensor) -> TTTensor:
    """Return the train whose tubes are the t-products of those of two trains.

    Under "fft" that is their circular convolution. The trains need one shape and one transform.
    Their ranks multiply, so `~TTTensor.round` the result.

    Either may be a single tube, as a vector of length ``T``. It then filters every tube of the
    other, whose ranks stay.

    Examples
    --------
    >>> delay = ttt.TTTensor([np.array([0.0, 1.0, 0.0]).reshape(1, 1, 1, 3)])
    >>> int(ttt.convolve(delay, delay).at[0].argmax())
    2
    >>> ttt.convolve(delay, [1, 2, 3]).at[0].round(6)
    array([3., 1., 2.])
    """
    if isinstance(first, TTTensor) and isinstance(second, TTTensor):
        return train_of(arithmetic.multiply(*_operands(first, second)), copy=False)
    checks.check_not_tensorly(first, second)
    train, tube = (first, second) if isinstance(first, TTTensor) else (second, first)
    shape = () if isinstance(tube, TubalCores) else np.shape(tube)
    if not isinstance(train, TTTensor) or not shape or math.prod(shape[:-1]) != 1:
        raise TypeError(
            "convolve takes two TTTensor objects, or one and a single tube as a vector. "
            "For dense tensors, use t_product."
        )
    if shape[-1] != train.tube_length:
        raise ValueError(
            f"The filter needs the tube's length, {train.tube_length}; got {shape[-1]}. "
            "Under 'fft', pad a shorter one with zeros at its end."
        )
    tube = _backend.as_tensor(tube)
    checks.check_all_finite(tube)
    return train_of(arithmetic.filtered(sliced_of(train), tube))


def ttt_to_tensor(factors: Iterable[Tensor], transform: FixedTransform = OWN_OR_FFT) -> Tensor:
    """Return the dense tensor of a train, given as a `TTTensor` or as its cores.

    Parameters
    ----------
    factors : TTTensor or list of tensor
        Cores of shape ``(R_{n-1}, I_n, R_n, T)``.
    transform : "fft", "dct" or matrix
        As for `TTTensor`: pass ``t.transform`` with ``list(t)``, which has forgotten it.
    """
    if isinstance(factors, TTTensor) and transform is OWN_OR_FFT:
        return factors.to_tensor()
    return TTTensor(factors, transform).to_tensor()
