"""NIfTI and Analyze volumes, by NiBabel. Voxels keep their order; the affine orients them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from ..._checks import import_extra
from ..._dataset import plain
from .base import Metadata, Raw, Request, from_note, note

_COMMENT = 6  # the code of a header extension that holds text
_LONGEST_IN_VERSION_1 = 2**15 - 1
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
    with open(path, "rb") as file:
        start = file.read(4)
    return any(int.from_bytes(start, order) in (348, 540) for order in ("little", "big"))


def read(path: Path, request: Request) -> Raw:
    image = import_extra("nibabel", "io").load(path, mmap=False)
    array, header = np.asarray(image.dataobj.get_unscaled()), image.header
    if array.dtype.names:  # colours
        array = structured_to_unstructured(array)
    metadata: Metadata = {}
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() == _COMMENT:
            metadata |= from_note(extension.get_content())
    metadata["affine"] = image.affine
    metadata["nifti"] = {name: header[name] for name in _FIELDS if name in header}
    if (image.dataobj.slope, image.dataobj.inter) != (1, 0):
        metadata |= {"scale_factor": image.dataobj.slope, "add_offset": image.dataobj.inter}
    return Raw(array, plain(metadata))


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    nibabel = import_extra("nibabel", "io")
    if stored.ndim > 7:
        raise ValueError(f"NIfTI holds at most 7 axes, not {stored.ndim}. Write .nc or .h5.")
    packing = [float(metadata.pop(*each)) for each in (("scale_factor", 1), ("add_offset", 0))]
    # Version 1 keeps the scale in single precision, which would shift the values.
    fits = (
        max(stored.shape) <= _LONGEST_IN_VERSION_1
        and np.array(packing, np.float32).tolist() == packing
    )
    kind = nibabel.Nifti1Image if fits else nibabel.Nifti2Image
    header, fields = kind.header_class(), metadata.pop("nifti", {})
    header.set_data_shape(stored.shape)
    for name, value in fields.items():
        is_text = header[name].dtype.kind == "S"
        header[name] = value.encode() if is_text else np.array(value, header[name].dtype)
    affine = np.array(metadata.pop("affine", np.eye(4)), float)
    image = kind(stored, affine, header if fields else None, dtype=stored.dtype)
    image.header.set_slope_inter(*packing)
    if metadata:
        extension = nibabel.nifti1.Nifti1Extension(_COMMENT, note(metadata).encode())
        image.header.extensions.append(extension)
    image.to_filename(path)
