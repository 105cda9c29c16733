"""Write an array as a user's kind of file: choose the dtype and the fill value, and cast."""

from __future__ import annotations

import functools
import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .. import _backend
from .._checks import check_shape, warn
from .._compression.compressed import CompressedArray
from .._data.casting import limits_of
from .._data.dataset import Dataset, as_json, plain
from .._data.packing import Packing
from .._types import PathLike
from ._atomic import replacing
from ._kinds import envi, gdal, hdf5, images, matlab, netcdf, nifti, numpy_files, tiff, video
from ._kinds.base import BAND_KEYS, Metadata, known
from ._reading import suffix_of

_INTEGERS = "uint8 int8 uint16 int16 uint32 int32 uint64 int64"
_NUMBERS = f"{_INTEGERS} float32 float64 complex64 complex128"
_PACKING_KEYS = ("scale_factor", "add_offset", "valid_range", "missing_values")
_HARMLESS_ROUNDING = 0.25  # of the standard deviation


class _Format(NamedTuple):
    write: Callable[..., None]
    dtypes: str = f"bool float16 {_NUMBERS}"  # from narrow to wide
    packs: bool = False  # whether its readers apply a scale and an offset
    has_bands_last: bool = False
    has_metadata: bool = True


_ENVI = _Format(envi.write, _NUMBERS.replace(" int8", ""), has_bands_last=True)
_SUFFIXES = {
    _Format(numpy_files.write, has_metadata=False): ".npy",
    _ENVI: ".hdr .img .dat .raw .bsq .bil .bip",
    _Format(tiff.write, has_bands_last=True): ".tif .tiff",
    _Format(netcdf.write, f"{_INTEGERS} float32 float64", packs=True): ".nc .nc4",
    _Format(hdf5.write, packs=True): ".h5 .hdf5 .he5",
    _Format(matlab.write, f"bool {_NUMBERS}"): ".mat",
    _Format(nifti.write, _NUMBERS, packs=True): ".nii .nii.gz",
    _Format(images.write_png, "bool uint8 uint16"): ".png",
    _Format(images.write_bmp, "uint8", has_metadata=False): ".bmp",
    _Format(video.write, "uint8 uint16"): ".mkv .avi",
}
_KINDS = {suffix: kind for kind, names in _SUFFIXES.items() for suffix in names.split()}


def write(
    path: PathLike,
    array: Any,
    metadata: Mapping[str, Any] | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> None:
    """Write an array as the kind of file that its name ends in. It replaces any of that name.

    It writes ENVI (``.hdr``), GeoTIFF and TIFF, ``.nc``, ``.h5``, ``.mat``, ``.nii.gz``, 8- and
    16-bit ``.png``, lossless video (``.mkv``) and ``.npy``; see :doc:`/files`.

    Parameters
    ----------
    path : str or path
    array : tensor, masked array, Dataset or CompressedArray
        NaN and masked entries get the fill value, and no other entry does. In an array without
        a mask, entries that equal the fill value are taken to be meant as gaps.
    metadata : dict, optional
        As from `read`; by default that of `array`. Its "dtype" and "nodata" are the file's.
    dtype : dtype, optional
        Round to this dtype instead. There is a warning if that clips.

    Examples
    --------
    >>> cube = np.ma.masked_less(np.arange(-1.0, 23).reshape(3, 4, 2), 0)
    >>> ttt.io.write("cube.mat", cube, {"dtype": "int16", "nodata": -9999})
    >>> ttt.io.read("cube.mat")
    Dataset(int16 (3, 4, 2), 1 without data, metadata=[...])
    """
    path = Path(os.fsdecode(path))
    kind = _kind_of(path)
    values, gaps, found = _taken_apart(array)
    details = known(plain(json.loads(as_json(found if metadata is None else metadata))))
    source = Packing.of(details, found.get("dtype", values.dtype))
    if gaps is None and not source.is_packed and source.fill is not None:
        gaps = values == source.fill
    if values.dtype.kind in "fc":
        gaps = np.isnan(values) | (False if gaps is None else gaps)
    gaps = gaps if gaps is not None and gaps.any() else None
    valid = values if gaps is None else values[~gaps]

    packing = _packing_for(path, kind, source, valid, dtype)
    # The way back to its source's dtype only brings a decoded array nearer to the truth.
    if not (
        isinstance(array, CompressedArray) and metadata is None and packing.dtype == source.dtype
    ):
        _warn_of_losses(path, valid, packing, is_chosen=dtype is not None)
    stored = packing.stored(
        values if gaps is None else np.where(gaps, values.dtype.type(0), values)
    )
    fill = packing.fill
    if gaps is not None:
        fill = _chosen_fill(path, kind, stored[~gaps]) if fill is None else fill
        stored[gaps] = fill
    _describe(details, packing, fill)
    _check_bands(details, stored, kind)
    writer = kind.write
    if kind is _ENVI:
        writer = functools.partial(writer, pair=envi.pair_to_write(path))
    with replacing(path) as draft:
        writer(draft, stored, details)
    for sidecar in gdal.overriding_files(files_for(path)[-1]):
        warn(f"{sidecar} describes an earlier file, and GDAL applies it to this one. Delete it.")


def files_for(path: Path) -> list[Path]:
    """The files that `write` makes. It refuses a name that is of no known kind."""
    return list(envi.pair_to_write(path)) if _kind_of(path) is _ENVI else [path]


def check_holds(path: Path, data: Dataset) -> None:
    """Refuse, before any work, a kind of file that has no dtype for `data`."""
    source = Packing.of(data.metadata, data.array.dtype)
    _packing_for(path, _kind_of(path), source, np.ma.compressed(data.array), None)


def _kind_of(path: Path) -> _Format:
    if suffix_of(path) not in _KINDS:
        raise ValueError(f"Cannot write {path}. End its name in one of {', '.join(_KINDS)}.")
    return _KINDS[suffix_of(path)]


def _taken_apart(array: Any) -> tuple[np.ndarray, np.ndarray | None, Metadata]:
    """The values, their gaps if `array` is of a type that knows them, and its metadata."""
    if isinstance(array, CompressedArray):
        values, mask = _backend.to_host(array.to_tensor()), array.mask
        gaps = np.zeros(values.shape, bool) if mask is None else ~mask
        found = {"dtype": array.source_dtype.replace("bfloat16", "float32")}
        if gaps.any() and not np.isnan(fill := values[gaps][0].real):
            found["nodata"] = fill.item()
        return values, gaps, found | array.metadata
    array, found = (array.array, array.metadata) if isinstance(array, Dataset) else (array, {})
    array = _backend.in_memory(array.to_tensor() if hasattr(array, "to_tensor") else array)
    values = _backend.to_host(array)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"write(path, array) takes an array of numbers; got {values.dtype}.")
    check_shape(values.shape, 1)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return values, np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) else None, dict(found)


