"""Transforms of the tube, which turn a t-product into one matrix product per slice.

Slices travel as stacks with the slice axis first. A transform sorts its slices into `groups`
that share a dtype and a weight, and it alone knows how much each slice counts.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import numpy as np
import tensorly as tl

from . import _backend
from ._backend import Tensor
from ._numerics import linalg
from ._numerics.threads import map_columns
from ._types import AnyTransform, is_named

Ids: TypeAlias = tuple[int, ...]

SHORT_TUBE = 64  # up to here, a matrix product beats the FFT and the transposition after it
LONG_TUBE = 1024  # from here on, no T x T matrix is built
_ROUNDING = 100  # times eps: how far entries of an orthogonal matrix may be off through rounding


@dataclass(frozen=True)
class Transform(ABC):
    """An invertible map from tubes of one length, real or complex, to slices."""

    length: int
    is_complex: bool

    name = "matrix"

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

    def forward(self, tensor: Tensor) -> list[Tensor]:
        """Turn ``(..., T)`` into one stack ``(k, ...)`` for each group."""
        (ids,) = self.groups  # a transform with several groups has a `forward` of its own
        analysis, tensor = _backend.promote(tl.conj(self.basis(ids, tensor)), tensor)
        return [_mix_tubes(analysis, tensor)]

    def inverse(self, stacks: Sequence[Tensor]) -> Tensor:
        """Undo `forward`."""
        return self.synthesise(list(zip(self.groups, stacks, strict=True)))

    def _parts(self, ids: Ids, stack: Tensor) -> list[Tensor]:
        return [stack] if self.multiplicity(ids[0]) == 1 else [stack.real, stack.imag]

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
        tubes = linalg.transpose(tl.reshape(values, (1, values.shape[0], -1)))
        flat = linalg.product(tubes, basis[None])
        return tl.reshape(flat, (*values.shape[1:], basis.shape[1]))

    def conjugate(self, tensor: Tensor) -> Tensor:
        """The tensor whose slices are the complex conjugates of those of `tensor`."""
        return tl.conj(tensor)

    def unit(self, like: Tensor) -> Tensor:
        """The tube whose slices are all 1."""
        return self.inverse([_backend.zeros((len(ids),), like) + 1 for ids in self.groups])


def _join(stacks: Sequence[Tensor], axis: int = 0) -> Tensor:
    return stacks[0] if len(stacks) == 1 else tl.concatenate(stacks, axis=axis)


def _mix_tubes(matrix: Tensor, tensor: Tensor) -> Tensor:
    """Multiply each tube of ``(..., T)`` by a ``(k, T)`` matrix, which gives ``(k, ...)``."""
    tubes = linalg.transpose(tl.reshape(tensor, (1, -1, tensor.shape[-1])))
    return tl.reshape(linalg.product(matrix[None], tubes), (-1, *tensor.shape[:-1]))


def _slices_first(spectrum: Tensor) -> Tensor:
    return _backend.contiguous(tl.moveaxis(spectrum, -1, 0))


@dataclass(frozen=True)
class Fourier(Transform):
    """The unnormalised DFT, under which the t-product is a circular convolution."""

    name = "fft"

    @property
    def n_slices(self) -> int:
        return self.length if self.is_complex else self.length // 2 + 1

    @property
    def groups(self) -> tuple[Ids, ...]:
        if self.is_complex:
            return super().groups
        real = (0,) if self.length % 2 else (0, self.length // 2)
        paired = tuple(range(1, (self.length + 1) // 2))
        return (real, paired) if paired else (real,)

    def multiplicity(self, index: int) -> int:
        return 1 if self.is_complex or 2 * index % self.length == 0 else 2

    def energy_weight(self, index: int) -> float:
        return self.multiplicity(index) / self.length

    def _waves(self, ids: Sequence[int]) -> np.ndarray:
        # Reducing the integers first keeps the angles small, and so accurate on long tubes.
        turns = np.outer(ids, np.arange(self.length)) % self.length / self.length
        waves = np.exp(2j * np.pi * turns)
        return waves if self.numbers_per_entry(ids[0]) == 2 else waves.real

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        return _backend.constant(self._waves(ids) * self.energy_weight(ids[0]), like)

    @functools.cached_property
    def planar_matrix(self) -> np.ndarray:
        """The DFT of real tubes as real rows: real slices, real parts, imaginary parts."""
        real, *paired = (self._waves(ids) for ids in self.groups)
        return np.concatenate([real, *(part for w in paired for part in (w.real, -w.imag))])

    def split_planar(self, planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cut what `planar_matrix` gives into its three parts."""
        real = len(self.groups[0])
        middle = (self.length + real) // 2
        return planes[:real], planes[real:middle], planes[middle:]

    @_backend.compiled("self")
    def forward(self, tensor: Tensor) -> list[Tensor]:
        if self.is_complex:
            return [_slices_first(_backend.fourier("fft", tensor, self.length))]
        if self.length == 1:
            return [tl.reshape(tensor, (1, *tensor.shape[:-1]))]
        tubes = tl.reshape(tensor, (-1, self.length))
        stacks = map_columns(
            lambda span: self._forward_real(tubes[span]), tubes.shape[0], self.length, tensor
        )
        return [tl.reshape(stack, (-1, *tensor.shape[:-1])) for stack in stacks]

    def _forward_real(self, tubes: Tensor) -> list[Tensor]:
        if self.length <= SHORT_TUBE:
            planes = _mix_tubes(_backend.constant(self.planar_matrix, tubes), tubes)
            real, cosines, sines = self.split_planar(planes)
            return [real, _backend.make_complex(cosines, sines)][: len(self.groups)]
        spectrum = linalg.transpose(_backend.fourier("rfft", tubes, self.length))
        end = (self.length + 1) // 2
        return [tl.concatenate([spectrum[:1], spectrum[end:]]).real, spectrum[1:end]]

    @_backend.compiled("self")
    def inverse(self, stacks: Sequence[Tensor]) -> Tensor:
        if self.length <= SHORT_TUBE:
            return super().inverse(stacks)
        if self.is_complex:
            spectrum = _backend.as_complex(stacks[0])
            return _backend.fourier("ifft", tl.moveaxis(spectrum, 0, -1), self.length)
        real, paired = map(_backend.as_complex, stacks)
        spectrum = tl.concatenate([real[:1], paired, real[1:]])
        return _backend.fourier("irfft", tl.moveaxis(spectrum, 0, -1), self.length)

    def conjugate(self, tensor: Tensor) -> Tensor:
        return tl.conj(tensor[..., _backend.indices(-np.arange(self.length) % self.length, tensor)])

    def unit(self, like: Tensor) -> Tensor:
        return _backend.promote(_backend.constant(np.arange(self.length) == 0, like), like)[0]


