"""Photographs and other images: by Pillow, and by other libraries where it would lose bits."""

from __future__ import annotations

import base64
import io
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra, warn
from . import gdal, palettes
from .base import (
    NOTE,
    ORIENTATION_TAG,
    Metadata,
    Raw,
    Request,
    from_note,
    known,
    leaving_out,
    made_upright,
    note,
    start_of,
)

_LUMA = np.array([0.299, 0.587, 0.114])  # as Pillow weighs the colours (ITU-R BT.601)
_GDAL_DRIVERS = ("PNG", "JPEG", "BMP", "GIF")  # Pillow has the same names
# These are offsets in bytes from the start of a PNG file.
_PNG_IHDR = 12  # the name of the header chunk, from which its checksum is taken
_PNG_WIDTH = 16  # the header's first field
_PNG_BIT_DEPTH = 24  # one byte, for the bits of a sample
_PNG_HEADER_END = 33  # just after the header's checksum
_FEW_BITS = {3: 2, 15: 4}  # the depths of grey that Pillow would stretch to 8 bits, by their white
_PNG_KEYWORD = re.compile(r"[ -~\xa1-\xff]{1,79}")  # all that PNG allows as the name of a text
_GIF_TRAILER = b";"
_XMP = "XML:com.adobe.xmp"
_XMP_ORIENTATION = re.compile(r'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>')
_PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")  # they say what colours the values mean
_NETPBM_COMMENT = re.compile(rb"#([^\r\n]*)")


def _grey(image: np.ndarray) -> np.ndarray:
    if image.ndim == 2 or image.shape[2] < 3:
        return image if image.ndim == 2 else image[..., 0]
    return np.asarray(np.rint(image[..., :3] @ _LUMA), image.dtype)


def _netpbm(path: Path, image: Any) -> Raw:
    """Pillow would stretch the counts from the file's maximum to that of their dtype."""
    unread: list[str] = []
    content, start = path.read_bytes(), image.tile[0][2]
    largest = int(_NETPBM_COMMENT.sub(b"", content[:start]).split()[-1])
    shape = (image.height, image.width, *[3] * (image.mode == "RGB"))
    dtype, size = np.dtype(">u2" if largest > 255 else "u1"), int(np.prod(shape))
    if content[:2] in (b"P2", b"P3"):
        counts = np.array(_NETPBM_COMMENT.sub(b"", content[start:]).split()).astype(dtype)
    else:
        counts = np.frombuffer(content, dtype, size, start).copy()
        if content[start + counts.nbytes :].strip():
            unread = ["what follows the first image"]
    comment = b"\n".join(_NETPBM_COMMENT.findall(content[:start])).decode(errors="replace")
    metadata = known(max_value=largest, text={"Comment": comment} if comment else None)
    return Raw(counts.reshape(shape), leaving_out(unread, metadata))


def _white_of_few_bits(path: Path, image: Any) -> int | None:
    if image.format != "PNG" or image.mode != "L":
        return None
    white = 2 ** start_of(path, _PNG_HEADER_END)[_PNG_BIT_DEPTH] - 1
    return white if white in _FEW_BITS else None


