"""What every transform offers, and how it follows from the transform's basis."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg

Ids: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Transform(ABC):
    """An invertible map from tubes of one length, real or complex, to slices."""

    length: int
    is_complex: bool

    name = "matrix"

    @property
    def is_identity(self) -> bool:
        """Whether the only slice is the tensor itself, as for a plain train."""
        return self.length == 1 and self.name in ("fft", "dct")

    @property
    def n_slices(self) -> int:
        return self.length

    @property
    def groups(self) -> tuple[Ids, ...]:
        """The numbers of the slices that travel together in one stack."""
        return (tuple(range(self.length)),)

    def multiplicity(self, index: int) -> int:
        """2 if this slice also stands for its complex conjugate, else 1."""
        return 1

    def energy_weight(self, index: int) -> float:
        """``||X||^2`` is the sum of the slices' squared norms times this."""
        return 1.0

    def numbers_per_entry(self, index: int) -> int:
        """The real numbers that one entry of this slice takes to store."""
        return 2 if self.is_complex else self.multiplicity(index)

    @property
    def numbers_per_basis_tube(self) -> int:
        """What the transform itself must store for each slice in use."""
        return 0

    @property
    def argument(self) -> Any:  # a name or a tensor
        """The value of ``transform=`` that stands for this transform."""
        return self.name

    def joined_with(self, other: Transform) -> tuple[Transform, Sequence[int] | None] | None:
        """A transform that has our slices and those of `other`; None if their t-products differ.

        Our slices keep their numbers. The second result is the new numbers of the other's
        slices, or None if they keep theirs too.
        """
        return (self, None) if (self.name, self.length) == (other.name, other.length) else None

    def completed(self) -> Transform:
        """With all `length` slices, so that it is invertible."""
        return self

    def with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Transform:
        """With `convert` applied to the backend tensors that it holds, if any."""
        return self

    def for_complex(self) -> Transform:
        return replace(self, is_complex=True)

    def typed(self, tensor: Tensor) -> Tensor:
        """`tensor`, made complex if this transform is for complex tubes."""
        return _backend.as_complex(tensor) if self.is_complex else tensor

    @abstractmethod
    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        """Tubes ``(len(ids), T)`` that these slices multiply. Real data is the sum's real part."""

    def _analysis(self, like: Tensor) -> Tensor:
        """The matrix that `forward` applies. For an orthonormal basis, that is its conjugate."""
        (ids,) = self.groups  # a transform with several groups has a `forward` of its own
        return tl.conj(self.basis(ids, like))

    def forward(self, tensor: Tensor) -> list[Tensor]:
        """Turn ``(..., T)`` into one stack ``(k, ...)`` for each group."""
        return [mix_tubes(*_backend.promote(self._analysis(tensor), tensor))]

    def inverse(self, stacks: Sequence[Tensor]) -> Tensor:
        """Undo `forward`."""
        return self.synthesise(list(zip(self.groups, stacks, strict=True)))

    def multiply(self, tensors: Sequence[Tensor]) -> Tensor:
        """The t-product of tensors ``(..., I, J, T)`` that have one dtype and as many axes."""
        groups = zip(*map(self.forward, tensors), strict=True)
        return self.inverse([functools.reduce(multiply_slices, stacks) for stacks in groups])

    def _parts(self, ids: Ids, stack: Tensor) -> list[Tensor]:
        return [stack] if self.multiplicity(ids[0]) == 1 else [stack.real, _backend.imag(stack)]

    def planar(self, ids: Ids, stack: Tensor, axis: int = 0) -> Tensor:
        """Split paired slices into real and imaginary parts, joined along `axis`."""
        return _join(self._parts(ids, stack), axis)

    def planar_partner(self, ids: Ids, stack: Tensor, axis: int = 0) -> Tensor:
        """What `planar` is multiplied by: ``Re(a b) = Re a Re b - Im a Im b`` is all real."""
        return stack if self.multiplicity(ids[0]) == 1 else self.planar(ids, tl.conj(stack), axis)

    def synthesise(self, parts: Sequence[tuple[Ids, Tensor]], positions: Any = None) -> Tensor:
        """Invert from some slices, the others being zero; only at these tube `positions`."""
        like = parts[0][1]
        rows = []
        for ids, _ in parts:
            basis = self.basis(ids, like)
            if positions is not None:
                basis = basis[:, _backend.indices(positions, like)]
            rows.append(self.planar_partner(ids, basis))
        values, basis = _backend.promote(
            _join([each for part in parts for each in self._parts(*part)]), _join(rows)
        )
        return mix_slices(values, basis)

    def conjugate(self, tensor: Tensor) -> Tensor:
        """The tensor whose slices are the complex conjugates of those of `tensor`."""
        return self.inverse([tl.conj(stack) for stack in self.forward(tensor)])

    def unit(self, like: Tensor) -> Tensor:
        """The tube whose slices are all 1."""
        return self.inverse([_backend.zeros((len(ids),), like) + 1 for ids in self.groups])


def _join(stacks: Sequence[Tensor], axis: int = 0) -> Tensor:
    return stacks[0] if len(stacks) == 1 else tl.concatenate(stacks, axis=axis)


def mix_tubes(matrix: Tensor, tensor: Tensor, room: Any = None) -> Tensor:
    """Multiply each tube of ``(..., T)`` by a ``(k, T)`` matrix, which gives ``(k, ...)``."""
    *shape, length = tensor.shape
    return _product(matrix, tensor.reshape(-1, length).T, room).reshape(-1, *shape)


def mix_slices(stack: Tensor, basis: Tensor) -> Tensor:
    """Sum the slices ``(k, ...)`` times the tubes ``(k, T)``, which gives ``(..., T)``."""
    count, *shape = stack.shape
    return _product(stack.reshape(count, -1).T, basis).reshape(*shape, basis.shape[1])


def multiply_slices(left: Tensor, right: Tensor, room: Any = None) -> Tensor:
    """``left @ right``, for stacks that may have batch axes."""
    return linalg.product(left, right, room) if left.ndim == 3 else left @ right


def _product(left: Tensor, right: Tensor, room: Any = None) -> Tensor:
    """Of two matrices. As stacks of one, PyTorch would give their gradients a slow layout."""
    if not _backend.wants_threads():
        return left @ right
    return linalg.product(left[None], right[None], room)[0]
