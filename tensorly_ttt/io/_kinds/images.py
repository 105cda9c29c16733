"""Photographs and other images: by Pillow, and by other libraries where it would lose bits."""

from __future__ import annotations

import base64
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import import_extra, warn
from . import gdal
from .base import (
    NOTE,
    ORIENTATION_TAG,
    Metadata,
    Raw,
    Request,
    from_note,
    known,
    made_upright,
    note,
)

_LUMA = np.array([0.299, 0.587, 0.114])  # as Pillow weighs the colours (ITU-R BT.601)
_GDAL_DRIVERS = ("PNG", "JPEG", "BMP")  # Pillow has the same names
_PNG_BIT_DEPTH, _PNG_HEADER_END = 24, 33  # offsets in bytes from the start of the file
_PNG_KEYWORD = re.compile(r"[ -~\xa1-\xff]{1,79}")  # all that PNG allows as the name of a text
_GIF_TRAILER = b";"
_XMP = "XML:com.adobe.xmp"


def _grey(image: np.ndarray) -> np.ndarray:
    if image.ndim == 2 or image.shape[2] < 3:
        return image if image.ndim == 2 else image[..., 0]
    return np.asarray(np.rint(image[..., :3] @ _LUMA), image.dtype)


def _deep_pixels(path: Path, image: Any) -> np.ndarray | None:
    """Pillow has no mode for 16-bit colours, and cuts them to 8."""
    if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA"):
        content = path.read_bytes()
        if content[_PNG_BIT_DEPTH] == 16:
            return np.asarray(import_extra("imagecodecs", "io").png_decode(content))
    if image.format == "PPM" and image.mode == "RGB":
        arguments = image.tile[0][3]  # they end in the file's largest value, unless that is 255
        if not isinstance(arguments, str) and arguments[-1] > 255:
            with open(path, "rb") as file, import_extra("av", "io").open(file) as clip:
                return np.asarray(next(clip.decode(video=0)).to_ndarray(format="rgb48le"))
    return None


def _frames(image: Any, *, gray: bool) -> list[np.ndarray]:
    mode = image.mode
    if gray and not mode.startswith(("I", "F")):
        mode = "L"
    elif mode in ("P", "PA", "CMYK", "YCbCr"):  # palette indices are not intensities
        mode = "RGBA" if image.has_transparency_data else "RGB"
    # The further images of a JPEG are previews and depth maps, not frames.
    is_single = image.format == "MPO"
    sequence = [image] if is_single else import_extra("PIL.ImageSequence", "io").Iterator(image)
    frames = [np.array(frame if frame.mode == mode else frame.convert(mode)) for frame in sequence]
    return [frame.astype(np.uint16) for frame in frames] if mode == "I" else frames


def _metadata_of(image: Any, frames: list[np.ndarray], *, gray: bool) -> Metadata:
    info, texts = image.info, dict(getattr(image, "text", {}))
    metadata = from_note(texts.pop(NOTE, None))
    texts.pop(_XMP, None)  # it repeats the orientation, which is applied
    if texts:
        metadata["text"] = {name: str(text) for name, text in texts.items()}
    if frames[0].shape[2:] in ((2,), (4,)):
        metadata["alpha"] = True
    if image.mode in ("L", "I;16") and image.format == "PNG" and "transparency" in info:
        metadata["nodata"] = info["transparency"]  # GDAL reads it as the no-data value too
    if len(frames) > 1 and info.get("duration"):
        metadata["frame_rate"] = 1000 / info["duration"]  # that of a frame, in milliseconds
    if all(info.get("dpi", [0])):
        metadata["dpi"] = [round(float(each), 1) for each in info["dpi"]]
    # The profile of CMYK, or of any colours that are made grey, does not describe the array.
    if info.get("icc_profile") and not gray and image.mode != "CMYK":
        metadata["icc_profile"] = base64.b64encode(info["icc_profile"]).decode()
    return metadata


