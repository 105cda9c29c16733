"""Save and load decompositions. A file is known by its content, never by its name."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias, cast

from .. import _backend
from .._common import checks
from .._common.errors import ForeignFileError, HoldsSurrogateError
from .._common.types import PathLike
from .._surrogates.estimator import TubalSurrogate
from .._tensors import TTTensor, TubalCores, TubalTRTensor
from .atomic import replacing
from .codec import archive
from .codec.archive import read_archive, write_archive
from .codec.stream import MAGIC, read_stream
from .codec.surrogate_archive import read_surrogate, write_surrogate
from .compression.compressed import CompressedArray, compressed_of
from .kinds.base import start_of

Saved: TypeAlias = TTTensor | TubalTRTensor | CompressedArray


def save(path: PathLike, obj: Saved | TubalSurrogate) -> None:
    """Write a `TTTensor`, `TubalTRTensor`, `CompressedArray` or `TubalSurrogate` to exactly `path`.

    It is written atomically, and replaces any file of that name. A result in bytes, or one with
    a mask or metadata, is a stream of :doc:`version 3 </stream>`, usually named ``.ttt``.
    A surrogate is an ``.npz`` of version 4, with its runs. Anything else is one of version 1, which
    takes ``n_params`` floats and a kilobyte. No file holds code.
    """
    if not isinstance(obj, (CompressedArray, TubalCores, TubalSurrogate)):
        checks.check_not_tensorly(obj)
        raise TypeError(
            f"save(path, obj) takes a TTTensor, TubalTRTensor or CompressedArray, or a "
            "TubalSurrogate; "
            f"got {type(obj).__name__}."
        )
    name = os.fsdecode(path)
    check: Callable[[bytes], object]
    if isinstance(obj, TubalSurrogate):
        content, check = write_surrogate(obj), read_surrogate
    else:
        content = obj.to_bytes() if isinstance(obj, CompressedArray) else write_archive(obj)
        check = read_stream if content.startswith(MAGIC) else read_archive
    try:  # read it back first, so that a good file is never replaced by one that does not load
        with _backend.using("numpy"):
            check(content)
    except ValueError as error:
        raise ValueError(f"{name} was not saved, as it would not load: {error}") from None
    with replacing(path) as draft:
        draft.write_bytes(content)


def is_saved(path: Path) -> bool:
    """Whether `path` is meant as a file of ours, and not as an array."""
    if not path.is_file():
        return False
    start = start_of(path, len(MAGIC))
    if start == archive.MAGIC and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as members:
            names = {name.removesuffix(".npy") for name in members.namelist()}
        return {"header", "ranks", "values"} <= names or {"header", "layout", "cores"} <= names
    return start == MAGIC


def load(path: PathLike | bytes | bytearray | memoryview) -> Saved:
    """Read what `save` wrote, or the result of `CompressedArray.to_bytes`, onto the active backend.

    A type checker takes the result for an array or a train. For a surrogate, tell it otherwise with
    `typing.cast`.

    Raises
    ------
    ValueError
        If it is truncated, damaged, of another kind, or from a newer release.
    """
    name, content = _content_of(path)
    with suppress(HoldsSurrogateError), naming_damage(name):
        return _array_in(content)
    with naming_damage(name):
        return cast(Saved, read_surrogate(content))


def load_array(path: PathLike) -> Saved:
    """As `load`, for callers that have no use for a surrogate."""
    name, content = _content_of(path)
    with naming_damage(name):
        return _array_in(content)


def _content_of(path: PathLike | bytes | bytearray | memoryview) -> tuple[str, bytes]:
    if isinstance(path, (bytearray, memoryview)) or (
        isinstance(path, bytes) and not os.path.isfile(path)  # a path can be bytes too
    ):
        name, content = "The stream", bytes(path)
    else:
        with open(path, "rb") as file:
            name, content = os.fsdecode(path), file.read(len(MAGIC))
            if content.startswith((MAGIC, archive.MAGIC)):  # another kind of file may be huge
                content += file.read()
    return name, content


def _array_in(content: bytes) -> Saved:
    if content.startswith(MAGIC):
        return compressed_of(read_stream(content))
    chain, details = read_archive(content)
    if details is None:
        return chain
    assert isinstance(chain, TTTensor)
    return CompressedArray(chain, *details[:3], target=details.target, _extremes=details.extremes)


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading a saved file becomes a ValueError that names it."""
    try:
        yield
    except ForeignFileError as error:
        raise type(error)(f"{name} {error}") from None
    except MemoryError:
        raise
    except (
        Exception
    ) as error:  # zipfile and NumPy's header parser each have exceptions of their own
        raise ValueError(f"{name} is damaged ({error}). Copy or save it again.") from error