@dataclass(frozen=True)
class Cosine(Transform):
    """The orthonormal DCT-II. Long tubes go through the FFT of their mirror extension."""

    name = "dct"

    def _scales(self, ids: Any) -> np.ndarray:
        return np.sqrt(np.where(np.asarray(ids) == 0, 1, 2) / self.length)

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        steps = np.outer(ids, 2 * np.arange(self.length) + 1) % (4 * self.length)
        waves = np.cos(np.pi * steps / (2 * self.length))
        return _backend.constant(self._scales(ids)[:, None] * waves, like)

    def _twiddles(self, like: Tensor) -> Tensor:
        """The factors that turn the FFT of a tube followed by its mirror image into its DCT."""
        ids = np.arange(self.length)
        half_sample_delay = np.exp(-0.5j * np.pi * ids / self.length)
        return _backend.constant(self._scales(ids) * half_sample_delay / 2, like)

    @_backend.compiled("self")
    def forward(self, tensor: Tensor) -> list[Tensor]:
        if self.length <= LONG_TUBE:
            return super().forward(tensor)
        mirrored = tl.concatenate([tensor, tl.flip(tensor, axis=-1)], axis=-1)
        spectrum = _backend.fourier("fft", mirrored, 2 * self.length)[..., : self.length]
        spectrum = spectrum * self._twiddles(tensor)
        return [_slices_first(spectrum if self.is_complex else spectrum.real)]

    @_backend.compiled("self")
    def inverse(self, stacks: Sequence[Tensor]) -> Tensor:
        if self.length <= LONG_TUBE:
            return super().inverse(stacks)
        spectrum = tl.moveaxis(stacks[0], 0, -1) * self._twiddles(stacks[0])
        mirrored = _backend.fourier("fft", spectrum, 2 * self.length)
        tubes = mirrored[..., : self.length] + tl.flip(mirrored[..., self.length :], axis=-1)
        return tubes if self.is_complex else tubes.real


