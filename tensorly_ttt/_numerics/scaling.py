"""Keep squares of very large or very small data inside the floating-point range."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_finite
from .threads import parallel_map, spans

Exponent: TypeAlias = Any  # a Python int, or a scalar tensor where values are abstract

# The energy of safe data is within the dtype's largest number to this power, and its reciprocal.
# Below 1/2, the square of a Gram matrix still fits, with room to spare.
_SAFE_POWER = 0.4
_CACHES_PER_TASK = 4  # a sum of squares reads its data once, so small tasks would be all overhead


def is_safe(energy: float, like: Tensor) -> bool:
    """Whether data with this sum of squares can be squared, down to its rounding errors."""
    limit = float(_backend.finfo(like).max) ** _SAFE_POWER
    return bool(1 / limit < energy < limit)


def are_safe(energies: Sequence[float], like: Tensor) -> bool:
    """Whether `is_safe` holds for each. Unlike a maximum, their sum cannot hide a NaN."""
    return not energies or (is_safe(min(energies), like) and is_safe(sum(energies), like))


def exponent_of(largest_magnitude: float, like: Tensor) -> int:
    """The power of two that brings data to a size of about 1. Refuses NaN and inf."""
    check_finite(largest_magnitude)
    limit = -_backend.finfo(like).minexp  # so that 2**e and 2**-e are both normal numbers
    return max(-limit, min(limit, math.frexp(largest_magnitude)[1]))


def _energy(tensor: Tensor) -> float:
    flat, step = tensor.reshape(-1), _CACHES_PER_TASK * _backend.cache_entries(tensor)
    if flat.shape[0] <= step:
        return _backend.sum_of_squares(flat)
    parts = spans(flat.shape[0], step)
    return sum(parallel_map(lambda part: _backend.sum_of_squares(flat[part]), parts, flat.shape[0]))


def normalise(tensor: Tensor) -> tuple[Tensor, Exponent]:
    """Return ``tensor / 2**e`` and `e`. Ordinary data gets ``e = 0`` and is not copied."""
    values = _backend.detach(tensor)
    if _backend.is_abstract(values):
        largest, limit = tl.max(tl.abs(values)), -_backend.finfo(tensor).minexp
        exponent = tl.clip(tl.log2(largest + (largest == 0)) // 1, -limit, limit)
        return tensor * 2.0**-exponent, exponent
    if is_safe(_energy(values), tensor):
        return tensor, 0
    exponent = exponent_of(float(tl.max(tl.abs(values))), tensor)
    return rescale(tensor, -exponent), exponent


def in_single(tensors: Sequence[Tensor]) -> tuple[list[Tensor], int]:
    """Return each ``tensor / 2**e`` in single precision, where their squares are safe, and `e`."""
    energy, exponent = sum(map(_energy, tensors)), 0
    if not is_safe(energy, _backend.as_single(tensors[0][:0])):
        exponent = math.frexp(energy)[1] // 2
    return [_backend.as_single(rescale(tensor, -exponent)) for tensor in tensors], exponent


def rescale(tensor: Tensor, exponent: Exponent) -> Tensor:
    return tensor if isinstance(exponent, int) and exponent == 0 else tensor * 2.0**exponent


def spread(cores: list[Tensor], exponent: Exponent) -> list[Tensor]:
    """Multiply a train by ``2**exponent`` in equal parts, so that no core overflows."""
    return [rescale(core, (exponent + n) // len(cores)) for n, core in enumerate(cores)]


@_backend.compiled()
def norm(tensor: Tensor) -> Tensor:
    """Frobenius norm that neither overflows nor underflows, and has a gradient."""
    largest = tl.max(tl.abs(_backend.detach(tensor)))
    largest = tl.where(largest > _backend.finfo(tensor).tiny, largest, largest + 1)
    return root(tl.sum(tl.abs(tensor / largest) ** 2)) * largest


def root(squares: Tensor) -> Tensor:
    """The square root, with a slope of 0 at 0, where the true one would make gradients NaN."""
    is_zero = squares == 0
    return tl.sqrt(squares + is_zero) * ~is_zero


def length(tensor: Tensor) -> float:
    """The Frobenius norm as a plain number, in one pass over ordinary data."""
    scaled, exponent = normalise(_backend.detach(tensor))
    return math.sqrt(_backend.sum_of_squares(scaled)) * 2.0**exponent


def relative_distance(reference: Tensor, estimate: Tensor) -> float:
    """``||reference - estimate|| / ||reference||``, and 0 for two zero tensors."""
    reference, estimate = _backend.detach(reference), _backend.detach(estimate)
    energy = _energy(reference)
    if not is_safe(energy, reference):
        reference, exponent = normalise(reference)
        energy, estimate = _energy(reference), rescale(estimate, -exponent)
    return root_ratio(_energy(reference - estimate), energy)


def root_ratio(squared_error: float, energy: float) -> float:
    if energy == 0:
        return math.inf if squared_error else 0.0
    return math.sqrt(squared_error / energy)
