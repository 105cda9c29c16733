"""Save and load decompositions. A file is known by its content, never by its name."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from .. import _backend
from .._common import checks
from .._common.errors import ForeignFileError
from .._common.types import PathLike
from .._tensors import TTTensor, TubalCores, TubalTRTensor
from .atomic import replacing
from .codec import archive
from .codec.archive import read_archive, write_archive
from .codec.stream import MAGIC, read_stream
from .compression.compressed import CompressedArray, compressed_of
from .kinds.base import start_of

Saved: TypeAlias = TTTensor | TubalTRTensor | CompressedArray


def save(path: PathLike, obj: Saved) -> None:
    """Write a `TTTensor`, `TubalTRTensor` or `CompressedArray` to exactly `path`.

    It is written atomically, and replaces any file of that name. A result in bytes, or one with
    a mask or metadata, is a stream of :doc:`version 3 </stream>`, usually named ``.ttt``.
    Anything else is an ``.npz`` of version 1, which takes ``n_params`` floats and a kilobyte.
    """
    if not isinstance(obj, (CompressedArray, TubalCores)):
        checks.check_not_tensorly(obj)
        raise TypeError(
            f"save(path, obj) takes a TTTensor, TubalTRTensor or CompressedArray; "
            f"got {type(obj).__name__}."
        )
    name = os.fsdecode(path)
    content = obj.to_bytes() if isinstance(obj, CompressedArray) else write_archive(obj)
    try:  # read it back first, so that a good file is never replaced by one that does not load
        with _backend.using("numpy"):
            (read_stream if content.startswith(MAGIC) else read_archive)(content)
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
            return {"header.npy", "ranks.npy", "values.npy"} <= set(members.namelist())
    return start == MAGIC


def load(path: PathLike | bytes | bytearray | memoryview) -> Saved:
    """Read what `save` wrote, or the result of `CompressedArray.to_bytes`, onto the active backend.

    Raises
    ------
    ValueError
        If it is truncated, damaged, of another kind, or from a newer release.
    """
    if isinstance(path, (bytearray, memoryview)) or (
        isinstance(path, bytes) and not os.path.isfile(path)  # a path can be bytes too
    ):
        name, content = "The stream", bytes(path)
    else:
        with open(path, "rb") as file:
            name, content = os.fsdecode(path), file.read(len(MAGIC))
            if content.startswith((MAGIC, archive.MAGIC)):  # another kind of file may be huge
                content += file.read()
    with naming_damage(name):
        if content.startswith(MAGIC):
            return compressed_of(read_stream(content))
        chain, details = read_archive(content)
        if details is None:
            return chain
        assert isinstance(chain, TTTensor)
        return CompressedArray(
            chain, *details[:3], target=details.target, _extremes=details.extremes
        )


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading a saved file becomes a ValueError that names it."""
    try:
        yield
    except ForeignFileError as error:
        raise ValueError(f"{name} {error}") from None
    except MemoryError:
        raise
    except (
        Exception
    ) as error:  # zipfile and NumPy's header parser each have exceptions of their own
        raise ValueError(f"{name} is damaged ({error}). Copy or save it again.") from error
