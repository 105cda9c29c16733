"""The commands' inputs, and the checks on their outputs."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from ..._data.dataset import Dataset, plain
from ..atomic import check_writable
from ..reading import files_of, read
from ..values.packing import Packing

Palette: TypeAlias = Literal["colours", "indices"]


def dataset(path: Path, options: argparse.Namespace, palette: Palette = "indices") -> Dataset:
    """The file as `options` describe it. Its metadata always has a "dtype"."""
    data = read(
        path, options.key, image_size=options.image_size, gray=options.gray, palette=palette
    )
    return with_nodata(data, options.nodata)


def with_nodata(data: Dataset, nodata: float | None) -> Dataset:
    """Mask NaN and `nodata` too. In a packed file, that is a value as stored."""
    array, metadata = data.array, {"dtype": data.array.dtype.name} | data.metadata
    values = np.ma.getdata(array)
    gaps = np.isnan(values)
    if nodata is not None:
        packing = Packing.of(metadata, None)
        declared = Packing(packing.dtype, nodata)
        stored = np.rint(packing.packed(values)) if packing.is_packed else values
        # A float file may use a fill value that overflows, which it then holds as infinity.
        if declared.fill is None and packing.dtype.kind != "f":
            raise ValueError(
                f"--nodata {nodata:g} is no value of the file's dtype, {packing.dtype}."
            )
        gaps |= declared.gaps_in(stored)
        metadata.setdefault("nodata", plain(declared.fill))
    return Dataset(np.ma.masked_where(gaps, array, copy=False) if gaps.any() else array, metadata)


def size_of(path: Path) -> int:
    return sum(each.stat().st_size for each in files_of(path))


def check_outputs(outputs: Sequence[Path], source: Path | None, *, force: bool) -> None:
    """Refuse outputs that cannot or must not be written, before any work is spent on them."""
    sources = files_of(source) if source is not None and source.exists() else []
    for path in outputs:
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}. Name a file in a folder that exists.")
        if path.exists() and any(map(path.samefile, sources)):
            raise ValueError(
                f"{path} is the input, or a part of it. Choose another name, or it would be lost."
            )
    for path in outputs:
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Choose another name, or overwrite it with --force.")
        check_writable(path)
