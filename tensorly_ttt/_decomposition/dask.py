"""Reduce a Dask array, chunk by chunk, until what remains fits in memory.

A round takes two passes. The first sums Gram matrices (or stacks QR triangles) of the leading
modes into a small factor `F` with ``F F^H = X X^H``. TT-SVD of those modes sees no difference
between `F` and `X`, so it runs on `F`. The second pass projects `X` on the cores found.
Where even `F` is too large, the first pass is repeated for a few slices at a time.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import import_extra
from .._common.types import AnyTransform, is_named
from .._numerics import chunked, linalg, scaling
from .._numerics.linalg import Spectrum
from .._numerics.threads import spans
from .._slices import trains
from .._slices.sources import Source, Stacks, Tubes, source_of
from .._slices.trains import Cores
from .._slices.truncation import Route, Truncation
from .._slices.tt_svd import peel
from .._tensors.train import TTTensor
from .._transforms import Learned, Transform, resolve_transform, tube_gram

_MAX_ROWS = 512  # merging more modes shrinks the remainder further, but the Gram pass grows
_FAN_IN = 4  # a task adds up this many summaries, so that few are in memory at a time
_ZERO_EXPONENT = -10_000  # marks an all-zero chunk, which must not set the scale of the others


class _Summary(NamedTuple):
    """Host matrices that describe chunks which were scaled by ``2**-exponent``."""

    exponent: int
    matrices: list[np.ndarray]


@dataclass(frozen=True)
class _Streamed:
    """The source for one step of TT-SVD on factors that are made a few slices at a time."""

    factor: Callable[[int, slice], Tensor]  # of these slices of this group
    shapes: list[tuple[int, ...]]
    likes: list[Tensor]
    batch: int  # slices that fit in memory
    width: int  # vectors that fit for all slices; a higher rank takes further passes

    def unfold(self, size: int) -> _Streamed:
        return self

    def _spectrum(self, group: int, route: Route, count: int, width: int) -> Spectrum:
        slices, *sides = self.shapes[group]

        def part(span: slice) -> Spectrum:
            squares, vectors, rest = route(self.factor(group, span), min(count, *sides))
            return Spectrum(squares, tl.copy(vectors[..., :width]), rest)  # a view would keep all

        parts = map(part, spans(slices, self.batch))
        return Spectrum(*(tl.concatenate(list(each)) for each in zip(*parts, strict=True)))

    def spectra(self, route: Route, count: int) -> list[Spectrum]:
        return [self._spectrum(n, route, count, self.width) for n in range(len(self.shapes))]

    def cut(self, spectra: Sequence[Spectrum], ranks: Sequence[int]) -> tuple[list[Tensor], Stacks]:
        """Callers use only the remainder's rank and energy, so singular values stand in for it."""
        bases, rests = [], []
        for group, (spectrum, rank) in enumerate(zip(spectra, ranks, strict=True)):
            if rank > self.width:
                spectrum = self._spectrum(group, linalg.svd_spectrum, rank, rank)
            bases.append(spectrum.vectors[..., :rank])
            rests.append(tl.sqrt(spectrum.squares[:, :rank, None]))
        return bases, Stacks.holding(rests)


