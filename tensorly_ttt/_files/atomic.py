"""Write a file completely or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .._common.types import PathLike
from .signals import before_ending, deferring_signals

# A header holds this while its data is replaced. No reader takes it for a header.
_UNFINISHED = "Writing this file and its data was cut short. Write them again.\n"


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
        moves = {draft: path.with_name(draft.name).resolve() for draft in drafts}
        # Every draft is on the disk before the first one replaces a file.
        for draft, target in moves.items():
            with open(draft, "r+b") as file:
                os.fsync(file.fileno())
            if target.is_file():
                draft.chmod(target.stat().st_mode)
        with deferring_signals():
            _move_all(moves)


def _move_all(moves: dict[Path, Path]) -> None:
    """No header ever lies beside data that it does not describe, even if the process is killed.

    So an old header is voided first, and the new one comes last.
    """
    first, *later = sorted(moves, key=lambda draft: draft.suffix.lower() == ".hdr")
    with ExitStack() as undo:
        if later and later[-1].suffix.lower() == ".hdr" and (header := moves[later[-1]]).is_file():
            spare = Path(tempfile.mkdtemp(dir=first.parent))
            shutil.copy(header, spare / "old")
            (spare / "void").write_text(_UNFINISHED)
            _move(spare / "void", header)
            undo.callback(_move, spare / "old", header)
        _move(first, moves[first])
        undo.pop_all()  # The old data is gone, so its header must not return.
    for draft in later:
        _move(draft, moves[draft])


def _move(draft: Path, target: Path) -> None:
    """A rename outlasts a power cut only once its folder is synced."""
    os.replace(draft, target)
    with suppress(OSError):  # Windows and some network disks cannot sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Try it, since permissions do not tell of a read-only disk or a name that is too long."""
    with _folder_beside(path) as folder:
        Path(folder, path.name).touch()


@contextmanager
def _folder_beside(path: Path) -> Iterator[str]:
    """A hidden folder for drafts. The user knows nothing of it, so an error names their file."""
    cleanup = ExitStack()
    try:
        with before_ending(cleanup.close), cleanup:
            with deferring_signals():  # No signal may come between making it and noting it.
                made = tempfile.TemporaryDirectory(".part", ".", path.resolve().parent)
                cleanup.callback(_remove, made)
            yield made.name
    except (OSError, RuntimeError) as error:  # netCDF and HDF5 report a full disk as the latter
        code = getattr(error, "errno", None)
        cause = os.strerror(code) if isinstance(code, int) and code > 0 else error
        message = f"Cannot write {path}: {cause}. Check the folder's permissions and free space."
        raise (OSError(code, message) if code else OSError(message)) from error


def _remove(folder: tempfile.TemporaryDirectory[str]) -> None:
    with deferring_signals():
        folder.cleanup()