@dataclass(frozen=True, eq=False)
class Unitary(Transform):
    """A given orthogonal or unitary matrix: ``slices = rows @ tube``."""

    rows: Tensor

    __hash__ = Transform.__hash__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Unitary) or self.is_complex != other.is_complex:
            return False
        joined = self.joined_with(other)
        return joined is not None and joined[1] is None

    @property
    def groups(self) -> tuple[Ids, ...]:
        return (tuple(range(self.rows.shape[0])),)

    @property
    def argument(self) -> Any:
        return self.rows.copy()

    def joined_with(self, other: Transform) -> tuple[Transform, Sequence[int] | None] | None:
        """A learned basis keeps only the rows in use, so two parts of one may differ in any."""
        if not isinstance(other, Unitary) or self.length != other.length:
            return None
        if self.rows is other.rows:
            return self, None
        ours, theirs = _backend.to_host(self.rows), _backend.to_host(other.rows)
        tolerance = _ROUNDING * max(np.finfo(ours.dtype).eps, np.finfo(theirs.dtype).eps)
        # Each of their rows must equal one of ours, or be orthogonal to all and so be appended.
        overlaps = np.abs(theirs @ ours.conj().T)
        numbers = overlaps.argmax(axis=1)
        is_new = np.abs(ours[numbers] - theirs).max(axis=1) > tolerance
        if overlaps[is_new].max(initial=0) > tolerance * math.sqrt(self.length):
            return None
        if not is_new.any():
            return self, None if numbers.tolist() == list(range(len(ours))) else numbers.tolist()
        numbers[is_new] = len(ours) + np.arange(is_new.sum())
        rows = _backend.constant(np.concatenate([ours, theirs[is_new]]), self.rows)
        return replace(self, rows=rows), numbers.tolist()

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        return _backend.constant(self.rows[list(ids)].conj(), like)

    def conjugate(self, tensor: Tensor) -> Tensor:
        return self.inverse([tl.conj(stack) for stack in self.forward(tensor)])


class Learned(Unitary):
    """Principal components of the tubes. `rows` is a backend tensor, with only those in use."""

    name = "pca"

    @classmethod
    def from_gram(cls, gram: Tensor) -> Learned:
        """`gram` is the sum of ``tube @ tube^H`` over the data."""
        length = gram.shape[-1]
        vectors = _backend.leading_eigenpairs(gram[None], length)[1][0]
        return cls(length, _backend.is_complex(gram), _backend.contiguous(linalg.adjoint(vectors)))

    @property
    def numbers_per_basis_tube(self) -> int:
        return self.length * (2 if _backend.is_complex(self.rows) else 1)

    @property
    def argument(self) -> Any:
        """The rows in use, completed to an orthogonal matrix."""
        rows = _backend.as_tensor(self.rows)
        completed = tl.qr(linalg.adjoint(rows), mode="complete")[0]
        return tl.concatenate([rows, linalg.adjoint(completed)[rows.shape[0] :]])

    def completed(self) -> Learned:
        return self if self.rows.shape[0] == self.length else replace(self, rows=self.argument)

    def with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Learned:
        return replace(self, rows=convert(self.rows))

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        rows = _backend.as_tensor(self.rows)
        return tl.conj(rows[_backend.indices(ids, rows)])

    def restricted_to(self, ids: Sequence[int]) -> Learned:
        rows = _backend.as_tensor(self.rows)
        return replace(self, rows=rows[_backend.indices(ids, rows)])


