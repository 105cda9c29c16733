"""A decomposition together with the way back to the user's array."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._common.types import AnyTransform
from ..._data.fills import Fill, Tally, n_kept, outside, with_fills
from ..._folding import Folding
from ..._folding.fitting import FoldedTrain
from ..._hooks import pickles
from ..._numerics import chunked, scaling
from ..._slices.entries import Indexer
from ..._tensors import (
    Sliced,
    Stored,
    TTTensor,
    chain_of,
    sliced_of,
    stored_of,
    train_of,
    transform_of,
)
from ..._tensors.train import SlicewiseTTTensor
from ..._transforms import Fourier, Learned
from ..codec.archive import ArrayDetails, read_archive, write_archive
from ..codec.payload import Decoded, read_payload
from ..codec.stream import Contents, read_stream, write_stream
from ..values.extremes import Extremes

if TYPE_CHECKING:
    import dask.array


class _Payload(NamedTuple):
    content: bytes
    decoded: Decoded


@dataclass(frozen=True, eq=False, repr=False)
class CompressedArray:
    """What `compress` returns. Shapes, indices and errors all refer to the original array.

    Attributes
    ----------
    decomposition : TTTensor
        The train of the folded array. It knows nothing of gaps, exact entries or the source's
        range. For a result in bytes it is a copy of the decoded cores, without the corrections for
        ``max_error``; where that varies, it is the train of the array over about its bounds.
    folding : Folding
        Pass it back to `compress`, with `transform`, to skip the search.
    rel_error : float
        The relative Frobenius error reached, as measured on the entries that hold data.
    source_dtype : str
        The name of the array's dtype, such as "uint8". `to_tensor` gives floats all the same.
    metadata : dict
        Saved with the array. It may hold whatever JSON can.
    target : dict or None
        What was asked, such as ``{"max_error": 0.25}``; None in files of older releases. Of an
        array of bounds that would take over 4 kB of the file, it has only the largest.
    """

    decomposition: TTTensor
    folding: Folding
    rel_error: float
    source_dtype: str
    _: KW_ONLY
    metadata: dict[str, Any] = field(default_factory=dict)
    target: dict[str, Any] | None = None
    _fills: tuple[Fill, ...] = ()
    _coded: _Payload | None = None
    _extremes: Extremes | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.folding.shape

    @property
    def mask(self) -> np.ndarray | None:
        """True where the array had data, as a read-only NumPy array; None if it had everywhere."""
        valid = self._valid()
        return None if valid is None else np.broadcast_to(valid, self.shape)

    @property
    def transform(self) -> AnyTransform:
        """The ``transform=`` that was used: "fft", "dct", "pca" or the given matrix."""
        return self._folded().transform

    @property
    def n_params(self) -> int:
        """The real numbers in `decomposition`, and those that entries kept exactly take.

        These are their values if they differ, and one number for every 64 flags of their mask.
        """
        return self.decomposition.n_params + n_kept(self._fills)

    @property
    def nbytes(self) -> int:
        """The size of the file that `save` writes."""
        return len(self.to_bytes())

    @property
    def compression_ratio(self) -> float:
        """The array's real numbers over `n_params`, or for bytes, its bytes over `nbytes`."""
        if self._coded is not None:
            return math.prod(self.shape) * entry_bytes(self.source_dtype) / self.nbytes
        return math.prod(self.shape) * (2 if "complex" in self.source_dtype else 1) / self.n_params

    def to_bytes(self) -> bytes:
        """Return what `save` writes. `load` takes it back."""
        rel_error = checks.check_number("rel_error", self.rel_error)
        details = ArrayDetails(
            self.folding, rel_error, self.source_dtype, self.target, self._extremes
        )
        if self._coded is not None:
            payload, dtype = self._coded.content, self._coded.decoded.dtype
        elif self._fills or self.metadata:
            details.check_fits(self.decomposition)
            payload, dtype = write_archive(self.decomposition), None
        else:
            return write_archive(self.decomposition, details)
        marked = () if self._coded is None else self._coded.decoded.marked
        fills = self._fills[: len(self._fills) - len(marked)]
        contents = Contents(*details[:3], fills, self.metadata, payload, dtype, *details[3:])
        return write_stream(contents._replace(marked=marked))

    @_backend.lending
    def to_tensor(self) -> Tensor:
        """Decode the whole array."""
        if self._coded is None:
            values = self._clipped(self._folded().to_tensor())
        else:
            array = self._coded.decoded.array()
            if self._extremes:
                np.clip(array, *self._extremes, out=array)  # in place, to save memory
            values = _backend.from_host(array, self._like())
        return with_fills(values, self._fills)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return checks.dense_for_numpy(self.to_tensor, dtype, copy=copy)

    def to_dask(self, chunks: Any = "auto") -> dask.array.Array:
        """Return the array as a lazy Dask array; each chunk is decoded on its own."""
        return chunked.lazy_array(self, sliced_of(self.decomposition).like, chunks)

    @property
    def at(self) -> Indexer:
        """Decode a part, by NumPy's indexing rules: ``c.at[:, :, 30]`` is one band."""
        return Indexer(self.shape, self._read)

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> CompressedArray:
        return replace(self, decomposition=_backend.mapped(convert, self.decomposition))

    def _folded(self) -> FoldedTrain:
        return FoldedTrain(self.decomposition, self.folding)

    def _valid(self) -> np.ndarray | None:
        return outside([fill for fill in self._fills if not fill.is_data])

    def _like(self) -> Tensor:
        _, cores, ids = stored_of(self.decomposition)
        return _backend.as_tensor((cores if ids is None else cores[0])[0][:0])

    @_backend.lending
    def _read(self, positions: list[np.ndarray]) -> Tensor:
        if self._coded is None:
            values = self._folded().entries(positions)
        else:
            values = _backend.from_host(self._coded.decoded.entries(positions), self._like())
        return with_fills(self._clipped(values), self._fills, positions)

    def _clipped(self, values: Tensor) -> Tensor:
        return tl.clip(values, *self._extremes) if self._extremes else values

    def _plain_state(self) -> pickles.State:
        """For a pickle. The metadata is an attribute, since a stream takes only what JSON can."""
        stream = None if self._coded is None else replace(self, metadata={}).to_bytes()
        fills, ends = list(map(tuple, self._fills)), tuple(self._extremes or ())
        return pickles.public_state(self) | {"stream": stream, "fills": fills, "range": ends}

    @classmethod
    def _from_plain_state(cls, state: pickles.State) -> CompressedArray:
        found = object.__new__(cls)
        if (stream := state.get("stream")) is not None:
            with _backend.using("numpy"):  # Its tensors are replaced by those among the attributes.
                found = compressed_of(read_stream(stream))
        vars(found)["_fills"] = tuple(Fill(*fill) for fill in state["fills"])
        if state.get("range"):
            vars(found)["_extremes"] = Extremes(*state["range"])
        return found

    def __repr__(self) -> str:
        size = f"n_params={self.n_params}" if self._coded is None else f"nbytes={self.nbytes}"
        return (
            f"CompressedArray(shape={self.shape}, {size}, "
            f"compression_ratio={self.compression_ratio:.1f}, rel_error={self.rel_error:.4g})"
        )

    def __str__(self) -> str:
        arguments = f"folding={self.folding!r}"  # These can be pasted into a call of `compress`.
        if self.decomposition.tube_length > 1:
            arguments += f", transform={transform_of(self.decomposition).name!r}"
        return f"{in_words(self)}\n  {arguments}"


