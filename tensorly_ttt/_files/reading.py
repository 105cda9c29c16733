"""Read a user's file: find its kind, and mask and scale what its reader returns."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from .._common.checks import check_shape, warn
from .._common.errors import BadFileError
from .._common.types import PathLike
from .._data.dataset import Dataset, plain
from . import kinds
from .kinds import envi, folder, gdal, hdf5, netcdf, nifti, numpy_files, suffix_of, tiff, zarr_store
from .kinds.base import Raw, Request, known, start_of
from .saved import is_saved
from .values.packing import Packing

_HDF4_START = b"\x0e\x03\x13\x01"


def read(
    path: PathLike,
    key: str | None = None,
    *,
    image_size: Sequence[int] | None = None,
    gray: bool = False,
    palette: Literal["colours", "indices"] = "colours",
) -> Dataset:
    """Read an array, with its no-data mask and its metadata.

    It reads ENVI, GeoTIFF and TIFF, netCDF, HDF5, Zarr, MATLAB, NumPy, NIfTI, images, video and
    folders of images; see :doc:`/files`. All but NumPy's files and MATLAB's up to version 7 need
    the "io" extra.

    Parameters
    ----------
    path : str or path
    key : str, optional
        The variable, if the file holds several: "group/cube", or for MATLAB "scene.cubes{2}".
        For a folder, a pattern of names such as ``"*_B?.tif"``.
    image_size : (height, width), optional
        The size of the frames of a raw ``.yuv``. For another file, it turns a bands-by-pixels
        matrix, or its transpose, into a cube, with the pixels in MATLAB's column-major order.
    gray : bool
        Read an image or a video as grey levels, without the axis of the colours.
    palette : "colours" or "indices"
        What to return for an image with a palette. The indices of a land-cover map are its class
        codes: `compress` keeps them exactly, and the metadata has their "palette".

    Returns
    -------
    Dataset
        Rasters are height x width x bands, and video is height x width (x colours) x frames.
        The dtype is the file's, unless the file packs floats by a scale and an offset.

    Examples
    --------
    >>> ttt.io.write("cube.mat", np.ones((4, 5, 2)), {"wavelengths": [550, 660]})
    >>> data = ttt.io.read("cube.mat")
    >>> data.array.shape, data.metadata["wavelengths"]
    ((4, 5, 2), [550.0, 660.0])
    """
    if palette not in ("colours", "indices"):
        raise ValueError(f'palette must be "colours" or "indices"; got {palette!r}.')
    return _dataset(path, image_size, Request(key, gray=gray, keeps_indices=palette == "indices"))


def read_array(
    path: PathLike,
    key: str | None = None,
    *,
    image_size: Sequence[int] | None = None,
    gray: bool = False,
) -> np.ndarray:
    """As `read`, but return a plain array.

    A TIFF keeps the order of its axes, so its bands may come first, and video has three colours
    unless `gray` is set. HDF5 is left unscaled. Entries without data keep their fill value, or are
    NaN where the values were scaled; there is a warning if the file has any.
    """
    data = _dataset(path, image_size, Request(key, gray=gray, is_bare=True))
    if np.ma.is_masked(data.array):
        warn(
            f"{os.fsdecode(path)} declares {np.ma.count_masked(data.array):,} entries as no data, "
            "and here they look like values. Use tensorly_ttt.io.read, which masks them."
        )
    return np.asarray(np.ma.getdata(data.array))


def files_of(path: Path) -> list[Path]:
    """Every file that reading `path` may depend on."""
    if path.is_dir():
        if zarr_store.is_store(path) or _is_for_gdal(path):
            return [each for each in path.rglob("*") if each.is_file()]
        return folder.images_in(path, kinds.IMAGES)
    header = None if suffix_of(path) in kinds.READERS else envi.header_beside(path)
    pair = [] if header is None else [header, envi.data_beside(path)]
    pair += nifti.files_beside(path)
    more = gdal.files_of(_gdal_file(path)) if _is_for_gdal(path) else []
    found = [path, *pair, *more, *gdal.sidecars_of(path)]
    names = {name.resolve(): name for name in found if name is not None}.values()
    return [name for name in names if name.is_file()]


def _gdal_file(path: Path) -> Path:
    """GDAL opens an ESRI raster by its data, and not by its header."""
    return envi.data_beside(path) or path


def _is_for_gdal(path: Path) -> bool:
    if path.is_dir():
        return (path / "hdr.adf").is_file()  # an ESRI grid
    if suffix_of(path) in kinds.READERS or is_saved(path):
        return False
    header = envi.header_beside(path)
    is_envi = header is not None and b"ENVI" in start_of(header, 16).replace(b"\0", b"").upper()
    return not is_envi and gdal.driver_of(_gdal_file(path)) is not None


def _read_by_gdal(path: Path, request: Request) -> Raw:
    return gdal.read(_gdal_file(path), request)


def _reader_of(path: Path) -> kinds.Reader:
    """A known suffix decides. Otherwise the content does, or a header beside the file."""
    if _is_for_gdal(path):
        return _read_by_gdal
    if path.is_dir():
        return zarr_store.read if zarr_store.is_store(path) else _read_folder
    if is_saved(path):
        raise BadFileError("it is a saved decomposition. Use decompress, or load in Python.")
    if suffix_of(path) in kinds.READERS:
        return kinds.READERS[suffix_of(path)]
    if hdf5.has_signature(path):
        return hdf5.read
    if (header := envi.header_beside(path)) is not None:
        return nifti.read if nifti.is_binary_header(header) else envi.read
    if start_of(path, 4) in netcdf.CLASSIC_STARTS:
        return netcdf.read
    if start_of(path, 4) in tiff.STARTS:
        return tiff.read
    if start_of(path, 4) == _HDF4_START:
        raise BadFileError("it is HDF4, which is not supported. Convert it with h4toh5 or GDAL.")
    names = ", ".join(sorted([".hdr", *kinds.READERS]))
    raise BadFileError(
        f"its type is unknown, and no ENVI header lies beside it. Known: {names}, and many of "
        "GDAL's rasters. gdal_translate turns its others into .tif."
    )


def _read_folder(path: Path, request: Request) -> Raw:
    return folder.stacked(folder.images_in(path, kinds.IMAGES, request.key), request, _raw)


def _raw(path: Path, request: Request) -> Raw:
    """What the reader of `path` returns, in native byte order. Its errors get the file's name."""
    try:
        reader = _reader_of(path)
        if request.key is not None and reader in (*kinds.WITHOUT_KEY, _read_by_gdal):
            raise BadFileError("it holds a single array. Leave out the key.")
        if request.gray and reader not in (*kinds.WITH_GRAY, _read_folder):
            raise BadFileError("gray applies to images and video, and it is neither. Leave it out.")
        raw = reader(path, request)
    except (ImportError, MemoryError, PermissionError, Warning):
        raise  # these do not mean that the file is damaged
    except BadFileError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    except Exception as error:  # each library has exceptions of its own for a damaged file
        cause = f"it is truncated, damaged or of another kind ({error})."
        raise ValueError(f"Cannot read {path}: {cause}") from error
    if raw.array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {raw.array.dtype}, not numbers. Save a numeric array.")
    array = raw.array.astype(raw.array.dtype.newbyteorder("="), copy=False)
    # The dtype is all that NumPy's files record, and the array already has it.
    is_numpy = reader in (numpy_files.read_npy, numpy_files.read_npz)
    metadata = known(raw.metadata) | ({} if is_numpy else {"dtype": array.dtype.name})
    return Raw(array, metadata, raw.gaps)


