"""Format version 1, which doc/stream.rst describes: one .npz of floats, without pickles."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from ... import _backend
from ..._common.checks import check_choice, check_number, check_shape
from ..._common.errors import ForeignFileError, HoldsSurrogateError
from ..._folding import Folding
from ..._slices import trains
from ..._slices.trains import Block
from ..._tensors import Sliced, TTTensor, TubalCores, TubalTRTensor, stored_of, train_of
from ..._tensors.factors import Factors
from ..._transforms import Learned, Scaled, Transform, Unitary, resolve_transform
from ..values.extremes import Extremes
from .target import checked_target

FORMAT = "tensorly_ttt"
VERSION = 1
SURROGATE_VERSION = 4  # the same kind of file, with other members; see `surrogate_archive`
MAGIC = b"PK\x03\x04"


class ArrayDetails(NamedTuple):
    """What makes a train a compressed array."""

    folding: Folding
    rel_error: float
    source_dtype: str
    target: dict[str, Any] | None = None
    extremes: Extremes | None = None

    def check_fits(self, chain: TubalCores) -> TTTensor:
        if not isinstance(chain, TTTensor) or self.folding.folded_shape != chain.shape:
            raise ValueError(f"the folding, to {self.folding.folded_shape}, does not match {chain}")
        return chain


class TrainOutline(NamedTuple):
    """The properties of a train or ring that are known without its cores."""

    shape: tuple[int, ...]
    transform: str
    rank: tuple[int, ...]
    n_params: int
    is_ring: bool = False


def write_archive(chain: TubalCores, details: ArrayDetails | None = None) -> bytes:
    transform, cores, ids = stored_of(chain)
    if ids is None:  # check them again, since they may have been edited into what is no train
        kind_of_chain = TubalTRTensor if isinstance(chain, TubalTRTensor) else TTTensor
        hosted = Factors(map(_backend.to_host, cores), transform)
        with _backend.using("numpy"):
            transform, cores, _ = stored_of(kind_of_chain(hosted))
    kind = "ring" if isinstance(chain, TubalTRTensor) else "train" if ids is None else "slices"
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "shape": [int(size) for size in chain.shape],
        "complex": bool(transform.is_complex),
        "transform": transform.name,
    }
    if details is not None:
        details.check_fits(chain)
        header["array"] = array = {
            "folding": dataclasses.asdict(details.folding),
            "rel_error": details.rel_error,
            "dtype": details.source_dtype,
        } | ({} if details.target is None else {"target": checked_target(details.target)})
        if details.extremes:
            array["range"] = details.extremes
    ranks = [list(chain.rank)]
    if ids is not None:
        ranks = [[*one, *trains.ranks(train)] for one, train in zip(ids, cores, strict=True)]
        cores = [core for train in cores for core in train]
    flat = [np.ascontiguousarray(_backend.to_host(core)).ravel() for core in cores]
    members = {
        "header": header_member(header),
        "ranks": np.array(ranks, np.min_scalar_type(np.max(ranks))),
        "values": np.concatenate([core.view(core.real.dtype) for core in flat]),
    }
    if isinstance(transform, Unitary):
        members["basis"] = _backend.to_host(transform.rows)
    file = io.BytesIO()
    np.savez(file, **members)  # type: ignore[arg-type]
    return file.getvalue()


def header_member(header: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(json.dumps(header, separators=(",", ":")).encode(), np.uint8)


def read_archive(content: bytes) -> tuple[TTTensor | TubalTRTensor, ArrayDetails | None]:
    with opened(io.BytesIO(content)) as members:
        return _decode(members)


def outline_archive(file: Any) -> tuple[ArrayDetails | None, TrainOutline]:
    """It reads the header and the ranks, and of the other members only their shapes."""
    with opened(file, starts=(MAGIC, b"\x89TTT")) as members:
        header, ranks = read_header(members), members.read("ranks", "u", 2)
        shape, is_sliced = tuple(check_shape(header["shape"])), header["kind"] == "slices"
        (count,) = members.shape("values", "f", 1)
        if header["transform"] == "pca":  # Only the slices that it keeps count, and its rows too.
            kept = len(ranks) if is_sliced else members.shape("basis", "fc", 2)[0]
            count = count if is_sliced else count // shape[-1] * kept
            count += kept * shape[-1] * (2 if header["complex"] else 1)
    rank = tuple(ranks[:, int(is_sliced) :].max(axis=0).tolist())
    is_ring = header["kind"] == "ring"
    return _details_of(header), TrainOutline(shape, header["transform"], rank, count, is_ring)


@contextmanager
def opened(file: Any, starts: Sequence[bytes] = (MAGIC,)) -> Iterator[_Members]:
    try:
        file.seek(0)
        if file.read(len(MAGIC)) not in starts:  # zipfile would also find one inside another file
            raise zipfile.BadZipFile("it does not start like one")
        file.seek(0, io.SEEK_END)
        size = file.tell()
        with zipfile.ZipFile(file) as archive:
            yield _Members(archive, size)
    except zipfile.BadZipFile as error:
        raise ForeignFileError(
            f"is truncated, damaged or not a {FORMAT} file ({error}). Copy or save it again."
        ) from None


class _Members:
    """Reads arrays only after checking that the file really holds what they declare."""

    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        self._archive, self._file_size = archive, file_size
        self.names = [name.removesuffix(".npy") for name in archive.namelist()]

    def shape(self, name: str, kinds: str, ndim: int) -> tuple[int, ...]:
        with self._archive.open(f"{name}.npy") as member:
            return self._layout(member, name, kinds, ndim)[0]

    def _layout(
        self, member: IO[bytes], name: str, kinds: str, ndim: int | None
    ) -> tuple[tuple[int, ...], bool, np.dtype]:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown .npy version")
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in kinds or ndim not in (None, len(shape)) or min(shape, default=0) < 0:
            raise ValueError(f"{name} has dtype {dtype} and shape {shape}")
        if (declared := math.prod(shape) * dtype.itemsize) > self._file_size:
            raise ValueError(f"{name} declares {declared} bytes in a file of {self._file_size}")
        return shape, is_fortran, dtype

    def read(self, name: str, kinds: str, ndim: int | None) -> np.ndarray:
        with self._archive.open(f"{name}.npy") as member:
            shape, is_fortran, dtype = self._layout(member, name, kinds, ndim)
            declared = math.prod(shape) * dtype.itemsize
            content = member.read(declared + 1)
        if len(content) != declared:
            raise ValueError(f"{name} does not hold the {declared} bytes that it declares")
        array = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
        return array.reshape(shape, order="F" if is_fortran else "C")


def read_header(members: _Members, version: int = VERSION) -> dict[str, Any]:
    try:
        header = json.loads(members.read("header", "u", 1).tobytes())
    except (KeyError, ValueError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ForeignFileError(
            f"is not a {FORMAT} file. For plain arrays, use tensorly_ttt.io.read_array."
        )
    if header["version"] > SURROGATE_VERSION:
        raise ForeignFileError.newer(header["version"])
    if header["version"] == SURROGATE_VERSION != version:
        raise HoldsSurrogateError("holds a TubalSurrogate, and no array. Open it with load.")
    if header["version"] != version:
        raise ValueError(f"an .npz has no format version {header['version']}")
    return header


def _decode(members: _Members) -> tuple[TTTensor | TubalTRTensor, ArrayDetails | None]:
    header = read_header(members)
    *modes, length = check_shape(header["shape"])
    kind = check_choice("kind", header["kind"], ("slices", "train", "ring"))
    transform = _transform_of(header, members, length)
    ranks, values = members.read("ranks", "u", 2).tolist(), members.read("values", "f", 1)
    chain: TTTensor | TubalTRTensor
    if kind == "slices":
        blocks = _blocks_of(ranks, modes, values, transform)
        chain = train_of(Sliced(blocks, transform, common_rank=False))
    else:
        (rank,) = ranks
        layout = [((*shape, length), transform.is_complex) for shape in _core_shapes(rank, modes)]
        chain = (TubalTRTensor if kind == "ring" else TTTensor)(
            Factors(_cut(values, layout), transform)
        )
    details = _details_of(header)
    return (chain, None) if details is None else (details.check_fits(chain), details)


def _details_of(header: dict[str, Any]) -> ArrayDetails | None:
    if "array" not in header:
        return None
    array = header["array"]
    rel_error = check_number("rel_error", array["rel_error"])
    target = checked_target(array["target"]) if "target" in array else None
    ends = Extremes.checked(array["range"]) if "range" in array else None
    return ArrayDetails(Folding(**array["folding"]), rel_error, str(array["dtype"]), target, ends)


def _transform_of(header: dict[str, Any], members: _Members, length: int) -> Transform:
    names = ("fft", "dct", "pca", Unitary.name, Scaled.name)
    name = check_choice("transform", header["transform"], names)
    is_complex = bool(header["complex"])
    if name in ("fft", "dct"):
        return resolve_transform(name, length, is_complex=is_complex)
    rows = members.read("basis", "fc" if is_complex else "f", 2)
    least = 1 if name == "pca" else length
    if rows.shape[1] != length or not least <= len(rows) <= length:
        raise ValueError(f"a basis of shape {rows.shape} does not fit tubes of length {length}")
    if name == "pca":
        return Learned(length, is_complex, _backend.as_tensor(rows))
    return (Scaled if name == Scaled.name else Unitary)(length, is_complex, rows)


def _core_shapes(rank: Sequence[int], modes: Sequence[int]) -> Iterator[tuple[int, int, int]]:
    if len(rank) != len(modes) + 1 or min(rank) < 1:
        raise ValueError(f"the ranks {rank} do not fit {len(modes)} modes")
    return zip(rank, modes, rank[1:], strict=False)


def _blocks_of(
    table: list[list[int]], modes: Sequence[int], values: np.ndarray, transform: Transform
) -> list[Block]:
    ids = [row[0] for row in table]
    limit = len(transform.groups[0]) if isinstance(transform, Unitary) else transform.n_slices
    if (
        not ids
        or len(set(ids)) < len(ids)
        or max(ids) >= limit
        or any(row[1] * row[-1] != 1 for row in table)
    ):
        raise ValueError("its table of slices is inconsistent")
    layout = [
        ((1, *shape), transform.numbers_per_entry(index) == 2)
        for index, *rank in table
        for shape in _core_shapes(rank, modes)
    ]
    cores = iter(_cut(values, layout))
    return [Block((index,), [next(cores) for _ in modes]) for index in ids]


def _cut(values: np.ndarray, layout: Sequence[tuple[tuple[int, ...], bool]]) -> list[Any]:
    """Cut `values` into cores, given the shape of each and whether it is complex."""
    counts = [math.prod(shape) * (1 + is_complex) for shape, is_complex in layout]
    if sum(counts) != len(values) or values.itemsize not in (4, 8):
        raise ValueError(
            f"its ranks declare {sum(counts)} numbers, and it holds {len(values)} of {values.dtype}"
        )
    as_complex = np.result_type(values, np.complex64)
    return [
        _backend.as_tensor((part.view(as_complex) if is_complex else part).reshape(shape))
        for part, (shape, is_complex) in zip(
            np.split(values, np.cumsum(counts)[:-1]), layout, strict=True
        )
    ]
