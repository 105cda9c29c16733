"""NIfTI and Analyze volumes, by NiBabel. Voxels keep their order; the affine orients them."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from ..._checks import import_extra
from ..._data.dataset import plain
from .base import Metadata, Raw, Request, from_note, note, start_of

_COMMENT = 6  # the code of a header extension that holds text
_LONGEST_IN_VERSION_1 = 2**15 - 1  # it keeps the length of an axis in an int16
_MOST_AXES = 7  # the header has room for no more
_HEADER_BYTES = {1: 348, 2: 540}  # by version
_BLOCK_BYTES = 2**24  # unzipped at a time, so that checking a file takes little memory
# The header's fields that do not follow from the array.
_FIELDS = (
    *("pixdim", "xyzt_units", "toffset", "dim_info", "descrip", "aux_file", "cal_min", "cal_max"),
    *("slice_start", "slice_end", "slice_code", "slice_duration"),
    *("intent_code", "intent_name", "intent_p1", "intent_p2", "intent_p3"),
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


def is_binary_header(path: Path) -> bool:
    """Analyze and NIfTI pairs are named as ENVI's are. Their header begins with its size."""
    sizes = (int.from_bytes(start_of(path, 4), order) for order in ("little", "big"))
    return any(size in _HEADER_BYTES.values() for size in sizes)


def _check_gzip(path: Path) -> None:
    """NiBabel stops at the last voxel, before the length and the checksum that end the file."""
    with gzip.open(path) as file:
        while file.read(_BLOCK_BYTES):
            pass


def read(path: Path, request: Request) -> Raw:
    if path.suffix.lower() == ".gz":
        _check_gzip(path)
    image = import_extra("nibabel", "io").load(path, mmap=False)
    array, header = np.asarray(image.dataobj.get_unscaled()), image.header
    metadata: Metadata = {}
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() == _COMMENT:
            metadata |= from_note(extension.get_content())
    metadata["affine"] = image.affine
    metadata["nifti"] = {name: header[name] for name in _FIELDS if name in header}
    if header["sizeof_hdr"] == _HEADER_BYTES[2]:
        metadata["nifti"]["version"] = 2
    if array.dtype.names:
        metadata["nifti"]["colours"] = array.dtype.names
        array = structured_to_unstructured(array)
    if (image.dataobj.slope, image.dataobj.inter) != (1, 0):
        metadata |= {"scale_factor": image.dataobj.slope, "add_offset": image.dataobj.inter}
    return Raw(array, plain(metadata))


def _fits_version_1(shape: tuple[int, ...], packing: list[float]) -> bool:
    """Version 1 keeps the scale in single precision, which could shift the values."""
    is_exact = np.array(packing, np.float32).tolist() == packing
    return is_exact and max(shape) <= _LONGEST_IN_VERSION_1


def _header(kind: Any, shape: tuple[int, ...], fields: Metadata) -> Any:
    header = kind.header_class()
    header.set_data_shape(shape)
    for name in fields.keys() & _FIELDS:
        dtype = header[name].dtype
        header[name] = fields[name].encode() if dtype.kind == "S" else np.array(fields[name], dtype)
    return header


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    nibabel, fields = import_extra("nibabel", "io"), metadata.pop("nifti", {})
    if stored.dtype == np.uint8 and len(fields.get("colours", ())) == stored.shape[-1]:
        stored = unstructured_to_structured(stored, names=fields["colours"])
    if stored.ndim > _MOST_AXES:
        raise ValueError(
            f"NIfTI holds at most {_MOST_AXES} axes, not {stored.ndim}. Write .nc or .h5."
        )
    packing = [float(metadata.pop("scale_factor", 1)), float(metadata.pop("add_offset", 0))]
    is_version_1 = fields.get("version", 1) == 1 and _fits_version_1(stored.shape, packing)
    kind = nibabel.Nifti1Image if is_version_1 else nibabel.Nifti2Image
    header = _header(kind, stored.shape, fields) if fields else None
    affine = np.array(metadata.pop("affine", np.eye(4)), float)
    image = kind(stored, affine, header, dtype=stored.dtype)
    image.header.set_slope_inter(*packing)
    if metadata:
        extension = nibabel.nifti1.Nifti1Extension(_COMMENT, note(metadata).encode())
        image.header.extensions.append(extension)
    image.to_filename(path)