def _dataset(name: PathLike, image_size: Sequence[int] | None, request: Request) -> Dataset:
    path = Path(os.fsdecode(name))
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    size = None if image_size is None else check_shape(image_size, 1)
    if size is not None and len(size) != 2:
        raise ValueError(f"An image size is a height and a width; got {size}.")
    raw = _raw(path, request._replace(image_size=size))
    packing = Packing.of(raw.metadata, raw.array.dtype)
    array, gaps = packing.unpacked(raw.array), packing.gaps_in(raw.array) | raw.gaps
    if any(stride < 0 for stride in array.strides):  # PyTorch refuses flipped views
        array = array.copy()
    if gaps.any():
        if packing.is_packed:
            array[gaps] = np.nan
        array = np.ma.MaskedArray(array, gaps)
    if size is not None and suffix_of(path) != ".yuv":
        array = _as_cube(array, size)
        for kind in ("netcdf", "tiff"):  # these describe the axes of the matrix, which are gone
            raw.metadata.pop(kind, None)
    return Dataset(array, plain(raw.metadata))


def _as_cube(matrix: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    if matrix.ndim != 2 or math.prod(size) not in matrix.shape:
        raise ValueError(
            f"An image size of {size} needs a matrix with {math.prod(size)} rows or columns; got "
            f"shape {matrix.shape}. Give the height and the width."
        )
    pixels = matrix.T if matrix.shape[1] == math.prod(size) else matrix
    return pixels.reshape(size[1], size[0], -1).swapaxes(0, 1).copy("C")
