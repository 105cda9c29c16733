"""Read a user's array with the library that knows its format."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._checks import check_shape, import_extra
from ._envi import header_beside, read_envi

_IMAGES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".webp"}
_VIDEOS = {".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".webm", ".y4m"}
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}


def read_array(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    image_size: Sequence[int] | None = None,
    gray: bool = False,
) -> np.ndarray:
    """Read an array from a file, with the dtype that it has there.

    ========================== ==================================================================
    ``.npy``, ``.npz``         as saved
    ``.mat`` (v5 and v7.3)     in MATLAB's axis order
    ``.h5``, ``.hdf5``, TIFF   as saved
    ENVI (header or data file) lines x samples x bands
    images                     height x width (x channels)
    video, animated images     height x width x 3 x frames
    ========================== ==================================================================

    All but NumPy's files and MATLAB v5 need the "io" extra.

    Parameters
    ----------
    path : str or path
    key : str, optional
        The variable to read, if the file holds several.
    image_size : (height, width), optional
        Turn a bands-by-pixels matrix, or its transpose, into height x width x bands. The pixels
        are taken in column-major order, as MATLAB stores them.
    gray : bool
        Read an image or a video as grey levels, without the axis of the colours.

    Returns
    -------
    numpy.ndarray
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    suffix = path.suffix.lower()
    if key is not None and suffix not in _CONTAINERS:
        raise ValueError(f"{path} holds a single array. Leave out the key.")
    if gray and suffix not in _IMAGES | _VIDEOS:
        raise ValueError(f"gray applies to images and video, and {path} is neither. Leave it out.")
    try:
        array = _read(path, suffix, key, gray)
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise ValueError(f"Cannot read {path}: {error}") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype}, not numbers. Save a numeric array.")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return array if image_size is None else _as_cube(array, image_size)


def _read(path: Path, suffix: str, key: str | None, gray: bool) -> np.ndarray:
    if suffix in _CONTAINERS:
        return _CONTAINERS[suffix](path, key)
    if suffix == ".npy":
        return np.asarray(np.load(path, allow_pickle=False))
    if suffix in (".tif", ".tiff"):
        return np.asarray(import_extra("tifffile", "io").imread(path))
    if suffix in _IMAGES:
        return _read_image(path, gray)
    if suffix in _VIDEOS:
        return _read_video(path, gray)
    header = header_beside(path)
    if header is None:
        known = ", ".join(sorted({".npy", ".hdr", ".tif", *_CONTAINERS, *_IMAGES, *_VIDEOS}))
        raise ValueError(f"its type is unknown, and no ENVI header lies beside it. Known: {known}.")
    return read_envi(header, None if header == path else path)


def _chosen(shapes: dict[str, tuple[int, ...]], key: str | None) -> str:
    """Scalars do not count as candidates: they are the sizes and labels beside the data."""
    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if key is None and len(arrays) == 1:
        return arrays[0]
    if key in shapes:
        return key
    if not shapes:
        raise ValueError("it holds no numeric array.")
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    problem = "it holds several variables" if key is None else f"it has no array {key!r}"
    raise ValueError(f"{problem}. Choose one with --key (key= in Python): {listing}.")


def _read_npz(path: Path, key: str | None) -> np.ndarray:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if {"header", "ranks", "values"} <= set(archive):
            raise ValueError("it is a saved decomposition. Use decompress, or load in Python.")
        if key in archive:
            return np.asarray(archive[key])
        arrays = dict(archive)
    return np.asarray(arrays[_chosen({name: a.shape for name, a in arrays.items()}, key)])


def _read_mat(path: Path, key: str | None) -> np.ndarray:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        return _read_hdf5(path, key, is_matlab=True)
    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    name = _chosen(
        {n: shape for n, (shape, kind) in variables.items() if kind in _MATLAB_NUMBERS}, key
    )
    array = scipy.io.loadmat(path, variable_names=[name])[name]
    # MATLAB may store a double array of whole numbers as integers.
    kind = {"logical": "bool"}.get(variables[name][1], variables[name][1])
    return np.asarray(array if array.dtype.kind == "c" else array.astype(kind, copy=False))


def _read_hdf5(path: Path, key: str | None, is_matlab: bool = False) -> np.ndarray:
    h5py = import_extra("h5py", "io")
    step = -1 if is_matlab else 1  # MATLAB writes its axes in reverse
    shapes = {}

    def note(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"double")
        is_numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
        if isinstance(item, h5py.Dataset) and is_numeric and not name.startswith("#"):
            shapes[name] = (item.shape or ())[::step]

    with h5py.File(path, "r") as file:
        file.visititems(note)
        dataset = file[_chosen(shapes, key and key.lstrip("/"))]
        array, is_logical = np.asarray(dataset), dataset.attrs.get("MATLAB_class") == b"logical"
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return (array.astype(bool) if is_logical else array).transpose(range(array.ndim)[::step])


_CONTAINERS: dict[str, Callable[[Path, str | None], np.ndarray]] = {
    ".h5": _read_hdf5,
    ".hdf5": _read_hdf5,
    ".mat": _read_mat,
    ".npz": _read_npz,
}


def _read_image(path: Path, gray: bool) -> np.ndarray:
    with import_extra("PIL.Image", "io").open(path) as image:
        mode = image.mode
        if gray and not mode.startswith(("I", "F")):
            mode = "L"
        elif mode in ("P", "PA", "CMYK", "YCbCr"):  # palette indices are not intensities
            mode = "RGBA" if image.has_transparency_data else "RGB"
        sequence = import_extra("PIL.ImageSequence", "io").Iterator(image)
        frames = [
            np.array(frame if frame.mode == mode else frame.convert(mode)) for frame in sequence
        ]
    return frames[0] if len(frames) == 1 else np.stack(frames, axis=-1)


def _read_video(path: Path, gray: bool) -> np.ndarray:
    with open(path, "rb") as file, import_extra("av", "io").open(file) as clip:
        frames = [f.to_ndarray(format="gray" if gray else "rgb24") for f in clip.decode(video=0)]
    return np.stack(frames, axis=-1)


def _as_cube(matrix: np.ndarray, image_size: Sequence[int]) -> np.ndarray:
    size = check_shape(image_size)
    if len(size) != 2 or matrix.ndim != 2 or math.prod(size) not in matrix.shape:
        raise ValueError(
            f"An image size of {size} needs a matrix with {math.prod(size)} rows or columns; got "
            f"shape {matrix.shape}. Give the height and the width."
        )
    pixels = matrix.T if matrix.shape[1] == math.prod(size) else matrix
    return np.ascontiguousarray(pixels.reshape(*size, -1, order="F"))