def _packing_for(
    path: Path, kind: _Format, source: Packing, valid: np.ndarray, dtype: DTypeLike | None
) -> Packing:
    packing = source
    if dtype is not None and np.dtype(dtype) != source.dtype:
        packing = source.without_packing(np.dtype(dtype))
    elif source.is_packed and not kind.packs:
        packing = source.without_packing(valid.dtype if dtype is None else source.dtype)
    if packing.dtype.kind not in ("c" if valid.dtype.kind == "c" else "biufc"):
        raise ValueError(
            f"{valid.dtype} data does not fit the dtype {packing.dtype}. Leave it out."
        )
    options = [np.dtype(name) for name in kind.dtypes.split()]
    if packing.dtype in options:
        return packing
    # Any dtype that loses nothing: a wider one, or for integers, one that holds these values.
    fitting = [each for each in options if np.can_cast(packing.dtype, each)]
    if packing.dtype.kind in "iu" and not fitting:
        ends = packing.stored(np.array([valid.min(initial=0), valid.max(initial=0)])).tolist()
        fitting = [
            d for d in options if d.kind == "u" and 0 <= ends[0] <= ends[1] <= limits_of(d)[1]
        ]
    if not fitting or dtype is not None:
        raise ValueError(
            f"Cannot write {packing.dtype} to {path}, which holds {', '.join(map(str, options))}. "
            "Choose one with --dtype (dtype= in Python), or write another kind of file."
        )
    return replace(packing, dtype=fitting[0])


def _warn_of_losses(path: Path, valid: np.ndarray, packing: Packing, *, is_chosen: bool) -> None:
    if packing.dtype.kind == "c" or not valid.size:
        return
    lowest, highest = limits_of(packing.dtype)
    lowest, highest = max(lowest, packing.valid_range[0]), min(highest, packing.valid_range[1])
    packed, is_whole = packing.packed(valid), packing.dtype.kind != "f"
    beyond = (packed < np.float64(lowest - is_whole / 2)) | (
        packed > np.float64(highest + is_whole / 2)
    )
    if count := np.count_nonzero(beyond & (is_whole | np.isfinite(packed))):
        warn(
            f"{count:,} values are clipped to {lowest:g} to {highest:g}, the range of "
            f"{packing.dtype} in {path}. Choose a wider dtype with --dtype (dtype= in Python)."
        )
    elif is_whole and not is_chosen and packed.dtype.kind == "f":
        rounding = np.abs(packed - np.rint(packed)).mean()
        if rounding > _HARMLESS_ROUNDING * packed.std() + 1e-6:
            warn(
                f"The metadata's dtype, {packing.dtype}, rounds away much of what {path} should "
                "hold. Pass dtype='float32'."
            )


def _chosen_fill(path: Path, kind: _Format, valid: np.ndarray) -> float:
    fill = _unused(path, valid)
    if not kind.has_metadata and not math.isnan(fill):
        warn(f"{path} cannot declare gaps, so they look like the value {fill}. Write .tif or .nc.")
    return fill


def _unused(path: Path, valid: np.ndarray) -> float:
    """A fill value for a file that declared none."""
    if valid.dtype.kind in "fc":
        return math.nan
    if valid.dtype.kind != "b":
        limits, used = np.iinfo(valid.dtype), set(np.unique(valid).tolist())
        inwards = (
            range(limits.max, -1, -1) if limits.min == 0 else range(limits.min, limits.max + 1)
        )
        if (free := next((value for value in inwards if value not in used), None)) is not None:
            return free
    raise ValueError(
        f"No value of {valid.dtype} is free to mark the gaps in {path}. Choose a wider dtype with "
        "--dtype (dtype= in Python)."
    )


def _describe(details: Metadata, packing: Packing, fill: float | None) -> None:
    """Let the metadata say how this file is stored, and not how its source was."""
    was_packed = Packing.of(details, packing.dtype).is_packed
    if was_packed and not packing.is_packed:
        for key in _PACKING_KEYS:
            details.pop(key, None)
    details.pop("dtype", None)
    details.pop("nodata", None)
    if fill is not None:
        details["nodata"] = fill


def _check_bands(details: Metadata, stored: np.ndarray, kind: _Format) -> None:
    bands = np.atleast_3d(stored).shape[-1]
    for key in BAND_KEYS if kind.has_bands_last and stored.ndim <= 3 else ():
        if isinstance(details.get(key), list) and len(details[key]) != bands:
            raise ValueError(
                f"The metadata has {len(details[key])} {key}, and the array {bands} bands on its "
                f"last axis. Correct or remove {key!r}, or write .nc or .h5."
            )
