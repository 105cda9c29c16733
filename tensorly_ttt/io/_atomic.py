"""Write a file completely or not at all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._types import PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft's path. It takes the place of `path` once the block has succeeded.

    The draft has the same name, since libraries go by it. Any file that is written beside the
    draft, such as a header, moves along.
    """
    path = Path(os.fsdecode(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    with _folder_beside(path) as folder:
        yield Path(folder, path.name)
        drafts = sorted(Path(folder).iterdir())
        # Every draft is on the disk before the first one replaces a file.
        for draft in drafts:
            with open(draft, "r+b") as file:
                os.fsync(file.fileno())
        for draft in drafts:
            target = path.with_name(draft.name).resolve()
            if target.is_file():
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target)


def check_writable(path: Path) -> None:
    """Try it, since permissions do not tell of a read-only disk or a name that is too long."""
    with _folder_beside(path) as folder:
        Path(folder, path.name).touch()


@contextmanager
def _folder_beside(path: Path) -> Iterator[str]:
    """A hidden folder for drafts. The user knows nothing of it, so an error names their file."""
    try:
        with tempfile.TemporaryDirectory(".part", ".", path.resolve().parent) as folder:
            yield folder
    except (OSError, RuntimeError) as error:  # netCDF and HDF5 report a full disk as the latter
        code = getattr(error, "errno", None)
        cause = os.strerror(code) if isinstance(code, int) and code > 0 else error
        message = f"Cannot write {path}: {cause}. Check the folder's permissions and free space."
        raise (OSError(code, message) if code else OSError(message)) from error
