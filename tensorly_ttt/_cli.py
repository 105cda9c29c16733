"""The command line: a thin layer over `compare`, `compress`, `save` and `load`."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from tensorly.datasets import load_indian_pines

from . import __version__, _backend
from ._checks import import_extra
from ._compression.compare import METHODS, compare
from ._compression.compress import compress
from .io import load, read_array, save
from .io._atomic import replacing

_PROGRAM = "tensorly-ttt"
_DEFAULT_ERROR = 0.05


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    reading = _Parser(add_help=False)
    reading.add_argument("--key", help="the variable to read, if the file holds several")
    reading.add_argument(
        "--image-size",
        nargs=2,
        type=int,
        metavar=("HEIGHT", "WIDTH"),
        help="turn a bands-by-pixels matrix (column-major pixels) into a cube",
    )
    reading.add_argument("--gray", action="store_true", help="read an image or video as grey")
    writing = _Parser(add_help=False)
    writing.add_argument("--force", action="store_true", help="overwrite an existing output file")

    parser = _Parser(prog=_PROGRAM, description="Compress arrays with the tubal tensor train.")
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, *parents: _Parser) -> argparse.ArgumentParser:
        name, summary = run.__name__.lstrip("_"), run.__doc__
        sub = commands.add_parser(
            name, help=summary, description=summary, parents=parents, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub

    sub = command(_compare, reading, writing)
    sub.add_argument("input", nargs="?", type=Path, help="an array file; default: Indian Pines")
    target = sub.add_mutually_exclusive_group()
    target.add_argument(
        "--rel-error", type=float, help=f"at equal error (default {_DEFAULT_ERROR})"
    )
    target.add_argument("--n-params", type=int, help="at equal size")
    sub.add_argument(
        "--methods", nargs="+", choices=METHODS, metavar="NAME", help=", ".join(METHODS)
    )
    sub.add_argument(
        "--plot", type=Path, metavar="FILE", help="also draw the result, as .png, .svg or .pdf"
    )

    sub = command(_compress, reading, writing)
    sub.add_argument("input", type=Path, help="an array file")
    sub.add_argument("output", type=Path, help="the .npz file to write")
    target = sub.add_mutually_exclusive_group(required=True)
    target.add_argument("--rel-error", type=float, help="the largest relative error, such as 0.05")
    target.add_argument("--ratio", type=float, help="the least compression ratio, such as 20")

    sub = command(_decompress, writing)
    sub.add_argument("input", type=Path, help="a file from compress")
    sub.add_argument("output", type=Path, help="the .npy file, or 8-bit image, to write")
    sub.add_argument(
        "--dtype", help="round and clip to this dtype, such as uint16, or to the 'original' one"
    )

    command(_info).add_argument("input", type=Path, help="a file from compress")
    return parser


def _check_output(path: Path, force: bool) -> None:
    """Before the work, so that none of it is wasted."""
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}. Name a file in a folder that exists.")
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Choose another name, or overwrite it with --force.")


def _read(options: argparse.Namespace) -> np.ndarray:
    return read_array(options.input, options.key, image_size=options.image_size, gray=options.gray)


def _compare(options: argparse.Namespace) -> None:
    """Compare TTT with TensorLy's TT, TR and Tucker."""
    if options.plot:
        _check_output(options.plot, options.force)
        figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        if options.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"Cannot draw {options.plot}. End its name in .png, .svg or .pdf.")
    if options.input is None and (options.key or options.image_size or options.gray):
        raise ValueError("--key, --image-size and --gray describe an input file. Name one.")
    array = load_indian_pines().tensor if options.input is None else _read(options)
    is_default = options.rel_error is None and options.n_params is None
    result = compare(
        array,
        rel_error=_DEFAULT_ERROR if is_default else options.rel_error,
        n_params=options.n_params,
        methods=options.methods,
    )
    print(f"{options.input or 'Indian Pines'}: {result}")
    if options.plot:
        result.plot(figure.subplots())
        with replacing(options.plot) as file:
            figure.savefig(file, format=options.plot.suffix[1:].lower())


def _compress(options: argparse.Namespace) -> None:
    """Compress an array to an error bound or a ratio."""
    _check_output(options.output, options.force)
    save(options.output, compress(_read(options), rel_error=options.rel_error, ratio=options.ratio))
    print(f"wrote {options.output}, {options.output.stat().st_size:,} bytes")


def _decompress(options: argparse.Namespace) -> None:
    """Rebuild the array of a compressed file."""
    _check_output(options.output, options.force)
    suffix = options.output.suffix.lower()
    if suffix not in (".npy", ".png", ".bmp"):
        raise ValueError(f"Cannot write {options.output}. End its name in .npy, .png or .bmp.")
    stored = load(options.input)
    array = _backend.to_host(stored.to_tensor())
    dtype = options.dtype or (None if suffix == ".npy" else "original")
    if dtype is not None:
        array = _cast(
            array, getattr(stored, "source_dtype", array.dtype) if dtype == "original" else dtype
        )
    with replacing(options.output) as file:
        if suffix == ".npy":
            np.save(file, array)
        elif array.dtype == np.uint8 and array.ndim > 1 and array.shape[2:] in ((), (3,), (4,)):
            import_extra("PIL.Image", "io").fromarray(array).save(file, suffix[1:])
        else:
            raise ValueError(
                f"A {array.dtype} array of shape {array.shape} is no 8-bit image. Write .npy."
            )
    print(f"wrote {options.output}, {array.dtype} of shape {array.shape}")


def _cast(array: np.ndarray, name: Any) -> np.ndarray:
    dtype = np.dtype(name)
    if dtype.kind not in ("c" if np.iscomplexobj(array) else "biufc"):
        raise ValueError(f"{array.dtype} data does not fit --dtype {name}. Use 'original'.")
    if dtype.kind == "b":
        return array > 0.5
    if dtype.kind not in "iu":
        return array.astype(dtype)
    limits = np.iinfo(dtype)
    # As a float, the largest 64-bit integer rounds up and out of range.
    top = float(limits.max) if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.asarray(np.clip(np.rint(array, dtype=float), limits.min, top), dtype)


def _info(options: argparse.Namespace) -> None:
    """Describe a compressed file."""
    print(load(options.input))


def _print_line(kind: str, message: Any) -> None:
    print(f"{_PROGRAM}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_line("warning", message)
            options.run(options)
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        _print_line("error", error)
        return 1
    except KeyboardInterrupt:
        _print_line("error", "interrupted")
        return 130
    return 0
