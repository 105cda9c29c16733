"""What remains of the data while TT-SVD takes one core after another from its front.

A source is one stack of matrices for each block of slices. `unfold` moves a mode from the
columns to the rows, and `cut` replaces the rows by fewer, orthonormal combinations of them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .._numerics.linalg import Spectrum
from .._numerics.threads import map_columns, parallel_map, spans
from .._transforms import SHORT_TUBE, Fourier, Ids, Transform
from . import trains

Result = TypeVar("Result")

# Slices given as a coarse train: first mode -> a core (k, r, I, r') that covers the modes up
# to the next key. Dense slices are one such piece, and a full train has one for each mode.
Pieces: TypeAlias = dict[int, Tensor]

# `Tubes` saves passes over memory, which are the main cost only while an unfolding has few rows.
_FUSED_ROWS = 128
_LARGE_STACK = 3  # from this many blocks of the cache on, a stack can keep all threads busy


def single_slices(ids: Sequence[Ids], pieces: Sequence[Pieces]) -> tuple[list[Ids], list[Pieces]]:
    """Give each slice a block of its own."""
    return [(index,) for group in ids for index in group], [
        {mode: core[n : n + 1] for mode, core in block.items()}
        for group, block in zip(ids, pieces, strict=True)
        for n in range(len(group))
    ]


@dataclass(frozen=True)
class Stacks:
    """Slices in memory. Pieces that are not yet absorbed must be right-orthonormal."""

    stacks: Sequence[Tensor]
    pieces: Sequence[Pieces]
    mode: int = 0

    @classmethod
    def holding(cls, stacks: Sequence[Tensor]) -> Stacks:
        """Dense slices, with nothing more to absorb."""
        return cls(stacks, [{} for _ in stacks])

    @classmethod
    def of(cls, pieces: Sequence[Pieces]) -> Stacks:
        later = [{mode: core for mode, core in block.items() if mode} for block in pieces]
        return cls([trains.wide(block[0]) for block in pieces], later)

    @property
    def likes(self) -> Sequence[Tensor]:
        """For each block, a tensor of its dtype."""
        return self.stacks

    @functools.cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(stack.shape) for stack in self.stacks]

    def unfold(self, size: int) -> Stacks:
        unfolded = []
        for stack, pieces in zip(self.stacks, self.pieces, strict=True):
            count, rows, _ = stack.shape
            if self.mode in pieces:
                stack = tl.matmul(stack, trains.wide(pieces[self.mode]))
            unfolded.append(tl.reshape(stack, (count, rows * size, -1)))
        return replace(self, stacks=unfolded, mode=self.mode + 1)

    def _each(self, kernel: Callable[..., Result], *arguments: Sequence[Any]) -> list[Result]:
        jobs = list(zip(self.stacks, *arguments, strict=True))
        if len(jobs) == 1:
            return [kernel(*jobs[0])]
        entries = sum(map(linalg.size, self.stacks))
        if len(jobs) <= 2 and entries > _LARGE_STACK * _backend.cache_entries(self.stacks[0]):
            entries = 0  # one at a time: each shares the threads among its own slices and columns
        return parallel_map(lambda job: kernel(*job), jobs, entries)

    def spectra(self, route: Callable[[Tensor, int], Spectrum], count: int) -> list[Spectrum]:
        return self._each(route, [min(count, *shape[1:]) for shape in self.shapes])

    def cut(self, spectra: Sequence[Spectrum], ranks: Sequence[int]) -> tuple[list[Tensor], Stacks]:
        parts = self._each(linalg.cut, [spectrum.vectors for spectrum in spectra], ranks)
        return [basis for basis, _ in parts], replace(self, stacks=[rest for _, rest in parts])

    def project(self, bases: Sequence[Tensor]) -> Stacks:
        stacks = self._each(lambda stack, left: linalg.product(linalg.adjoint(left), stack), bases)
        return replace(self, stacks=stacks)

    def in_memory(self) -> Stacks:
        return self


@dataclass(frozen=True)
class Tubes:
    """Real data ``(rows, columns, T)`` whose Fourier slices are never stored.

    Each pass transforms a block of columns and uses it while it is in the cache. Real and
    imaginary parts stay apart, so that all the products are real.
    """

    tensor: Tensor
    transform: Fourier

    @property
    def likes(self) -> Sequence[Tensor]:
        real = _backend.zeros((), self.tensor)
        return [real, _backend.as_complex(real)][: len(self.transform.groups)]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(len(ids), *self.tensor.shape[:2]) for ids in self.transform.groups]

    def unfold(self, size: int) -> Source:
        rows, columns, length = self.tensor.shape
        if rows * size > min(_FUSED_ROWS, columns // size):
            return self.in_memory().unfold(size)
        unfolded = tl.reshape(self.tensor, (rows * size, -1, length))
        return Tubes(unfolded, self.transform)

    def _planes(self, columns: slice) -> tuple[Tensor, Tensor, Tensor]:
        """For these columns: the real slices, and the real and imaginary parts of the others."""
        matrix = _backend.constant(self.transform.planar_matrix, self.tensor)
        planes = tl.matmul(matrix, linalg.transpose(self.tensor[:, columns]))
        return self.transform.split_planar(planes.swapaxes(0, 1))

    def _grams(self, columns: slice) -> list[Tensor]:
        real, cosines, sines = self._planes(columns)

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return tl.matmul(left, linalg.transpose(right))

        return [dot(real, real), dot(cosines, cosines) + dot(sines, sines), dot(sines, cosines)]

    def grams(self) -> list[Tensor]:
        rows, columns, length = self.tensor.shape
        blocks = spans(columns, _backend.cache_entries(self.tensor) // (rows * length))
        parts = parallel_map(self._grams, blocks, linalg.size(self.tensor))
        real, symmetric, mixed = (sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
        paired = _backend.make_complex(symmetric, mixed - linalg.transpose(mixed))
        return [real, paired][: len(self.transform.groups)]

    def spectra(self, route: Callable[[Tensor, int], Spectrum], count: int) -> list[Spectrum]:
        if route is not linalg.gram_spectrum:
            return self.in_memory().spectra(route, count)
        return [linalg.spectrum_of_gram(gram, min(count, gram.shape[1])) for gram in self.grams()]

    def cut(self, spectra: Sequence[Spectrum], ranks: Sequence[int]) -> tuple[list[Tensor], Stacks]:
        bases = [each.vectors[..., :rank] for each, rank in zip(spectra, ranks, strict=True)]
        return bases, self.project(bases)

    def project(self, bases: Sequence[Tensor]) -> Stacks:
        # For the complex slices, the rows of Re U^H stand above those of Im U^H.
        weights = [
            _backend.contiguous(self.transform.planar(ids, linalg.adjoint(basis), axis=1))
            for ids, basis in zip(self.transform.groups, bases, strict=True)
        ]

        def kernel(columns: slice) -> list[Tensor]:
            real, cosines, sines = self._planes(columns)
            parts = [tl.matmul(weights[0], real)]
            if len(weights) == 2:
                first, second = tl.matmul(weights[1], cosines), tl.matmul(weights[1], sines)
                rank = bases[1].shape[2]
                imaginary = first[:, rank:] + second[:, :rank]
                parts.append(_backend.make_complex(first[:, :rank] - second[:, rank:], imaginary))
            return parts

        rows, columns, length = self.tensor.shape
        return Stacks.holding(map_columns(kernel, columns, rows * length, self.tensor))

    def in_memory(self) -> Stacks:
        return Stacks.holding(self.transform.forward(self.tensor))


Source: TypeAlias = Stacks | Tubes


def source_of(tensor: Tensor, transform: Transform, rows: int = 1) -> Source:
    """The slices of `tensor`, as matrices with this many rows."""
    tubes = tl.reshape(_backend.contiguous(tensor), (rows, -1, transform.length))
    if (
        isinstance(transform, Fourier)
        and not transform.is_complex
        and 1 < transform.length <= SHORT_TUBE
        and linalg.size(tensor) > _backend.cache_entries(tensor)
        and rows <= min(_FUSED_ROWS, tubes.shape[1])
    ):
        return Tubes(tubes, transform)
    return Stacks.holding(transform.forward(tubes))