pickles.register("CompressedArray", [CompressedArray])


def in_words(compressed: CompressedArray) -> str:
    shape, train = compressed.shape, compressed.decomposition
    *modes, tube = compressed.folding.folded_shape
    name = transform_of(train).name
    kind = "a plain TT" if tube == 1 else f"a TTT with {name} tubes of length {tube}"
    size, ranks = f"{compressed.n_params:,} numbers", f"ranks up to {train.rank}"
    if compressed._coded is not None:  # noqa: SLF001
        size = f"{compressed.nbytes:,} bytes"
        if tube > 1 and len(modes) == 1:
            ranks = f"{sum(rank[0] for rank in train.slice_ranks)} slices"
    gaps = Tally.of(compressed._fills, shape).shares(shape)  # noqa: SLF001
    return (
        f"{' x '.join(map(str, shape))} {compressed.source_dtype} in {size} "
        f"({compressed.compression_ratio:.1f}x), relative error {compressed.rel_error:.4g}{gaps}\n"
        f"  {kind}, modes {tuple(modes)}, {ranks}"
    )


def entry_bytes(dtype: str) -> int:
    """The size of one entry, from the dtype's name, since NumPy lacks some, such as bfloat16."""
    bits = re.search(r"\d+", dtype)
    return max(int(bits[0]) // 8, 1) if bits else 1


def compressed_of(contents: Contents) -> CompressedArray:
    """What a stream holds, on the active backend."""
    folding, rel_error, source_dtype, fills, metadata, payload, dtype, target, ends, _ = contents
    if dtype is not None:
        like = _backend.as_tensor(np.zeros((), dtype))
        return with_coded(contents, read_payload(payload, folding, dtype), like)
    details = ArrayDetails(folding, rel_error, source_dtype)
    train = details.check_fits(read_archive(payload)[0])
    return CompressedArray(
        train, *details[:3], metadata=metadata, target=target, _fills=tuple(fills), _extremes=ends
    )


def with_coded(contents: Contents, decoded: Decoded, like: Tensor) -> CompressedArray:
    return CompressedArray(
        (_fourier_train if decoded.is_fourier else _learned_train)(decoded, like),
        contents.folding,
        contents.rel_error,
        contents.source_dtype,
        metadata=contents.metadata,
        target=contents.target,
        _fills=(*contents.fills, *decoded.marked),
        _coded=_Payload(contents.payload, decoded),
        _extremes=contents.extremes,
    )


def _fourier_train(decoded: Decoded, like: Tensor) -> TTTensor:
    with np.errstate(over="ignore"):
        with _backend.using("numpy"):
            sliced = Sliced(*decoded.train(), common_rank=False).rescaled(decoded.exponent)
        sliced = sliced.per_slice()
        cores = [[_backend.constant(core, like) for core in each] for _, each in sliced.blocks]
    return train_of(sliced.holding(cores))


def _learned_train(decoded: Decoded, like: Tensor) -> TTTensor:
    """The last core becomes the learned transform, and each of its ranks a slice."""
    (block,), _ = decoded.train()
    *cores, tube = (core[0] for core in block.cores)
    length, is_complex = tube.shape[1], decoded.dtype.kind == "c"
    if len(decoded.matrices) == 1 and length > 1:  # A lone core is not orthonormal yet.
        rows, size = np.linalg.qr(tube[..., 0].T)
        cores[-1], tube = cores[-1] * size[0, 0], rows.T[..., None]
    with np.errstate(over="ignore"):
        cores = scaling.spread(cores, decoded.exponent)
        *shared, last = (_backend.constant(core[None], like) for core in cores)
    if length == 1:
        tubal = [core[0, ..., None] for core in (*shared, last)]
        return chain_of(TTTensor, Stored(Fourier(1, is_complex), tubal))
    transform = Learned(length, is_complex, _backend.constant(tube[..., 0].conj(), like))
    slices = [[*shared, last[..., n : n + 1]] for n in range(len(tube))]
    return chain_of(SlicewiseTTTensor, Stored(transform, slices, tuple(zip(range(len(tube))))))