def tube_gram(tensor: Tensor) -> Tensor:
    """The sum of ``tube @ tube^H`` over all tubes."""
    return linalg.gram(linalg.transpose(tl.reshape(tensor, (1, -1, tensor.shape[-1]))))[0]


def resolve_transform(
    transform: AnyTransform | Transform, length: int, *, is_complex: bool
) -> Transform:
    """Turn the argument ``transform=``, other than "pca", into a `Transform`."""
    if isinstance(transform, Transform):
        return transform.for_complex() if is_complex else transform
    if not isinstance(transform, str):
        rows = _checked_matrix(transform, length)
        return Unitary(length, is_complex or np.iscomplexobj(rows), rows)
    if transform in ("fft", "dct"):
        return (Fourier if transform == "fft" else Cosine)(length, is_complex)
    if transform == "pca":
        raise ValueError(
            'transform="pca" is learned from data by a decomposition. Here, pass the matrix '
            'that it learned (result.transform), "fft" or "dct".'
        )
    raise ValueError(
        f'transform must be "fft", "dct", "pca" or an orthogonal {length} x {length} matrix; '
        f"got {transform!r}."
    )


def differentiable_transform(transform: AnyTransform, length: int, like: Tensor) -> Transform:
    """As `resolve_transform`, but a matrix that autograd or jit follows stays a tensor."""
    is_complex, matrix = _backend.is_complex(like), cast(Tensor, transform)
    if not (_backend.is_native(matrix) and _backend.is_recorded(matrix)):
        return resolve_transform(transform, length, is_complex=is_complex)
    if not _backend.is_abstract(matrix):
        _checked_matrix(_backend.detach(matrix), length)
    elif matrix.shape != (length, length):  # under jit, only the shape is known
        _checked_matrix(np.zeros(matrix.shape), length)
    rows = _backend.moved_to(matrix, like)
    return Learned(length, is_complex or _backend.is_complex(rows), rows)


def fit_transform(transform: AnyTransform | Transform, tensor: Tensor) -> tuple[Transform, Tensor]:
    """Resolve ``transform=`` for this data. A complex matrix makes the data complex."""
    if is_named(transform, "pca"):
        return Learned.from_gram(tube_gram(tensor)), tensor
    length, is_complex = tensor.shape[-1], _backend.is_complex(tensor)
    resolved = resolve_transform(transform, length, is_complex=is_complex)
    return resolved, resolved.typed(tensor)


def _checked_matrix(matrix: Any, length: int) -> np.ndarray:
    rows = np.array(_backend.to_host(_backend.unwrapped(matrix)))
    if rows.shape != (length, length) or rows.dtype.kind not in "biufc":
        raise ValueError(
            f'transform must be "fft", "dct", "pca" or a {length} x {length} matrix of numbers, '
            f"as the tube has length {length}; got shape {rows.shape} and dtype {rows.dtype}."
        )
    precision = float(np.finfo(rows.dtype if rows.dtype.kind in "fc" else float).eps)
    rows = rows.astype(np.result_type(rows, float))
    excess = rows @ rows.conj().T - np.eye(length)
    if not np.abs(excess).max() <= _ROUNDING * math.sqrt(length) * precision:
        raise ValueError(
            f"The transform is not orthogonal (or unitary): M @ M^H is {np.abs(excess).max():.2g} "
            "away from the identity. Orthogonalise it, for example with numpy.linalg.qr."
        )
    # One Newton step makes a single-precision matrix orthogonal to double precision.
    return rows - excess @ rows / 2 if precision > np.finfo(float).eps else rows
