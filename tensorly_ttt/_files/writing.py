"""Write an array as a user's kind of file: choose the dtype and the fill value, and cast."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _backend
from .._common.checks import check_shape, warn
from .._common.types import PathLike
from .._data.dataset import LEFT_OUT, Dataset, as_json, plain
from .atomic import replacing
from .compression.compressed import CompressedArray
from .kinds import ENVI, NIFTI, WRITERS, Writer, envi, gdal, nifti, suffix_of, tiff, with_bands_last
from .kinds.base import BAND_KEYS, Metadata, known
from .values.casting import limits_of, unused_value
from .values.packing import Packing

# These keys are in packed units, so they are wrong for a file of unpacked values.
_PACKING_KEYS = ("scale_factor", "add_offset", "valid_range", "missing_values")
# Rounding to integers earns a warning if it moves the values by more than this share of their
# standard deviation, as it does for reflectances from 0 to 1.
_HARMLESS_ROUNDING = 0.25
_FLOAT_NOISE = 1e-6  # of a step; a constant array has no deviation, but packing may leave this much
_MOST_NOTED_BOUNDS = 1024  # A header has room for one for each band. Of more, it gets the largest.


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
        A `CompressedArray` that is not exact adds its target and its error under "lossy".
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
    details.pop(LEFT_OUT, None)
    kind = NIFTI if kind is ENVI and nifti.is_pair(path, details) else kind
    if kind.has_bands_last:
        mask = np.ma.nomask if gaps is None else gaps
        turned, details = with_bands_last(np.ma.array(values, mask=mask), details)
        values, gaps = np.ma.getdata(turned), None if gaps is None else np.ma.getmaskarray(turned)
    source = Packing.of(details, found.get("dtype", values.dtype))
    if gaps is None and not source.is_packed and source.fill is not None:
        gaps = values == source.fill
    if values.dtype.kind in "fc":
        gaps = np.isnan(values) | (False if gaps is None else gaps)
    gaps = gaps if gaps is not None and gaps.any() else None
    valid = values if gaps is None else values[~gaps]

    packing = _packing_for(path, kind, source, valid, dtype)
    # Rounding and clipping a decoded array to its source's dtype only bring it nearer to the truth.
    is_decoded = isinstance(array, CompressedArray) and metadata is None
    if not (is_decoded and packing.dtype == source.dtype):
        _warn_of_losses(path, valid, packing, is_chosen=dtype is not None)
    options: dict[str, Any] = {"pair": envi.pair_to_write(path)} if kind is ENVI else {}
    had_mask = details.pop("mask_band", False)
    if gaps is None:
        stored, fill = packing.stored(values), packing.fill
    else:
        stored = packing.stored(np.where(gaps, values.dtype.type(0), values))
        fill = packing.fill
        wants_mask = kind.write is tiff.write and tiff.can_mask(gaps)
        if wants_mask and (had_mask or (fill is None and unused_value(stored[~gaps]) is None)):
            options["gaps"] = np.atleast_3d(gaps)[..., 0]
        elif fill is None:
            fill = _new_fill(path, kind, stored[~gaps])
        stored[gaps] = 0 if fill is None else fill

    # The metadata must say how this file is stored, and not how its source was.
    stale = _PACKING_KEYS if source.is_packed and not packing.is_packed else ()
    details = known(details | dict.fromkeys(["dtype", *stale]), nodata=fill)
    if isinstance(array, CompressedArray):
        is_exact = array.rel_error == 0 or (
            packing == Packing.of(found, None) and _rounds_back(array, valid, packing)
        )
        details = known(details, lossy=_losses(array, is_exact=is_exact) or details.get("lossy"))
    _check_bands(details, stored, kind)
    with replacing(path) as draft:
        kind.write(draft, stored, details, **options)
    for sidecar in gdal.overriding_files(files_for(path)[-1]):
        warn(f"{sidecar} describes an earlier file, and GDAL applies it to this one. Delete it.")


def files_for(path: Path) -> list[Path]:
    """The files that `write` makes. It refuses a name that is of no known kind."""
    return list(envi.pair_to_write(path)) if _kind_of(path) is ENVI else [path]


def check_holds(path: Path, data: Dataset) -> None:
    """Refuse, before any work, a kind of file that has no dtype for `data`."""
    source = Packing.of(data.metadata, data.array.dtype)
    _packing_for(path, _kind_of(path), source, np.ma.compressed(data.array), None)


def _kind_of(path: Path) -> Writer:
    if suffix_of(path) not in WRITERS:
        raise ValueError(f"Cannot write {path}. End its name in one of {', '.join(WRITERS)}.")
    return WRITERS[suffix_of(path)]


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


def _rounds_back(array: CompressedArray, valid: np.ndarray, packing: Packing) -> bool:
    """Whether no error reaches half a step of the source's integers, so that rounding undoes it."""
    if packing.dtype.kind not in "biu" or array.rel_error >= 1:
        return False
    # No entry errs by more than all of them do together.
    total = array.rel_error / (1 - array.rel_error) * np.linalg.norm(valid[np.isfinite(valid)])
    bound = np.max((array.target or {}).get("max_error", math.inf))
    return bool(min(total, bound) < abs(packing.scale) / 2)


