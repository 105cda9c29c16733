"""The saved format, which doc/files.rst describes: one .npz without pickles."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _backend
from .._checks import check_choice, check_number, check_shape
from .._compression.compressed import CompressedArray
from .._folding import Folding
from .._formats import Sliced, TTTensor, TubalCores, TubalTRTensor, stored_of, train_of
from .._formats.factors import Factors
from .._slices import trains
from .._slices.trains import Block
from .._transforms import Learned, Transform, Unitary, resolve_transform
from .._types import PathLike
from ._atomic import replacing

FORMAT = "tensorly_ttt"
VERSION = 1

Saved: TypeAlias = TTTensor | TubalTRTensor | CompressedArray


class _NotOursError(ValueError):
    """Says more than "damaged"."""


def save(path: PathLike, obj: Saved) -> None:
    """Write a `TTTensor`, `TubalTRTensor` or `CompressedArray` to exactly `path`.

    The file is an ``.npz`` that takes ``n_params`` floats and about a kilobyte. It is written
    atomically, and replaces any file of that name.
    """
    chain = obj.decomposition if isinstance(obj, CompressedArray) else obj
    if not isinstance(chain, TubalCores):
        raise TypeError(
            f"save(path, obj) takes a TTTensor, TubalTRTensor or CompressedArray; "
            f"got {type(obj).__name__}."
        )
    transform, cores, ids = stored_of(chain)
    kind = "ring" if isinstance(chain, TubalTRTensor) else "train" if ids is None else "slices"
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "shape": [int(size) for size in chain.shape],
        "complex": bool(transform.is_complex),
        "transform": transform.name,
    }
    if isinstance(obj, CompressedArray):
        folding = dataclasses.asdict(obj.folding)
        header["array"] = {
            "folding": folding,
            "rel_error": obj.rel_error,
            "dtype": obj.source_dtype,
        }
    ranks = [list(chain.rank)]
    if ids is not None:
        ranks = [[*one, *trains.ranks(train)] for one, train in zip(ids, cores, strict=True)]
        cores = [core for train in cores for core in train]
    hosted = [np.ascontiguousarray(_backend.to_host(core)).ravel() for core in cores]
    members = {
        "header": np.frombuffer(json.dumps(header, separators=(",", ":")).encode(), np.uint8),
        "ranks": np.array(ranks, np.min_scalar_type(np.max(ranks))),
        "values": np.concatenate([core.view(core.real.dtype) for core in hosted]),
    }
    if isinstance(transform, Unitary):
        members["basis"] = _backend.to_host(transform.rows)
    with replacing(path) as file:
        np.savez(file, **members)  # type: ignore[arg-type]


def load(path: PathLike) -> Saved:
    """Read what `save` wrote, onto the active backend.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, of another kind, or from a newer release.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _decode(_Members(archive, os.fstat(file.fileno()).st_size))
        except _NotOursError as error:
            raise ValueError(f"{path} {error}") from None
        except zipfile.BadZipFile as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a {FORMAT} file ({error}). "
                "Copy or save it again."
            ) from None
        except (
            ArithmeticError,
            EOFError,
            LookupError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is damaged ({error}). Copy or save it again.") from error


class _Members:
    """Reads arrays only after checking that the file really holds what they declare."""

    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        self._archive, self._file_size = archive, file_size

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def read(self, name: str, kinds: str, ndim: int) -> np.ndarray:
        with self._archive.open(f"{name}.npy") as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} has an unknown .npy version")
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.kind not in kinds or len(shape) != ndim or min(shape) < 0:
                raise ValueError(f"{name} has dtype {dtype} and shape {shape}")
            declared = math.prod(shape) * dtype.itemsize
            if declared > self._file_size:
                raise ValueError(f"{name} declares {declared} bytes in a file of {self._file_size}")
            content = member.read(declared + 1)
        if len(content) != declared:
            raise ValueError(f"{name} does not hold the {declared} bytes that it declares")
        array = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
        return array.reshape(shape, order="F" if is_fortran else "C")


def _read_header(members: _Members) -> dict[str, Any]:
    try:
        header = json.loads(members.read("header", "u", 1).tobytes())
    except (KeyError, ValueError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _NotOursError(
            f"is not a {FORMAT} file. For plain arrays, use tensorly_ttt.io.read_array."
        )
    if header["version"] > VERSION:
        raise _NotOursError(
            f"has format version {header['version']}, newer than the {VERSION} that this release "
            f"reads. Upgrade {FORMAT}."
        )
    if header["version"] != VERSION:
        raise ValueError(f"there is no format version {header['version']}")
    return header


def _decode(members: _Members) -> Saved:
    header = _read_header(members)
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
    if "array" not in header:
        return chain
    details = header["array"]
    folding = Folding(**details["folding"])
    if folding.folded_shape != chain.shape or isinstance(chain, TubalTRTensor):
        raise ValueError("its folding does not match its train")
    return CompressedArray(
        chain, folding, check_number("rel_error", details["rel_error"]), str(details["dtype"])
    )


def _transform_of(header: dict[str, Any], members: _Members, length: int) -> Transform:
    name = check_choice("transform", header["transform"], ("fft", "dct", "pca", "matrix"))
    is_complex = bool(header["complex"])
    if name in ("fft", "dct"):
        return resolve_transform(name, length, is_complex=is_complex)
    rows = members.read("basis", "fc" if is_complex else "f", 2)
    least = 1 if name == "pca" else length
    if rows.shape[1] != length or not least <= len(rows) <= length:
        raise ValueError(f"a basis of shape {rows.shape} does not fit tubes of length {length}")
    if name == "pca":
        return Learned(length, is_complex, _backend.as_tensor(rows))
    return Unitary(length, is_complex, rows)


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
