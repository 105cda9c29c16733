"""The command `compare`: a table that grows row by row, and what to make of it."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import asdict

import numpy as np
from tensorly.datasets import load_indian_pines

from .. import _backend
from .._checks import import_extra, warn
from .._compare.compare import Comparison, ComparisonRow, tabulate
from .._compare.methods import METHODS
from .._compression.compress import compress
from .._decomposition.filling import smoothly_filled
from ..io._atomic import replacing
from . import files
from .reports import print_json

DEFAULT_ERROR = 0.05  # Without a target, the formats are compared at this relative error.
_LOOSEST = 0.99  # A winner within a tiny budget may err by 1 or more, which `compress` refuses.

_SHARED_CORES = "the slices are alike here, and a plain train shares its cores among them"
_OWN_CORES = "the slices differ here, and each has cores of its own"
_REASONS = {
    "compress": "it searches the folding as well as the ranks",
    "tatcu": "each slice gets the ranks that it pays for, and weak slices are dropped",
    **dict.fromkeys(("ttt_svd", "tubal_ring", "t_svd"), _OWN_CORES),
    **dict.fromkeys(("tt_allocated", "tt", "tr"), _SHARED_CORES),
    "tucker": "a few components along each whole axis describe this array",
}


def _verdict(winner: ComparisonRow | None, n_rows: int, *, at_equal_size: bool) -> str:
    if winner is None:
        return "No method reached the target. Loosen it."
    name, figures = METHODS[winner.method].label, f"{winner.n_params:,} numbers"
    if n_rows == 1:
        return f"{name} needs {figures}. Name more --methods to compare it."
    prize = f"the least error, {winner.rel_error:.3g}" if at_equal_size else figures
    format_ = ", and took a plain TT" * (winner.method == "compress" and winner.tube_length == 1)
    return f"{name} wins with {prize}: {_REASONS[winner.method]}{format_}."


def _file_sizes(array: np.ndarray, rel_error: float, options: Namespace) -> dict[str, int]:
    coded = compress(array, rel_error=min(rel_error, _LOOSEST), minimize="bytes", verbose=False)
    source = array.nbytes if options.input is None else files.size_of(options.input)
    return {"file_bytes": coded.nbytes, "source_bytes": source}


def _array_to_compare(options: Namespace) -> np.ndarray:
    if options.input is None:
        if options.key or options.image_size or options.gray or options.nodata is not None:
            raise ValueError(
                "--key, --image-size, --gray and --nodata describe an input. Name one."
            )
        return np.asarray(load_indian_pines().tensor, np.uint16)
    data = files.dataset(options.input, options)
    if data.mask is None:
        return data.array
    warn("TensorLy's methods cannot leave gaps out, so all rows are for a smoothly filled array.")
    return np.asarray(smoothly_filled(_backend.as_tensor(np.ma.filled(data.array, 0)), data.mask))


def compare(options: Namespace) -> None:
    """Compare TTT with TensorLy's TT, TR and Tucker."""
    if options.plot:
        files.check_outputs([options.plot], options.input, force=options.force)
        figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        if options.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"Cannot draw {options.plot}. End its name in .png, .svg or .pdf.")
    array, bound = _array_to_compare(options), options.rel_error
    if bound is None and options.n_params is None:
        bound = DEFAULT_ERROR
    is_live, printed = sys.stdout.isatty() and not options.json, 0

    def print_new_rows(table: Comparison) -> None:
        nonlocal printed
        text = f"{options.input or 'Indian Pines'}: {table}\n"
        print(text[printed:], end="", flush=True)
        printed = len(text)

    show = print_new_rows if is_live else lambda _: None
    table = tabulate(array, bound, options.n_params, options.methods, show)
    if options.plot:
        table.plot(figure.subplots())
        with replacing(options.plot) as draft:
            figure.savefig(draft)

    reached = [row for row in table.rows if row.reached]
    winner = min(reached, key=lambda r: r.rel_error if bound is None else r.n_params, default=None)
    verdict = _verdict(winner, len(table.rows), at_equal_size=bound is None)
    if bound is None:
        bound = DEFAULT_ERROR if winner is None else winner.rel_error
    sizes = _file_sizes(array, bound, options)
    if options.json:
        print_json({"title": table.title, "rows": list(map(asdict, table.rows))} | sizes)
    else:
        print_new_rows(table)
        print(f"\n{verdict}")
        print(
            f"At relative error {bound:.3g}, a .ttt file takes {sizes['file_bytes']:,} bytes; "
            f"the source takes {sizes['source_bytes']:,}."
        )
