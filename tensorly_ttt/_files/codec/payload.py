"""A coded train as bytes, and those bytes as an array again."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ... import _backend
from ..._common.checks import check_fits_in_memory
from ..._data.fills import Fill, compact, holding
from ..._folding import Folding, folded_positions
from ..._numerics import linalg, scaling
from ..._numerics.threads import spans
from ..._slices.dense import to_dense
from ..._slices.entries import read_entries
from ..._slices.trains import Block
from ..._transforms import Fourier
from .cores import Part, orthonormalised, read_core, rows_of, write_core
from .corrections import Corrections, WholeNumbers
from .integers import IntegerReader, IntegerWriter
from .slice_trains import SliceRanks
from .verbatim import read_numbers, skip_numbers, write_numbers
from .wire import Reader, Writer

Window: TypeAlias = tuple[slice, ...]

# A payload starts with these flags.
_VERBATIM = 1  # It holds the entries as they are, and no train.
_HAS_CORRECTIONS = 2  # Corrections are added to the train, for ``max_error``.
_IS_WHOLE = 4  # The result is rounded to whole numbers.
_IS_FOURIER = 8  # It holds a train for each Fourier slice.
_HAS_UNIT = 16  # The result is multiplied by an array, since the bounds vary.
_MARKED = 3  # This stands in their place if verbatim numbers have the values of fills among them.
# A short payload must not make the decoder allocate much, so the encoder pads it if need be.
_FREE_INTEGERS = 2**20  # Any payload may hold this many integers,
_INTEGERS_PER_BYTE = 2**12  # and this many more for each of its bytes.
MOST_MARKS = 2**8  # Each costs the decoder a pass over the array, and a mask.
_AT_ONCE = 2**18  # About this many entries are decoded at a time, to avoid a second whole array.
# A train of more than two cores takes runs this much longer, since each contracts its cores anew.
_LONGER_RUNS = 16


def grids_of(folding: Folding, *, with_tube: bool = True) -> list[tuple[int, ...]]:
    """The sizes of the digits in each mode that gets a core. Modes of size 1 get none."""
    modes = folding.modes if with_tube else folding.modes[:-1]
    grids = [tuple(n for d in mode if (n := folding.split[d]) > 1) for mode in modes]
    return [grid for grid in grids if grid] or [(1,)]


class Quantised(NamedTuple):
    """What the encoder decided. The array is ``2**exponent`` times the train plus corrections."""

    cores: Sequence[Sequence[Part]]  # from the last mode to the first
    step: float
    exponent: int
    corrections: Corrections | None = None
    whole: WholeNumbers | None = None
    slice_ranks: SliceRanks | None = None  # With a Fourier tube, each core holds all its slices.
    unit: np.ndarray | None = None  # one more factor, which broadcasts to the array


@dataclass(frozen=True)
class Decoded:
    """An array as host cores, from which the whole or any entries can be had.

    Without a Fourier tube, it is one plain TT that has the tube of the folding as its last mode.
    """

    folding: Folding
    dtype: np.dtype
    blocks: list[Block]  # They have cores for the modes in `grids_of`.
    is_fourier: bool = False
    exponent: int = 0
    corrections: Corrections | None = None
    whole: WholeNumbers | None = None
    unit: np.ndarray | None = None
    is_verbatim: bool = False
    marked: tuple[Fill, ...] = ()  # the fills whose masks were found from their values

    @classmethod
    def of(cls, quantised: Quantised, folding: Folding, dtype: np.dtype) -> Decoded:
        cores, step, exponent, corrections, whole, slice_ranks, unit = quantised
        if slice_ranks is None:
            blocks = [_plain_train(cores, step, is_complex=dtype.kind == "c")]
        else:
            blocks = slice_ranks.blocks(cores, step)
        is_fourier = slice_ranks is not None
        return cls(folding, dtype, blocks, is_fourier, exponent, corrections, whole, unit)

    @property
    def matrices(self) -> list[np.ndarray]:
        """The cores of all blocks."""
        return [core for _, cores in self.blocks for core in cores]

    @property
    def _is_matrix(self) -> bool:
        return not self.is_fourier and len(self.matrices) <= 2

    def train(self) -> tuple[list[Block], Fourier]:
        """The folded array over ``2**exponent``, with cores for the modes of size 1 too."""
        *modes, length = self.folding.folded_shape + (() if self.is_fourier else (1,))
        blocks = [Block(ids, _with_all_modes(cores, modes)) for ids, cores in self.blocks]
        return blocks, Fourier(length, is_complex=self.dtype.kind == "c")

    def plain(self) -> np.ndarray:
        """The train alone, in double precision and over ``2**exponent``."""
        first, *later = self.blocks[0].cores
        with _backend.using("numpy"):
            if self._is_matrix:
                folded = linalg.product(first[0], later[0][..., 0]) if later else first.copy()
            else:
                folded = to_dense(*self.train())
            return np.asarray(self.folding.unfold(folded.reshape(self.folding.folded_shape)))

    def plain_runs(self) -> Iterator[tuple[Window, np.ndarray]]:
        """`plain`, in windows that each take some rows of the first core."""
        shape, modes = self.folding.shape, self.folding.modes
        axes = [axis for axis in modes[0] if self.folding.split[axis] > 1]
        runs = math.prod(shape) / _AT_ONCE / (1 if self._is_matrix else _LONGER_RUNS)
        if runs <= 1 or not (axes and shape == self.folding.split == self.folding.padded):
            yield (slice(None),), self.plain()
            return
        axis, length = axes[0], shape[axes[0]]
        rows = self.folding.folded_shape[0] // length
        for span in spans(length, int(length / runs)):
            sizes = (*shape[:axis], span.stop - span.start, *shape[axis + 1 :])
            blocks = [
                Block(ids, [first[:, :, rows * span.start : rows * span.stop], *later])
                for ids, (first, *later) in self.blocks
            ]
            part = replace(self, folding=Folding(sizes, modes=modes), blocks=blocks)
            yield (*[slice(None)] * axis, span), part.plain()

    def runs(self) -> Iterator[tuple[Window, np.ndarray]]:
        """`array`, a window at a time."""
        return ((window, self._finished(values, window)) for window, values in self.plain_runs())

    def array(self) -> np.ndarray:
        shape = self.folding.shape
        check_fits_in_memory(shape, np.zeros((), self.dtype), "Read a part with .at[...].")
        array = np.empty(shape, self.dtype)
        for window, values in self.runs():
            array[window] = values
        return array

    def entries(self, positions: list[np.ndarray]) -> np.ndarray:
        if self.is_verbatim:  # A contraction would lose the sign of a zero.
            stored = self.matrices[0].reshape(self.folding.folded_shape)
            return self._finished(stored[tuple(folded_positions(self.folding, positions))], ...)
        with _backend.using("numpy"):
            folded = folded_positions(self.folding, positions)
            folded += [] if self.is_fourier else [np.zeros((), int)]
            return self._finished(read_entries(*self.train(), folded), tuple(positions))

    def _finished(self, values: np.ndarray, where: Any) -> np.ndarray:
        if self.corrections is not None:
            values = values + self.corrections.at(where)
        with np.errstate(over="ignore"):
            values = scaling.rescale(values, self.exponent)
            if self.unit is not None:
                values = values * np.broadcast_to(self.unit, self.folding.shape)[where]
            if self.whole is not None:
                values = self.whole.apply(values)
            return np.asarray(values, self.dtype)


def _plain_train(coded: Sequence[Sequence[Part]], step: float, *, is_complex: bool) -> Block:
    *bases, first = (rows_of(core, is_complex=is_complex) for core in coded)
    cores, rank = [], 1
    for rows in bases:
        basis = orthonormalised(rows)[0]
        cores.append(basis.reshape(1, len(basis), rank, -1).swapaxes(2, 3))
        rank = len(basis)
    first *= step
    return Block((0,), [first.T[None, None], *cores[::-1]])


def _with_all_modes(stored: Sequence[np.ndarray], modes: Sequence[int]) -> list[np.ndarray]:
    """A mode of size 1 is not stored, and gets the identity as its core."""
    cores, left = list[np.ndarray](), list(stored)
    for size in modes:
        if left and left[0].shape[2] == size:
            cores.append(left.pop(0))
        else:
            identity = np.eye(cores[-1].shape[3] if cores else 1, dtype=stored[0].dtype)
            cores.append(np.tile(identity[:, None], (len(stored[0]), 1, 1, 1)))
    return cores


def write_quantised(quantised: Quantised, *, is_complex: bool) -> bytes:
    cores, step, exponent, corrections, whole, slice_ranks, unit = quantised
    stream, header, integers = Writer(), Writer(), IntegerWriter()
    optional: dict[int, object]
    optional = {_HAS_CORRECTIONS: corrections, _IS_WHOLE: whole, _IS_FOURIER: slice_ranks}
    optional[_HAS_UNIT] = unit
    stream.count(sum(flag for flag, value in optional.items() if value is not None))
    stream.signed(exponent)
    stream.real(step)
    if whole is not None:
        stream.real(whole.lowest, whole.highest, whole.avoided)
    if unit is not None:
        stream.flags(np.array(unit.shape) > 1)
        stream.content += write_numbers(unit)
    count = sum(part.integers.size for core in cores for part in core)
    if slice_ranks is None:
        stream.count(*(len(core[0].members) // (1 + is_complex) for core in cores[:-1]))
    else:
        slice_ranks.write(integers)
        count += slice_ranks.table.size
    for core in cores:
        write_core(core, header, integers)
    if corrections is not None:
        corrections.write(header, integers)
        count += corrections.integers.size
    stream.blob(bytes(header.content))
    integers.write(stream)
    # The padding makes the payload long enough for the number of integers that it holds.
    needed = -(-(count - _FREE_INTEGERS) // _INTEGERS_PER_BYTE)
    stream.blob(bytes(max(needed - len(stream.content), 0)))
    return bytes(stream.content)


def write_verbatim(array: np.ndarray, marked: Sequence[Fill] = ()) -> bytes:
    """Every entry exactly: a train of one core. `array` holds the values of the `marked` fills."""
    start = Writer()
    start.count(*([_MARKED, len(marked)] if marked else [_VERBATIM]))
    for fill in marked:
        start.real(float(fill.value))
        start.count(fill.is_data)
    return bytes(start.content) + write_numbers(array)


def read_payload(content: bytes, folding: Folding, dtype: np.dtype) -> Decoded:
    stream = Reader(content)
    kind = stream.count(most=_HAS_CORRECTIONS + _IS_WHOLE + _IS_FOURIER + _HAS_UNIT)
    with _backend.using("numpy"), np.errstate(all="ignore"):
        if kind in (_VERBATIM, _MARKED):
            decoded = _read_verbatim(stream, kind, folding, dtype)
        else:
            decoded = Decoded.of(_read_quantised(stream, kind, folding, dtype), folding, dtype)
    stream.expect_end()
    if not all(np.isfinite(core).all() for core in decoded.matrices):
        raise ValueError("its cores are not finite")
    return decoded


def _read_verbatim(stream: Reader, kind: int, folding: Folding, dtype: np.dtype) -> Decoded:
    if len(grids_of(folding)) > 1:
        raise ValueError("it holds one core for several modes")
    n_marks = stream.count(1, MOST_MARKS) if kind == _MARKED else 0
    marks = [(stream.real(), bool(stream.count(most=1))) for _ in range(n_marks)]
    core = read_numbers(stream, math.prod(folding.padded), dtype).reshape(folding.folded_shape)
    marked = []
    for value, is_data in marks:
        where = holding(core, np.array(value, dtype).real)
        marked.append(Fill(compact(folding.unfold(where)), value, is_data))
        core[where] = 0
    blocks = [Block((0,), [core.reshape(1, 1, -1, 1)])]
    return Decoded(folding, dtype, blocks, is_verbatim=True, marked=tuple(marked))


def _read_unit(stream: Reader, shape: Sequence[int]) -> np.ndarray:
    sizes = np.where(stream.flags(len(shape)), shape, 1).tolist()
    unit = read_numbers(stream, math.prod(sizes), np.dtype(float)).reshape(sizes)
    if not np.isfinite(unit).all():
        raise ValueError("its units are not finite")
    return unit


def _read_quantised(stream: Reader, kind: int, folding: Folding, dtype: np.dtype) -> Quantised:
    limit = _FREE_INTEGERS + _INTEGERS_PER_BYTE * (stream.remaining + 1)
    per_entry = 1 + (dtype.kind == "c")
    exponent, step, whole = _read_start(stream, kind, per_entry)
    unit = _read_unit(stream, folding.shape) if kind & _HAS_UNIT else None
    corrected = [(per_entry, *folding.shape)] if kind & _HAS_CORRECTIONS else []
    shapes = [] if kind & _IS_FOURIER else _read_core_shapes(stream, folding, per_entry)
    _check_declared(shapes + corrected, limit)
    header, integers, slice_ranks = Reader(stream.blob()), IntegerReader(stream), None
    if kind & _IS_FOURIER:
        slice_ranks = _read_slice_ranks(integers, folding, per_entry, limit)
        shapes = slice_ranks.core_shapes(grids_of(folding, with_tube=False))
        _check_declared([slice_ranks.table.shape, *shapes, *corrected], limit)
    cores = [read_core(shape, header, integers) for shape in shapes]
    corrections = Corrections.read(corrected[0], header, integers) if corrected else None
    if corrections is not None and not math.isfinite(corrections.step):
        raise ValueError("its corrections are not finite")
    header.expect_end()
    integers.expect_end()
    stream.blob()  # the padding
    return Quantised(cores, step, exponent, corrections, whole, slice_ranks, unit)


def has_fourier_tube(kind: int) -> bool:
    return bool(kind & _IS_FOURIER)


def read_ranks(stream: Reader, folding: Folding, dtype: np.dtype) -> SliceRanks | list[int]:
    """Those of the cores from the last to the second, or with a Fourier tube those of its slices.

    They come before the cores, so no core is decoded.
    """
    limit = _FREE_INTEGERS + _INTEGERS_PER_BYTE * stream.remaining
    per_entry = 1 + (dtype.kind == "c")
    if (kind := stream.count()) in (_VERBATIM, _MARKED):
        return []
    _read_start(stream, kind, per_entry)
    if kind & _HAS_UNIT:
        stream.flags(len(folding.shape))
        skip_numbers(stream)
    if not has_fourier_tube(kind):
        return [
            shape[0] // per_entry for shape in _read_core_shapes(stream, folding, per_entry)[:-1]
        ]
    stream.blob()
    return _read_slice_ranks(IntegerReader(stream), folding, per_entry, limit)


def _read_start(
    stream: Reader, kind: int, per_entry: int
) -> tuple[int, float, WholeNumbers | None]:
    exponent, step = stream.signed(1022), stream.real()
    whole = WholeNumbers(stream.real(), stream.real(), stream.real()) if kind & _IS_WHOLE else None
    if kind & _VERBATIM or (whole and not (per_entry == 1 and whole.lowest <= whole.highest)):
        raise ValueError("its kind is unknown")
    return exponent, step, whole


def _read_slice_ranks(
    integers: IntegerReader, folding: Folding, per_entry: int, limit: int
) -> SliceRanks:
    grids = grids_of(folding, with_tube=False)
    transform = Fourier(folding.folded_shape[-1], is_complex=per_entry == 2)
    _check_declared([(len(grids), transform.n_slices)], limit)
    return SliceRanks.read(integers, transform, grids)


def _read_core_shapes(stream: Reader, folding: Folding, per_entry: int) -> list[tuple[int, ...]]:
    first, *later = grids_of(folding)
    shapes, rank = [], 1
    for grid in later[::-1]:
        before, rank = rank, stream.count(1, rank * math.prod(grid))
        shapes.append((per_entry * rank, before, *grid))
    return [*shapes, (per_entry * rank, *first)]


def _check_declared(shapes: Sequence[Sequence[int]], limit: int) -> None:
    if (declared := sum(map(math.prod, shapes))) > limit:
        raise ValueError(f"it declares {declared:,} integers, far more than its bytes can hold")
