"""One module for each kind of file, each on top of the library that its field uses.

A reader is ``read(path, request) -> Raw``, and a writer is ``write(path, stored, metadata)``. Both
deal in the values *as stored*: ``_reading`` and ``_writing`` mask, scale and cast for all of them.
A reader raises `BadFileError` for a cause that it can name. A writer takes the keys that its format
has a place for out of `metadata`, and saves the `note` of those that are left, so that nothing is
lost between formats. The tables below say which of them serves which suffix.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from . import envi, hdf5, images, matlab, netcdf, nifti, numpy_files, placing, tiff, video
from .base import Metadata, Raw, Request
from .envi_header import is_library

Reader: TypeAlias = Callable[[Path, Request], Raw]

# ENVI and Zarr have no suffix of their own, so `_reading` knows them by the files beside or within.
_READ: dict[Reader, str] = {
    numpy_files.read_npy: ".npy",
    numpy_files.read_npz: ".npz",
    matlab.read: ".mat",
    hdf5.read: ".h5 .hdf5 .he5",
    netcdf.read: ".nc .nc4 .cdf",
    nifti.read: ".nii .nii.gz .mgh .mgz .mnc .mnc.gz .par .head .brik .brik.gz",
    tiff.read: ".tif .tiff .btf",
    images.read: ".bmp .gif .jpeg .jpg .mpo .pbm .pgm .png .pnm .ppm .webp",
    images.read_jpeg2000: ".j2k .jp2 .jpx",
    video.read: ".avi .m4v .mkv .mov .mp4 .mpeg .mpg .webm .y4m",
    video.read_yuv: ".yuv",
}
READERS = {suffix: reader for reader, names in _READ.items() for suffix in names.split()}
# The suffixes of the images that a folder is searched for.
IMAGES = [s for s, r in READERS.items() if r in (tiff.read, images.read, images.read_jpeg2000)]
WITH_GRAY = (images.read, images.read_jpeg2000, video.read, video.read_yuv)
WITHOUT_KEY = (numpy_files.read_npy, nifti.read, envi.read, *WITH_GRAY)

_INTEGERS = "uint8 int8 uint16 int16 uint32 int32 uint64 int64"
_NUMBERS = f"{_INTEGERS} float32 float64 complex64 complex128"


class Writer(NamedTuple):
    write: Callable[..., None]
    dtypes: str = f"bool float16 {_NUMBERS}"  # those that the format holds, from narrow to wide
    packs: bool = False  # whether its readers apply a scale and an offset
    has_bands_last: bool = False
    has_metadata: bool = True


ENVI = Writer(envi.write, _NUMBERS.replace(" int8", ""), has_bands_last=True)
NIFTI = Writer(nifti.write, _NUMBERS, packs=True)
_WRITTEN = {
    Writer(numpy_files.write, has_metadata=False): ".npy",
    ENVI: ".hdr .img .dat .raw .bsq .bil .bip .sli",
    Writer(tiff.write, has_bands_last=True): ".tif .tiff",
    Writer(netcdf.write, f"{_INTEGERS} float32 float64", packs=True): ".nc .nc4",
    Writer(hdf5.write, packs=True): ".h5 .hdf5 .he5",
    Writer(matlab.write, f"bool {_NUMBERS}"): ".mat",
    NIFTI: ".nii .nii.gz",
    Writer(nifti.write_mgh, "uint8 int16 int32 float32", has_metadata=False): ".mgh .mgz",
    Writer(images.write_png, "bool uint8 uint16"): ".png",
    Writer(images.write_bmp, "uint8", has_metadata=False): ".bmp",
    Writer(images.write_gif, "uint8", has_metadata=False): ".gif",
    Writer(images.write_netpbm, "uint8 uint16", has_metadata=False): ".pgm .ppm .pnm",
    Writer(video.write, "uint8 uint16"): ".mkv .avi",
}
WRITERS = {suffix: writer for writer, names in _WRITTEN.items() for suffix in names.split()}


def with_bands_last(array: np.ndarray, metadata: Metadata) -> tuple[np.ndarray, Metadata]:
    """For a writer of rasters, if the source had its axes in another order."""
    if is_library(metadata) and array.shape[2:] == (1,):
        return array.swapaxes(1, 2), metadata
    return placing.as_map(array, metadata)


def suffix_of(path: Path) -> str:
    both = "".join(path.suffixes[-2:]).lower()
    return both if both in READERS else path.suffix.lower()
