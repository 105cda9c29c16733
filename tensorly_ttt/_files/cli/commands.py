"""One function for each command. Its docstring is the command's help. Each saves, then prints."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ... import _backend
from ..._common.checks import warn
from ..._common.targets import ArrayTarget
from ..._completion.complete import complete as complete_array
from ..._data.dataset import Dataset
from ..codec.stream import MAGIC, Field, read_header
from ..compression.compress import compress_input
from ..compression.compressed import CompressedArray, in_words
from ..compression.inputs import Input
from ..saved import load_array, save
from ..values.packing import Packing
from ..writing import check_holds, files_for, write
from . import files

_TARGETS = ("rel_error", "rmse", "max_error", "max_bytes", "ratio")
_LEAST_PAYLOAD = 32  # A train takes about this many bytes, however loose its bound is.


def compress(options: Namespace) -> None:
    """Compress a file to an error bound or a size."""
    files.check_outputs([options.output], options.input, force=options.force)
    target = ArrayTarget.of(**{name: getattr(options, name) for name in _TARGETS})
    data, is_coded = files.dataset(options.input, options), options.output.suffix.lower() == ".ttt"
    # In a packed file --nodata is a stored value, and is already masked. It may equal real data.
    is_packed = Packing.of(data.metadata, None).is_packed
    result = compress_input(
        Input.of(data, None if is_packed else options.nodata),
        target,
        "bytes" if is_coded else "auto",
        exact=options.exact and np.hstack(options.exact),
        shows_progress=True,
    )
    # Every format version records the dtype. As metadata, it would force version 3.
    if result.metadata == {"dtype": result.source_dtype}:
        result = replace(result, metadata={})
    save(options.output, result)
    before, after = files.size_of(options.input), options.output.stat().st_size
    if after > before:
        remedy = _remedy(result, target, before, in_bytes=is_coded or target.needs_bytes)
        warn(f"{options.output} is larger than its source. {remedy}.")
    print(in_words(result))
    print(f"wrote {options.output}, {after:,} bytes, from {options.input}, {before:,} bytes")


def _remedy(
    result: CompressedArray, target: ArrayTarget, source_bytes: int, *, in_bytes: bool
) -> str:
    """For a result that is larger than its source. Another target shrinks only the payload."""
    content = result.to_bytes()
    if content.startswith(MAGIC):
        payload = read_header(content).places[Field.PAYLOAD]
        fixed = len(content) - (payload.stop - payload.start)
        if fixed + _LEAST_PAYLOAD > source_bytes:
            return f"Its header, masks and metadata alone take {fixed:,} bytes. Keep the source"
    if not in_bytes:
        return "End its name in .ttt"
    changes = {"max_bytes": "Lower --max-bytes", "ratio": "Raise --ratio"}
    return f"{changes.get(target.name, 'Loosen the bound')}, or keep the source"


def decompress(options: Namespace) -> None:
    """Rebuild the array, with the dtype, gaps and metadata of its source."""
    files.check_outputs(files_for(options.output), options.input, force=options.force)
    stored = load_array(options.input)
    if options.dtype is None and options.output.suffix.lower() == ".npy":
        write(options.output, stored.to_tensor())
    else:
        dtype = None if options.dtype == "original" else options.dtype
        write(options.output, stored, dtype=dtype)
    size = files.size_of(options.output)
    print(f"wrote {options.output}, {size:,} bytes, of shape {stored.shape}")


def complete(options: Namespace) -> None:
    """Fill the gaps of a file."""
    files.check_outputs(files_for(options.output), options.input, force=options.force)
    data = files.dataset(options.input, options, "colours")  # class codes cannot be interpolated
    if data.mask is None:
        raise ValueError(
            f"{options.input} has no gaps. If a value marks them, name it with --nodata."
        )
    check_holds(options.output, data)
    gaps, where, left = ~data.mask, None, ""
    if options.keep_empty:
        axis = _time_axis(data)
        where = np.broadcast_to(data.mask.any(axis, keepdims=True), gaps.shape)
        gaps &= where
        left = f", and {np.count_nonzero(~where):,} left in tubes that are empty along axis {axis}"
        if not gaps.any():
            raise ValueError(
                f"All gaps of {options.input} are in empty tubes. To fill those, leave out "
                "--keep-empty."
            )
    result, packing = complete_array(data, where=where), Packing.of(data.metadata, None)
    estimate = packing.as_saved(np.where(gaps, _backend.to_host(result.tensor), 0))
    filled = np.where(gaps, estimate, np.ma.getdata(data.array))
    if where is not None:
        filled = np.ma.MaskedArray(filled, ~where)
    write(options.output, Dataset(filled, data.metadata))
    error = result.validation_error
    check = "" if error is None else f"; relative error {error:.3g} on entries that were held back"
    print(f"wrote {options.output}, with {np.count_nonzero(gaps):,} entries filled{left}{check}")


def _time_axis(data: Dataset) -> int:
    """The axis that the file names as time, which netCDF puts first; otherwise the last."""
    own = data.metadata.get("netcdf", {})  # a Zarr store's names are here too
    names = [] if "as_map" in own else own.get("dimensions", [])  # a map has time as its bands
    # A reader moves a first axis named "band" to the end, where it is the tube.
    if len(names) == data.array.ndim and names[0] != "band":
        for axis, name in enumerate(names):
            if "time" in str(name).lower():
                return axis
    return data.array.ndim - 1
