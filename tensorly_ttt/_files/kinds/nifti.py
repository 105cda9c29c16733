"""NIfTI and other medical volumes, by NiBabel. Voxels keep their order; an affine orients them."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from ..._common.checks import import_extra
from ..._common.errors import BadFileError
from ..._data.dataset import plain
from .base import Metadata, Raw, Request, from_note, known, leaving_out, note, start_of

_PAIR = (".hdr", ".img")
_MINC = (".mnc", ".mnc.gz")
_TWO_FILES = (("PAR", "REC"), ("HEAD", "BRIK", "BRIK.gz"))
_COMMENT = 6  # the code of a header extension that holds text
_LONGEST_IN_VERSION_1 = 2**15 - 1  # it keeps the length of an axis in an int16
_MOST_AXES = 7  # a NIfTI header has room for no more
_MOST_MGH_AXES = 4  # an MGH header has three of space, and one of frames
_HEADER_BYTES = {1: 348, 2: 540}  # by version
_BLOCK_BYTES = 2**24  # unzipped at a time, so that checking a file takes little memory
# The header's fields that do not follow from the array.
_FIELDS = (
    *("pixdim", "xyzt_units", "toffset", "dim_info", "descrip", "aux_file", "cal_min", "cal_max"),
    *("slice_start", "slice_end", "slice_code", "slice_duration"),
    *("intent_code", "intent_name", "intent_p1", "intent_p2", "intent_p3"),
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
    *("data_type", "db_name", "extents", "session_error", "regular", "glmax", "glmin"),
)
_LAYOUT = ("sizeof_hdr", "dim", "datatype", "bitpix", "vox_offset", "scl_slope", "scl_inter")
_MGH_FIELDS = ("dof", "tr", "flip_angle", "te", "ti", "fov")
_MGH_FOOTER_BYTES = 20  # FreeSurfer's tags follow, which NiBabel does not read
_BYTES_AS_TEXT = "latin-1"  # it gives every byte back


def is_binary_header(path: Path) -> bool:
    """Analyze and NIfTI pairs are named as ENVI's are. Their header begins with its size."""
    sizes = (int.from_bytes(start_of(path, 4), order) for order in ("little", "big"))
    return any(size in _HEADER_BYTES.values() for size in sizes)


def files_beside(path: Path) -> list[Path]:
    """The names that the header and the data may have, if `path` is one of Philips' or AFNI's."""
    stem, _, suffix = str(path).removesuffix(".gz").rpartition(".")
    family = next((each for each in _TWO_FILES if suffix.upper() in each), ())
    return [Path(f"{stem}.{each.lower() if suffix.islower() else each}") for each in family]


def is_pair(path: Path, metadata: Metadata) -> bool:
    """Whether `path` is to be written as NIfTI, although its name could be ENVI's."""
    return path.suffix.lower() in _PAIR and bool(metadata.get("nifti", {}).get("is_pair"))


def _length(path: Path) -> int:
    """NiBabel stops at the last voxel, before the length and the checksum that end a gzip file."""
    if start_of(path, 2) != b"\x1f\x8b":
        return path.stat().st_size
    with gzip.open(path) as file:
        return sum(map(len, iter(lambda: file.read(_BLOCK_BYTES), b"")))


def _nifti_metadata(image: Any) -> Metadata:
    metadata: Metadata = {}
    header, extensions = image.header, []
    for extension in getattr(header, "extensions", ()):
        code, content = extension.get_code(), extension.content
        noted = from_note(content) if code == _COMMENT else {}
        # A note has none of the spaces with which other programs write JSON.
        if noted and note(noted).encode() == content:
            metadata |= noted
        else:
            extensions.append([code, content.decode(_BYTES_AS_TEXT)])
    metadata["nifti"] = known(
        {name: header[name] for name in _FIELDS if name in header},
        version=2 if header["sizeof_hdr"] == _HEADER_BYTES[2] else None,
        is_pair="header" in image.file_map or None,
        extensions=extensions or None,
    )
    if "magic" in header:
        return metadata
    # Analyze comes back as NIfTI, its successor. The affine has taken in the origin.
    rest = [name for name in header if name not in (*_FIELDS, *_LAYOUT, "origin")]
    return leaving_out([f"Analyze's {n}" for n in rest if any(header[n].tobytes())], metadata)