def _exact_pixels(path: Path, image: Any, *, wants_indices: bool) -> Raw | None:
    """The values as stored, where `_frames` would change them."""
    if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA"):
        content = path.read_bytes()
        if content[_PNG_BIT_DEPTH] == 16:  # Pillow has no mode for 16-bit colours
            return Raw(np.asarray(import_extra("imagecodecs", "io").png_decode(content)))
    if (white := _white_of_few_bits(path, image)) and not getattr(image, "is_animated", False):
        return Raw(np.array(image) // (255 // white), {"max_value": white})
    if image.format == "PPM" and image.mode in ("L", "I", "RGB"):
        return _netpbm(path, image)
    # Each frame of an animation may have a palette of its own.
    if wants_indices and not getattr(image, "is_animated", False):
        indices, mode = np.array(image), "RGBA" if image.has_transparency_data else "RGB"
        image.apply_transparency()
        colours = np.reshape(image.getpalette(mode), (-1, len(mode)))
        return Raw(indices, {"palette": colours.tolist()})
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


def _exif_of(image: Any) -> Metadata:
    """The bytes as they are, unless they hold an orientation, which is applied."""
    exif, content = image.getexif(), image.info.get("exif")
    if exif.pop(ORIENTATION_TAG, 1) != 1 or not content:
        try:
            content = exif.tobytes() if exif else None
        except Exception:  # Pillow reads more of the cameras' odd fields than it can write
            return leaving_out(["EXIF"])
    return {"exif": base64.b64encode(content).decode()} if content else {}


def _metadata_of(image: Any, frames: list[np.ndarray], *, gray: bool) -> Metadata:
    info, texts = image.info, dict(getattr(image, "text", {}))
    metadata = from_note(texts.pop(NOTE, None))
    for name, key in {_XMP: "xmp", "Comment": "comment"}.items():
        if isinstance(info.get(key), bytes):
            texts[name] = info[key].decode(errors="replace")
    # The orientation is applied, so it must not be written again.
    if _XMP in texts:
        texts[_XMP] = _XMP_ORIENTATION.sub("", texts[_XMP])
    texts.pop("Raw profile type exif", None)  # ImageMagick's place for what `_exif_of` keeps
    metadata |= _exif_of(image)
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


def _colour_chunks(path: Path) -> dict[str, str]:
    chunks = {}
    with open(path, "rb") as file:
        file.seek(_PNG_HEADER_END)
        while (head := file.read(8))[4:] not in (b"IDAT", b""):
            length = int.from_bytes(head[:4], "big")
            chunks[head[4:]] = file.read(length + 4)[:length]  # a checksum follows
    return {name.decode(): chunks[name].hex() for name in _PNG_COLOUR_CHUNKS if name in chunks}


def _unread(image: Any) -> list[str]:
    durations = set()
    for frame in range(getattr(image, "n_frames", 1)) if image.info.get("duration") else ():
        image.seek(frame)
        durations.add(image.info.get("duration"))
    found = {
        "the inks, which are read as RGB": image.mode == "CMYK",
        "the images after the first": image.format == "MPO",
        "IPTC and Photoshop's fields": "photoshop" in image.info,
        "the transparent colour": image.mode == "RGB" and "transparency" in image.info,
        "the duration of each frame": len(durations) > 1,
    }
    return [name for name, is_found in found.items() if is_found]


def read(path: Path, request: Request) -> Raw:
    with import_extra("PIL.Image", "io").open(path) as image:
        wants_indices = image.mode == "P" and request.keeps_indices and not request.gray
        exact = _exact_pixels(path, image, wants_indices=wants_indices)
        if exact is None:
            frames = _frames(image, gray=request.gray)
        else:
            frames = [_grey(exact.array) if request.gray else exact.array]
        orientation, kind = image.getexif().get(ORIENTATION_TAG, 1), image.format
        metadata = _metadata_of(image, frames, gray=request.gray)
        unread = _unread(image) + ["the indices behind the colours"] * (wants_indices and not exact)
        if exact is None and _white_of_few_bits(path, image):
            unread.append("the bit depth, which is read as 8")
    if kind == "PNG" and not request.gray:
        metadata |= known(png_chunks=_colour_chunks(path) or None)
    # A GIF has no count of its frames, so Pillow does not notice a cut between two.
    if kind == "GIF" and not path.read_bytes().rstrip(b"\0\r\n").endswith(_GIF_TRAILER):
        warn(f"{path} is truncated or damaged: {len(frames)} frames were read. Copy it again.")
    raw = Raw(frames[0] if len(frames) == 1 else np.stack(frames, axis=-1))
    if kind in _GDAL_DRIVERS and gdal.sidecars_of(path) and not request.is_bare:
        raw = gdal.described(raw.array, path, kind)
    raw = made_upright(raw, orientation)
    metadata |= raw.metadata | (exact.metadata if exact else {})
    return Raw(raw.array, leaving_out(unread, metadata), raw.gaps)


def read_jpeg2000(path: Path, request: Request) -> Raw:
    codecs = import_extra("imagecodecs", "io")
    array = np.asarray(codecs.jpeg2k_decode(path.read_bytes(), planar=False))
    raw = Raw(array) if request.is_bare else gdal.described(array, path, "JP2OpenJPEG")
    if request.gray:
        return Raw(_grey(array), {key: raw.metadata.get(key) for key in gdal.GEOREFERENCING})
    return raw


def _checked(stored: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    if stored.ndim != 2 and (stored.ndim != 3 or stored.shape[2] not in channels):
        raise ValueError(f"An array of shape {stored.shape} is no image. Write .tif or .npy.")
    return np.ascontiguousarray(stored[..., 0] if stored.shape[2:] == (1,) else stored)


def _is_png_text(texts: Any) -> bool:
    return isinstance(texts, dict) and all(_PNG_KEYWORD.fullmatch(name) for name in texts)


def _image(pixels: np.ndarray, metadata: Metadata) -> Any:
    image = import_extra("PIL.Image", "io").fromarray(pixels)
    if (palette := palettes.take_palette(metadata, pixels)) is not None:
        image.putpalette(palette.tobytes(), "RGBA"[: palette.shape[1]])
    return image


def _warn_of_unwritten(path: Path, names: Iterable[str]) -> None:
    # `io.write` has warned of the gaps.
    if listing := ", ".join(name for name in names if name != "nodata"):
        warn(f"{path.name} has no place where other programs find {listing}. Write .tif.")


def _png_of_few_bits(pixels: np.ndarray, depth: int, options: Metadata) -> bytes:
    """Pillow writes the packed bytes as 8-bit grey, which differs only in the header."""
    bits = np.unpackbits(pixels[..., None], axis=-1)[..., -depth:]
    packed, file = np.packbits(bits.reshape(len(pixels), -1), axis=-1), io.BytesIO()
    import_extra("PIL.Image", "io").fromarray(packed).save(file, "png", **options)
    content, checksum = bytearray(file.getvalue()), _PNG_HEADER_END - 4
    content[_PNG_WIDTH : _PNG_WIDTH + 4] = pixels.shape[1].to_bytes(4, "big")
    content[_PNG_BIT_DEPTH] = depth
    content[checksum:_PNG_HEADER_END] = zlib.crc32(content[_PNG_IHDR:checksum]).to_bytes(4, "big")
    return bytes(content)


def write_png(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    pixels, pillow = _checked(stored, (1, 2, 3, 4)), import_extra("PIL.Image", "io")
    metadata.pop("alpha", None)
    profile = base64.b64decode(metadata.pop("icc_profile", ""))
    options = known(dpi=metadata.pop("dpi", None), icc_profile=profile or None)
    options["pnginfo"] = import_extra("PIL.PngImagePlugin", "io").PngInfo()
    options |= known(exif=base64.b64decode(metadata.pop("exif", "")) or None)
    for name, content in metadata.pop("png_chunks", {}).items():
        options["pnginfo"].add(name.encode(), bytes.fromhex(content))
    image = _image(pixels, metadata) if pixels.dtype != np.uint16 or pixels.ndim == 2 else None
    white = metadata.get("max_value")
    has_few_bits = image is not None and image.mode == "L" and white in list(_FEW_BITS)
    has_few_bits = has_few_bits and pixels.max() <= white
    depth = _FEW_BITS[metadata.pop("max_value")] if has_few_bits else None
    if pixels.ndim == 2 and "nodata" in metadata:
        options["transparency"] = metadata["nodata"]  # GDAL reads it as the no-data value
    _warn_of_unwritten(path, [key for key in gdal.GEOREFERENCING if key in metadata])
    texts = metadata.pop("text") if _is_png_text(metadata.get("text")) else {}
    if metadata:
        texts[NOTE] = note(metadata)
    for name, text in texts.items():
        options["pnginfo"].add_text(name, str(text), zip=False)
    if depth is not None:
        path.write_bytes(_png_of_few_bits(pixels, depth, options))
        return
    if image is not None:
        image.save(path, "png", **options)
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
    image = _image(_checked(stored, (1, 3, 4)), metadata)
    image.save(path, "bmp", **known(dpi=metadata.pop("dpi", None)))
    _warn_of_unwritten(path, [*metadata, *["transparency"] * image.has_transparency_data])


def write_gif(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    """Only indices and grey levels, since colours would have to be rounded to a palette."""
    image = _image(_checked(stored, (1,)), metadata)
    clear = [n for n, alpha in enumerate((image.getpalette("RGBA") or [])[3::4]) if alpha == 0]
    options = known(transparency=clear[0] if clear else None, comment=_take_comment(metadata))
    image.save(path, "gif", optimize=False, **options)  # to optimize is to renumber the indices
    _warn_of_unwritten(path, metadata)


def _take_comment(metadata: Metadata) -> str:
    is_alone = isinstance(metadata.get("text"), dict) and list(metadata["text"]) == ["Comment"]
    return str(metadata.pop("text")["Comment"]) if is_alone else ""


def write_netpbm(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    """Pillow cannot declare a maximum, nor write 16-bit colours."""
    pixels = _checked(stored, (1, 3))
    largest = max(metadata.pop("max_value", np.iinfo(pixels.dtype).max), pixels.max())
    comments = [f"#{line}" for line in _take_comment(metadata).splitlines()]
    size = f"{pixels.shape[1]} {pixels.shape[0]}"
    header = "\n".join(["P5" if pixels.ndim == 2 else "P6", *comments, size, f"{largest}\n"])
    path.write_bytes(header.encode() + pixels.astype(">u2" if largest > 255 else "u1").tobytes())
    _warn_of_unwritten(path, metadata)