def _losses(array: CompressedArray, *, is_exact: bool) -> list[Any]:
    """One record for each round of compression that changed the values, the earliest first."""
    earlier = array.metadata.get("lossy", [])
    rounds = list(earlier) if isinstance(earlier, list) else [earlier]
    if not is_exact:
        target = array.target and {
            name: np.max(value) if np.size(value) > _MOST_NOTED_BOUNDS else value
            for name, value in array.target.items()
        }
        rounds.append(known(target=target, rel_error=array.rel_error))
    return list(plain(rounds))


def _packing_for(
    path: Path, kind: Writer, source: Packing, valid: np.ndarray, dtype: DTypeLike | None
) -> Packing:
    """How the new file stores values: as `source` did, as far as `kind` and `dtype` allow."""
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
    # Take the first dtype that loses nothing: a wider one, or else one that holds these integers.
    fitting = [each for each in options if np.can_cast(packing.dtype, each)]
    if packing.dtype.kind in "iu" and not fitting:
        ends = np.array([valid.min(initial=0), valid.max(initial=0)])
        low, high = packing.stored(ends).tolist()
        fitting = [d for d in options if d.kind == "u" and low >= 0 and high <= limits_of(d)[1]]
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
    # Integers round from half a step outside. The limits are float64, lest they round to float32.
    margin = np.float64(0.5 if is_whole else 0)
    beyond = (packed < lowest - margin) | (packed > highest + margin)
    if count := np.count_nonzero(beyond & (is_whole | np.isfinite(packed))):
        warn(
            f"{count:,} values are clipped to {lowest:g} to {highest:g}, the range of "
            f"{packing.dtype} in {path}. Choose a wider dtype with --dtype (dtype= in Python)."
        )
    elif is_whole and not is_chosen and packed.dtype.kind == "f":
        rounding = np.abs(packed - np.rint(packed)).mean()
        if rounding > _HARMLESS_ROUNDING * packed.std() + _FLOAT_NOISE:
            warn(
                f"The metadata's dtype, {packing.dtype}, rounds away much of what {path} should "
                "hold. Pass dtype='float32'."
            )


def _new_fill(path: Path, kind: Writer, valid: np.ndarray) -> float:
    """A fill value for data whose source declared none."""
    if (fill := unused_value(valid)) is None:
        raise ValueError(
            f"No value of {valid.dtype} is free to mark the gaps in {path}. Choose a wider dtype "
            "with --dtype (dtype= in Python)."
        )
    if not kind.has_metadata and not math.isnan(fill):
        warn(f"{path} cannot declare gaps, so they look like the value {fill}. Write .tif or .nc.")
    return fill


def _check_bands(details: Metadata, stored: np.ndarray, kind: Writer) -> None:
    bands = np.atleast_3d(stored).shape[-1]
    for key in BAND_KEYS if kind.has_bands_last and stored.ndim <= 3 else ():
        if isinstance(details.get(key), list) and len(details[key]) != bands:
            raise ValueError(
                f"The metadata has {len(details[key])} {key}, and the array {bands} bands on its "
                f"last axis. Correct or remove {key!r}, or write .nc or .h5."
            )