def read(path: Path, request: Request) -> Raw:
    with import_extra("PIL.Image", "io").open(path) as image:
        deep = _deep_pixels(path, image)
        if deep is None:
            frames = _frames(image, gray=request.gray)
        else:
            frames = [_grey(deep) if request.gray else deep]
        orientation, kind = image.getexif().get(ORIENTATION_TAG, 1), image.format
        metadata = _metadata_of(image, frames, gray=request.gray)
    # A GIF has no count of its frames, so Pillow does not notice a cut between two.
    if kind == "GIF" and not path.read_bytes().rstrip(b"\0\r\n").endswith(_GIF_TRAILER):
        warn(f"{path} is truncated or damaged: {len(frames)} frames were read. Copy it again.")
    raw = Raw(frames[0] if len(frames) == 1 else np.stack(frames, axis=-1))
    if kind in _GDAL_DRIVERS and gdal.sidecars_of(path) and not request.is_bare:
        raw = gdal.described(raw.array, path, kind)
    raw = made_upright(raw, orientation)
    return Raw(raw.array, metadata | raw.metadata, raw.gaps)


def read_jpeg2000(path: Path, request: Request) -> Raw:
    codecs = import_extra("imagecodecs", "io")
    array = np.asarray(codecs.jpeg2k_decode(path.read_bytes(), planar=False))
    raw = Raw(array) if request.is_bare else gdal.described(array, path, "JP2OpenJPEG")
    if request.gray:
        return Raw(_grey(array), {key: raw.metadata.get(key) for key in gdal.GEOREFERENCING})
    raw.metadata["alpha"] = raw.metadata.get("colours", [""])[-1] == "alpha" or None
    return raw


def _checked(stored: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    if stored.ndim != 2 and (stored.ndim != 3 or stored.shape[2] not in channels):
        raise ValueError(f"An array of shape {stored.shape} is no image. Write .tif or .npy.")
    return np.ascontiguousarray(stored[..., 0] if stored.shape[2:] == (1,) else stored)


def _is_png_text(texts: Any) -> bool:
    return isinstance(texts, dict) and all(_PNG_KEYWORD.fullmatch(name) for name in texts)


def write_png(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    pixels, pillow = _checked(stored, (1, 2, 3, 4)), import_extra("PIL.Image", "io")
    metadata.pop("alpha", None)
    profile = base64.b64decode(metadata.pop("icc_profile", ""))
    options = known(dpi=metadata.pop("dpi", None), icc_profile=profile or None)
    options["pnginfo"] = import_extra("PIL.PngImagePlugin", "io").PngInfo()
    if pixels.ndim == 2 and "nodata" in metadata:
        options["transparency"] = metadata.pop("nodata")  # GDAL reads it as the no-data value
    texts = metadata.pop("text") if _is_png_text(metadata.get("text")) else {}
    if metadata:
        texts[NOTE] = note(metadata)
    for name, text in texts.items():
        options["pnginfo"].add_text(name, str(text), zip=False)
    if pixels.dtype != np.uint16 or pixels.ndim == 2:
        pillow.fromarray(pixels).save(path, "png", **options)
        return
    # imagecodecs writes 16-bit colours but no metadata, so Pillow's chunks go after its header.
    content, sample = import_extra("imagecodecs", "io").png_encode(pixels), io.BytesIO()
    pillow.new("RGB", (1, 1)).save(sample, "png", **options)
    # They end at the chunk of pixels, which has four bytes of length before its name.
    chunks = sample.getvalue()[_PNG_HEADER_END : sample.getvalue().rindex(b"IDAT") - 4]
    path.write_bytes(content[:_PNG_HEADER_END] + chunks + content[_PNG_HEADER_END:])


def write_bmp(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    if stored.shape[2:] == (4,):
        warn("Most programs ignore the fourth channel of a BMP, and so does read. Write .png.")
    import_extra("PIL.Image", "io").fromarray(_checked(stored, (1, 3, 4))).save(path, "bmp")