class ChunkedData:
    """A Dask array, scaled by ``2**-exponent`` for the work. Only `reduce` sets the exponent."""

    def __init__(self, array: Any, transform: AnyTransform | Transform) -> None:
        self._array, self.like = array, chunked.scalar_like(array)
        self._itemsize = np.dtype(_backend.dtype_name(self.like)).itemsize
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.exponent = 0
        self.energy = 0.0
        self.transform: Transform
        if is_named(transform, "pca"):
            (gram,) = _summarise(self._in_columns(array, 0), _tube_grams, precise=False).matrices
            self.transform = Learned.from_gram(_backend.as_tensor(gram))
        else:
            is_complex = _backend.is_complex(self.like)
            self.transform = resolve_transform(transform, self.shape[-1], is_complex=is_complex)

    def reduce(self, truncations: Sequence[Truncation]) -> tuple[list[Cores], Source, Truncation]:
        """The leading cores, the remainder in memory, and the truncation that was used.

        That is the first of `truncations` to make the remainder fit, or else the last.
        """
        self._truncations, self._bond = (
            truncations,
            0,
        )  # the rounds narrow one and advance the other
        leading: list[Cores] = [[] for _ in self.transform.groups]
        array, source = self._array[None], None  # the new axis is the rank so far
        while source is None and self._needs_a_round(array):
            rows, columns = math.prod(array.shape[:2]), math.prod(array.shape[2:-1])
            self._check_side(min(rows, columns))
            if rows > max(columns, _MAX_ROWS):
                cores, source = self._tall_round(array)
            else:
                cores, array = self._round(array)
            leading = [a + b for a, b in zip(leading, cores, strict=True)]
            self._bond = len(leading[0])
        if source is None:
            remainder = _backend.as_tensor(chunked.gather(array))
            if self._bond == 0:
                remainder, self.exponent = scaling.normalise(remainder)
            source = source_of(self.transform.typed(remainder), self.transform, array.shape[0])
        return leading, source, self._truncations[0]

    def _needs_a_round(self, array: Any) -> bool:
        """The input always gets one, if it has a bond. A remainder does if it is too large."""
        is_too_large = self._bytes(array.shape) > chunked.memory_limit()
        return self._bond < len(self.shape) - 2 and (self._bond == 0 or is_too_large)

    def _bytes(self, shape: Sequence[int]) -> int:
        return math.prod(shape) * self._itemsize

    def _gram_bytes(self, rows: int) -> int:
        return self._bytes((rows, rows, self.shape[-1]))

    def _check_side(self, side: int) -> None:
        if side > _MAX_ROWS and self._gram_bytes(side) > chunked.memory_limit():
            raise ValueError(
                f"An unfolding of shape {self.shape} has {side} rows and at least as many columns, "
                "too many to reduce chunk by chunk. Split the long axes into shorter ones "
                "(compress does), accept a larger error, or raise Dask's array.chunk-size."
            )

    def _in_columns(self, array: Any, whole_axes: int) -> Any:
        """Rechunk into small blocks that span the first `whole_axes` axes and the tube."""
        limit = chunked.block_bytes(self._bytes(array.shape))
        # Each block yields Gram matrices of one size, so smaller blocks would take more memory.
        grams = self._gram_bytes(math.prod(array.shape[:whole_axes]))
        limit = max(limit, min(grams, chunked.chunk_bytes()))
        limit = max(limit * array.dtype.itemsize // self._itemsize, 1)
        chunks = [-1] * whole_axes + ["auto"] * (array.ndim - whole_axes - 1) + [-1]
        return array.rechunk(tuple(chunks), block_size_limit=limit)

    def _round(self, array: Any) -> tuple[list[Cores], Any]:
        """The cores of as many leading modes as one pass can serve, and the lazy remainder."""
        # Merge axes into the rows while the unfolding stays wide and its Gram matrices fit a chunk.
        most_rows = min(_MAX_ROWS, math.isqrt(chunked.chunk_bytes() // self._gram_bytes(1)))
        sizes, merged = array.shape[:-1], 2
        for count in range(3, len(sizes)):
            if math.prod(sizes[:count]) <= min(most_rows, math.prod(sizes[count:])):
                merged = count
        array = self._in_columns(array, merged)
        cores = self._leading_cores(array, math.prod(sizes[:merged]), sizes[1:merged])
        return cores, self._projected(array, merged, cores)

    def _tall_round(self, array: Any) -> tuple[list[Cores], Source]:
        """Reduce the transpose. With ``X^T ~ B C`` and ``C^T = Q R``, ``X ~ Q (R B^T)``."""
        axes, columns = array.ndim - 3, math.prod(array.shape[2:-1])
        flipped = self._in_columns(array.transpose(*range(2, array.ndim - 1), 0, 1, -1), axes)
        bases = self._leading_cores(flipped, columns, [columns])
        projected = _backend.as_tensor(chunked.gather(self._projected(flipped, axes, bases)))
        cores, remainders = [], []
        for (basis,), stack in zip(bases, self.transform.forward(projected), strict=True):
            core, carry = tl.qr(linalg.transpose(trains.wide(stack)))
            cores.append([tl.reshape(core, (core.shape[0], *array.shape[:2], -1))])
            remainders.append(tl.matmul(carry, linalg.transpose(trains.tall(basis))))
        return cores, Stacks.holding(remainders)

    def _leading_cores(self, array: Any, rows: int, modes: Sequence[int]) -> list[Cores]:
        """TT-SVD of `modes`, by Gram matrices, and again by QR if those prove too coarse."""
        resolution = linalg.gram_resolution(rows, self.like)
        precise = self._truncations[0].is_finer_than(resolution, discarded=1.0)
        while True:
            source = self._source(array, rows, modes, precise=precise)
            for truncation in map(copy.copy, self._truncations):  # a budget counts what it spends
                cores, rest = peel(source, modes, truncation, self._bond)
                if self._bytes(array.shape) * rest.shapes[0][1] // rows <= chunked.memory_limit():
                    break
            kept = (
                _energy_of(self.transform, rest.stacks) if isinstance(rest, Stacks) else self.energy
            )
            if precise or not truncation.is_finer_than(resolution, 1 - kept / (self.energy or 1)):
                self._truncations = [truncation]
                return cores
            precise = True

    def _source(self, array: Any, rows: int, modes: Sequence[int], *, precise: bool) -> Source:
        """The factors `F`, which stand for `array`. The first round also measures the data."""
        if self._gram_bytes(rows) > chunked.chunk_bytes():  # then `modes` is a single one
            return cast(Source, self._streamed(array, rows, precise=precise))
        kernel = functools.partial(_triangles if precise else _grams, self.transform, rows)
        exponent, matrices = _summarise(array, kernel, precise=precise)
        factors = [_factor_of(each, precise=precise) for each in matrices]
        if self._bond == 0:
            self.exponent, self.energy = exponent, _energy_of(self.transform, factors)
        factors = [scaling.rescale(each, exponent - self._pending_exponent) for each in factors]
        rank = rows // math.prod(modes)
        return Stacks.holding([tl.reshape(each, (len(each), rank, -1)) for each in factors])

    @property
    def _pending_exponent(self) -> int:
        """The input is still to be scaled, whereas a remainder has been."""
        return self.exponent if self._bond == 0 else 0

    def _streamed(self, array: Any, rows: int, *, precise: bool) -> _Streamed:
        if self._bond == 0:
            measure = functools.partial(_energies, self.transform)
            self.exponent, (energy,) = _summarise(array, measure, precise=False)
            self.energy = float(energy)
        transform, summary = self.transform, linalg.triangle if precise else linalg.gram

        def factor(group: int, span: slice) -> Tensor:
            def kernel(chunk: Tensor) -> list[Tensor]:  # it is sent to workers, so holds no `self`
                return [summary(_slices_of(transform, rows, chunk).in_memory().stacks[group][span])]

            exponent, (matrices,) = _summarise(array, kernel, precise=precise)
            # The spectrum of a tall triangle would hold the vectors of its other side.
            square = np.pad(matrices, [(0, 0), (0, 0), (0, rows - matrices.shape[2])])
            exponent -= self._pending_exponent
            return scaling.rescale(_factor_of(square, precise=precise), exponent)

        length, room = self.shape[-1], chunked.chunk_bytes()
        columns = min(rows, array.size // (rows * length))
        tube = self.transform.typed(_backend.zeros((1, 1, length), self.like))
        likes = list(self.transform.forward(tube))
        shapes: list[tuple[int, ...]] = [(like.shape[0], rows, columns) for like in likes]
        batch = room // self._bytes((2, rows, rows))  # real data has complex slices
        return _Streamed(factor, shapes, likes, batch, max(room // self._bytes((rows, length)), 1))

    def _projected(self, array: Any, whole_axes: int, cores: list[Cores]) -> Any:
        """The lazy remainder ``(r, ..., T)``."""
        bases = [_backend.to_host(trains.tall(trains.merge(c))) for c in cores]
        dtype = np.dtype(_backend.dtype_name(self.transform.typed(self.like)))
        return array.map_blocks(
            functools.partial(_task, tl.get_backend(), _project, self.transform, whole_axes),
            chunked.shared(bases),
            self._pending_exponent,
            drop_axis=range(1, whole_axes),
            chunks=((bases[0].shape[2],), *array.chunks[whole_axes:]),
            meta=np.empty((0,) * (array.ndim - whole_axes + 1), dtype),
        )

    def error_of(self, train: TTTensor) -> float:
        return chunked_error(self._array, train, self.exponent)


def _factor_of(summed: np.ndarray, *, precise: bool) -> Tensor:
    """`F`, from a stack of triangles or of Gram matrices."""
    stack = _backend.as_tensor(summed)
    if precise:
        return stack
    squares, vectors, _ = linalg.spectrum_of_gram(stack, stack.shape[1])
    return vectors * tl.sqrt(squares)[:, None]


def _energy_of(transform: Transform, stacks: Sequence[Tensor]) -> float:
    return sum(
        transform.energy_weight(ids[0]) * _backend.sum_of_squares(stack)
        for ids, stack in zip(transform.groups, stacks, strict=True)
    )


def chunked_error(array: Any, compressed: Any, exponent: int) -> float:
    """The relative error of anything with ``to_dask``, in one pass."""
    dtype = _backend.dtype_name(chunked.scalar_like(array))
    array = chunked.on_host(array)  # where ``to_dask`` puts its chunks
    array = array.rechunk("auto", block_size_limit=chunked.block_bytes(array.nbytes))
    scaled = array.astype(dtype) * 2.0**-exponent
    difference = scaled - compressed.to_dask(array.chunks) * 2.0**-exponent
    sums = _backend.compute(*((abs(each) ** 2).sum(dtype=float) for each in (difference, scaled)))
    return scaling.root_ratio(*map(float, sums))


def chunked_norm(array: Any) -> float:
    """The Frobenius norm, in one pass."""
    dask = import_extra("dask", "dask")
    length = dask.delayed(_length_of)
    return math.hypot(*_backend.compute(*map(length, array.to_delayed().ravel())))


# What follows runs on the workers.


def _length_of(chunk: Any) -> float:
    with _backend.using("numpy"):
        return scaling.length(_backend.as_tensor(_backend.to_host(chunk)))


def _tube_grams(chunk: Tensor) -> list[Tensor]:
    return [tube_gram(chunk)]


def _slices_of(transform: Transform, rows: int, chunk: Tensor) -> Source:
    return source_of(transform.typed(chunk), transform, rows)


def _grams(transform: Transform, rows: int, chunk: Tensor) -> list[Tensor]:
    source = _slices_of(transform, rows, chunk)
    return source.grams() if isinstance(source, Tubes) else list(map(linalg.gram, source.stacks))


def _triangles(transform: Transform, rows: int, chunk: Tensor) -> list[Tensor]:
    return list(map(linalg.triangle, _slices_of(transform, rows, chunk).in_memory().stacks))


def _energies(transform: Transform, chunk: Tensor) -> list[Tensor]:
    return [np.array(_energy_of(transform, _slices_of(transform, 1, chunk).in_memory().stacks))]


def _summarise(array: Any, kernel: Callable[[Tensor], list[Tensor]], *, precise: bool) -> _Summary:
    """Apply `kernel` to each chunk and combine: stack triangles if `precise`, and else add."""
    delayed = import_extra("dask", "dask").delayed
    summarise = delayed(functools.partial(_task, tl.get_backend(), _summary_of, kernel))
    level = [summarise(chunk) for chunk in array.to_delayed().ravel()]
    while len(level) > 1:
        level = [
            delayed(_combined)(*level[n : n + _FAN_IN], precise=precise)
            for n in range(0, len(level), _FAN_IN)
        ]
    ((exponent, matrices),) = _backend.compute(level[0])
    return _Summary(0 if exponent == _ZERO_EXPONENT else exponent, matrices)


def _task(backend: str, function: Callable[..., Any], *args: Any) -> Any:
    """A worker inherits neither the caller's backend nor its precision settings."""
    with _backend.using(backend):
        return _backend.guarded(function)(*args)


def _summary_of(kernel: Callable[[Tensor], list[Tensor]], chunk: Any) -> _Summary:
    tensor, exponent = scaling.normalise(_backend.as_tensor(chunk))
    matrices = [_backend.to_host(matrix) for matrix in kernel(tensor)]
    return _Summary(exponent if any(map(np.any, matrices)) else _ZERO_EXPONENT, matrices)


def _combined(*summaries: _Summary, precise: bool) -> _Summary:
    top = max(summary.exponent for summary in summaries)
    power = 1 if precise else 2
    scaled = [
        each if exponent == top else [m * 2.0 ** (power * (exponent - top)) for m in each]
        for exponent, each in summaries
    ]
    groups = list(zip(*scaled, strict=True))
    if not precise:
        return _Summary(top, [sum(group[1:], group[0]) for group in groups])
    with _backend.using("numpy"):
        return _Summary(top, [linalg.triangle(np.concatenate(group, axis=2)) for group in groups])


def _project(
    transform: Transform, whole_axes: int, chunk: Any, bases: list[np.ndarray], exponent: int
) -> np.ndarray:
    tensor = scaling.rescale(_backend.as_tensor(chunk), -exponent)
    source = _slices_of(transform, math.prod(chunk.shape[:whole_axes]), tensor)
    stacks = source.project([_backend.as_tensor(basis) for basis in bases]).stacks
    remainder = _backend.to_host(transform.inverse(stacks))
    return remainder.reshape(-1, *chunk.shape[whole_axes:])