def _metadata(image: Any, length: int) -> Metadata:
    nibabel, header = import_extra("nibabel", "io"), image.header
    if isinstance(image, nibabel.AnalyzeImage):  # NIfTI's classes derive from it
        return _nifti_metadata(image)
    if not isinstance(image, nibabel.MGHImage):
        return leaving_out([f"the {type(header).__name__} (all but the affine)"])
    has_tags = length > header.get_footer_offset() + _MGH_FOOTER_BYTES
    fields = {"mgh": {name: header[name] for name in _MGH_FIELDS}}
    return leaving_out(["FreeSurfer's tags"] if has_tags else [], fields)


def read(path: Path, request: Request) -> Raw:
    nibabel = import_extra("nibabel", "io")
    # NiBabel raises these for a variant that it does not support, and for some damage as well.
    refusals = (
        nibabel.spatialimages.HeaderDataError,
        nibabel.spatialimages.ImageDataError,
        nibabel.parrec.PARRECError,
    )
    is_minc = path.name.lower().endswith(_MINC)  # its irregular spacing gets a plain ValueError
    try:
        return _read(path)
    except FileNotFoundError as error:
        raise BadFileError(f"it needs {error.filename}, which is missing. Copy it too.") from None
    except Exception as error:
        if not (isinstance(error, refusals) or (is_minc and isinstance(error, ValueError))):
            raise
        raise BadFileError(
            f"it is not supported, or else damaged ({error}). "
            "Convert it to NIfTI, or copy it again."
        ) from None


def _read(path: Path) -> Raw:
    nibabel, length = import_extra("nibabel", "io"), _length(path)
    # CIFTI is NIfTI 2 with an extension, and is kept whole if it is read as that.
    is_version_2 = nibabel.Nifti2Image.path_maybe_image(path)[0]
    image = (nibabel.Nifti2Image if is_version_2 else nibabel).load(path)
    metadata, voxels = _metadata(image, length) | {"affine": image.affine}, image.dataobj
    # Other formats may scale each slice in its own way, so they are read as scaled.
    is_packed = isinstance(image, nibabel.AnalyzeImage) and (voxels.slope, voxels.inter) != (1, 0)
    array = np.array(voxels.get_unscaled() if is_packed else voxels[...])
    if array.dtype.names:
        metadata["nifti"]["colours"] = array.dtype.names
        array = structured_to_unstructured(array)
    if is_packed:
        metadata |= {"scale_factor": voxels.slope, "add_offset": voxels.inter}
    return Raw(array, plain(metadata))


def _fits_version_1(shape: tuple[int, ...], packing: list[float]) -> bool:
    """Version 1 keeps the scale in single precision, which could shift the values."""
    is_exact = np.array(packing, np.float32).tolist() == packing
    return is_exact and max(shape) <= _LONGEST_IN_VERSION_1


def _header(kind: Any, shape: tuple[int, ...], fields: Metadata) -> Any:
    header = kind.header_class()
    header.set_data_shape(shape)
    for name in set(_FIELDS).intersection(fields, header):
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
    form = "Pair" if path.suffix.lower() in _PAIR else "Image"
    kind = getattr(nibabel, f"Nifti{1 if is_version_1 else 2}{form}")
    header = _header(kind, stored.shape, fields) if fields else None
    affine = np.array(metadata.pop("affine", np.eye(4)), float)
    image = kind(stored, affine, header, dtype=stored.dtype)
    image.header.set_slope_inter(*packing)
    noted = [(_COMMENT, note(metadata))] if metadata else []
    for code, text in (*fields.get("extensions", ()), *noted):
        extension = nibabel.nifti1.Nifti1Extension(code, text.encode(_BYTES_AS_TEXT))
        image.header.extensions.append(extension)
    image.to_filename(path)


def write_mgh(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    if stored.ndim > _MOST_MGH_AXES:
        raise ValueError(f"MGH holds at most 4 axes, not {stored.ndim}. Write .nii.")
    affine = np.array(metadata.get("affine", np.eye(4)), float)
    image = import_extra("nibabel", "io").MGHImage(stored, affine)
    for name, value in metadata.get("mgh", {}).items():
        image.header[name] = value
    image.to_filename(path)
