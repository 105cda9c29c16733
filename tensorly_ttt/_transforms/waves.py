"""The transforms that have a name and a fast algorithm: "fft" and "dct"."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .._numerics.threads import map_columns, team_size
from .base import Ids, Transform, mix_slices, mix_tubes, multiply_slices

SHORT_TUBE = 64  # up to here, a matrix product beats the FFT and the transposition after it
LONG_TUBE = 1024  # from here on, no T x T matrix is built
_WORTH_ROOMS = 2**13  # entries; the C library keeps smaller blocks in any case
_LENGTHS_KEPT = 32  # the tables of this many tube lengths are cached; few programs use more


def _slices_first(spectrum: Tensor) -> Tensor:
    return _backend.contiguous(_backend.moveaxis(spectrum, -1, 0))


@functools.lru_cache(_LENGTHS_KEPT)
def _real_and_paired(length: int) -> tuple[Ids, ...]:
    real = (0,) if length % 2 else (0, length // 2)
    paired = tuple(range(1, (length + 1) // 2))
    return (real, paired) if paired else (real,)


@functools.lru_cache(_LENGTHS_KEPT)
def _roots_of_unity(length: int) -> np.ndarray:
    return np.exp(2j * np.pi * (np.arange(length) / length))


@dataclass(frozen=True)
class Fourier(Transform):
    """The unnormalised DFT, under which the t-product is a circular convolution."""

    name = "fft"

    @property
    def n_slices(self) -> int:
        return self.length if self.is_complex else self.length // 2 + 1

    @property
    def groups(self) -> tuple[Ids, ...]:
        return super().groups if self.is_complex else _real_and_paired(self.length)

    def multiplicity(self, index: int) -> int:
        return 1 if self.is_complex or 2 * index % self.length == 0 else 2

    def energy_weight(self, index: int) -> float:
        return self.multiplicity(index) / self.length

    def _waves(self, ids: Sequence[int]) -> np.ndarray:
        # Reducing the integers first keeps the angles small, and so accurate on long tubes.
        turns = np.multiply.outer(ids, np.arange(self.length)) % self.length
        waves = _roots_of_unity(self.length)[turns]
        return waves if self.numbers_per_entry(ids[0]) == 2 else waves.real

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        return _backend.constant(self._waves(ids) * self.energy_weight(ids[0]), like)

    @property
    @functools.lru_cache(_LENGTHS_KEPT)  # noqa: B019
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
            return [_backend.to_spectrum("fft", tensor, team_size())]
        if self.length == 1:
            return [tl.reshape(tensor, (1, *tensor.shape[:-1]))]
        tubes = tl.reshape(tensor, (-1, self.length))
        stacks = map_columns(
            lambda span: self._forward_real(tubes[span]), tubes.shape[0], self.length, tensor
        )
        return [tl.reshape(stack, (-1, *tensor.shape[:-1])) for stack in stacks]

    def _forward_real(self, tubes: Tensor) -> list[Tensor]:
        if self.length <= SHORT_TUBE:
            planes = mix_tubes(_backend.constant(self.planar_matrix, tubes), tubes)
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
            kind, spectrum = "ifft", _backend.as_complex(stacks[0])
        else:
            real, paired = map(_backend.as_complex, stacks)
            kind, spectrum = "irfft", tl.concatenate([real[:1], paired, real[1:]])
        return _backend.from_spectrum(kind, spectrum, self.length, team_size())

    @_backend.compiled("self")
    def multiply(self, tensors: Sequence[Tensor]) -> Tensor:
        """For real tubes, without the passes over memory that sort the slices into groups."""
        if self.is_complex or self.length == 1:
            return super().multiply(tensors)
        if self.length > _backend.longest_planar_tube(tensors[0]):
            threads = team_size()
            spectra = (_backend.to_spectrum("rfft", tensor, threads) for tensor in tensors)
            product = functools.reduce(multiply_slices, spectra)
            return _backend.from_spectrum("irfft", product, self.length, threads)
        result, *others = tensors
        analysis, basis = _gauss_matrices(self.length, _backend.dtype_name(result))
        analysis, basis = _backend.beside(analysis, result), _backend.beside(basis, result)
        for other in others:
            rooms = _rooms(len(analysis), result, other)
            planes = mix_tubes(analysis, result, rooms[0]), mix_tubes(analysis, other, rooms[1])
            result = mix_slices(multiply_slices(*planes, rooms[2]), basis)
        return result

    def conjugate(self, tensor: Tensor) -> Tensor:
        return tl.conj(tensor[..., _backend.indices(-np.arange(self.length) % self.length, tensor)])

    def unit(self, like: Tensor) -> Tensor:
        return _backend.promote(_backend.constant(np.arange(self.length) == 0, like), like)[0]


def _rooms(n_planes: int, left: Tensor, right: Tensor) -> Sequence[np.ndarray | None]:
    """On NumPy, one allocation for the planes of two factors and of their product.

    The C library keeps about twice its largest recent block, and hands the rest back to the system.
    Fetching that again for each call can take as long as the arithmetic.
    """
    if not isinstance(left, np.ndarray) or left.size < _WORTH_ROOMS:
        return None, None, None
    first, second = (each.size // each.shape[-1] * n_planes for each in (left, right))
    whole = np.empty(first + second + left.shape[-3] * right.shape[-2] * n_planes, left.dtype)
    return whole[:first], whole[first : first + second], whole[first + second :]


@functools.lru_cache(_LENGTHS_KEPT)
def _gauss_matrices(length: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """The matrices to and from real planes, whose products give the circular convolution.

    A complex slice ``a + ib`` becomes the planes a, b and ``a + b``. With those of ``c + id``,
    three real products do the work of four (Gauss's trick): the real part is ``ac - bd``, and the
    imaginary part is ``(a + b)(c + d) - ac - bd``. The second matrix includes those sums.
    """
    fourier = Fourier(length, is_complex=False)
    real, cosines, sines = fourier.split_planar(fourier.planar_matrix)
    analysis = np.concatenate([real, cosines, sines, cosines + sines])
    basis = np.concatenate([real / 2, cosines - sines, -cosines - sines, sines]) * (2 / length)
    return analysis.astype(dtype), basis.astype(dtype)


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
        spectrum = _backend.moveaxis(stacks[0], 0, -1) * self._twiddles(stacks[0])
        mirrored = _backend.fourier("fft", spectrum, 2 * self.length)
        tubes = mirrored[..., : self.length] + tl.flip(mirrored[..., self.length :], axis=-1)
        return tubes if self.is_complex else tubes.real

    def conjugate(self, tensor: Tensor) -> Tensor:
        return tl.conj(tensor)
