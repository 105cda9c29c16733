"""The commands' arguments and help."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from ... import __version__
from ..._compare.measures import METRICS
from ..._compare.methods import METHODS
from . import commands, comparison, description, examples, measures

PROGRAM = "tensorly-ttt"

_EXAMPLES = f"""examples:
  {PROGRAM} compare --example waves
  {PROGRAM} compress cube.hdr cube.ttt --rel-error 0.02
  {PROGRAM} decompress cube.ttt restored.hdr
  {PROGRAM} metrics cube.hdr restored.hdr"""
_READABLE = "ENVI, GeoTIFF, netCDF, HDF5, Zarr, .mat, .npy, NIfTI, an image, a folder or a video"
_SAVED = "a .ttt or other file from compress"
_WRITABLE = "a .hdr, .tif, .nc, .h5, .mat, .nii.gz, .png, .mkv or .npy to write"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Only --help and --version may be shortened: a new flag could make others ambiguous.
        super().__init__(allow_abbrev=options.get("prog") == PROGRAM, **options)
        # argparse would take the fill value -3.4e38 for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _numbers(text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number, nor several with commas between them"
        ) from None
    return numbers if len(numbers) > 1 else numbers[0]


def _reading() -> _Parser:
    group = _Parser(add_help=False)
    group.add_argument("--key", help="the variable to read, if the file holds several")
    group.add_argument(
        "--image-size",
        nargs=2,
        type=int,
        metavar=("HEIGHT", "WIDTH"),
        help="of the frames of a .yuv, or of a bands-by-pixels matrix (column-major pixels)",
    )
    group.add_argument("--gray", action="store_true", help="read an image or video as grey")
    group.add_argument(
        "--nodata", type=float, metavar="VALUE", help="a fill value that the file does not declare"
    )
    return group


def _switch(flag: str, meaning: str) -> _Parser:
    group = _Parser(add_help=False)
    group.add_argument(flag, action="store_true", help=meaning)
    return group


def parser() -> argparse.ArgumentParser:
    reading = _reading()
    writing = _switch("--force", "overwrite an existing output file")
    reporting = _switch("--json", "print JSON instead of text")
    top = _Parser(
        prog=PROGRAM,
        description="Compare, compress and complete arrays with the tubal tensor train.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[..., None], *parents: _Parser, **paths: str) -> _Parser:
        """`paths` are its positional arguments, each with its help."""
        doc = run.__doc__
        sub = subparsers.add_parser(run.__name__, help=doc, description=doc, parents=parents)
        sub.set_defaults(run=run)
        for name, meaning in paths.items():
            sub.add_argument(name, type=Path, help=meaning)
        return sub

    output = "the .ttt file to write; another name gets unquantised cores"
    sub = command(commands.compress, reading, writing, input=_READABLE, output=output)
    target = sub.add_mutually_exclusive_group(required=True)
    target.add_argument(
        "--rel-error",
        type=float,
        help="the relative error, such as 0.02; it can hide small objects, and counts any offset",
    )
    target.add_argument("--rmse", type=float, help="the typical error, in the data's units")
    target.add_argument(
        "--max-error",
        type=_numbers,
        help="the largest error of any entry, or one for each band, as in 2,2,0; 0 is exact",
    )
    target.add_argument("--max-bytes", type=float, help="the largest size of the file")
    target.add_argument("--ratio", type=float, help="the least compression ratio, such as 20")
    sub.add_argument(
        "--exact",
        type=_numbers,
        action="append",
        metavar="VALUE",
        help="a value that comes back exactly, such as 0, or several, as in 0,255",
    )

    sub = command(commands.decompress, writing, input=_SAVED, output=_WRITABLE)
    sub.add_argument(
        "--dtype", help="such as uint16, or 'original', which is the default for all but .npy"
    )

    command(description.info, reporting, input=_SAVED)
    estimate = "another, or a file from compress"
    command(measures.metrics, reading, reporting, reference=_READABLE, estimate=estimate)
    sub = command(commands.complete, reading, writing, input=_READABLE, output=_WRITABLE)
    sub.add_argument(
        "--keep-empty",
        action="store_true",
        help="leave places that have no data in any band or frame, such as land in maps of the sea",
    )

    sub = command(comparison.compare, reading, writing, reporting)
    sub.add_argument("input", nargs="?", type=Path, help="an array file; without one, an example")
    sub.add_argument(
        "--example",
        choices=examples.EXAMPLES,
        help="instead of a file: a measured cube (pines, the default), or synthetic delayed waves, "
        "the TTT's best case. A delay costs no rank only when the delays add up over the axes, "
        "as these do",
    )
    target = sub.add_mutually_exclusive_group()
    target.add_argument(
        "--rel-error", type=float, help=f"at equal error (default {comparison.DEFAULT_ERROR})"
    )
    target.add_argument("--n-params", type=int, help="at equal size")
    sub.add_argument(
        "--methods", nargs="+", choices=METHODS, metavar="NAME", help=", ".join(METHODS)
    )
    sub.add_argument(
        "--metrics",
        nargs="+",
        choices=METRICS,
        metavar="NAME",
        help=f"more columns: {', '.join(METRICS)}; hsi is the paper's five",
    )
    sub.add_argument(
        "--plot", type=Path, metavar="FILE", help="also draw the result, as .png, .svg or .pdf"
    )
    sub.add_argument(
        "--reconstructions",
        type=Path,
        metavar="FILE",
        help="also draw the reconstructions side by side, with their errors",
    )
    return top
