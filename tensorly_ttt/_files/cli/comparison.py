"""The command `compare`: a table that grows row by row, and what to make of it."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ... import _backend
from ..._common.checks import import_extra, warn
from ..._compare.compare import tabulate
from ..._compare.methods import METHODS
from ..._compare.table import Comparison, ComparisonRow, without_legend
from ..._decomposition.filling import smoothly_filled
from ..atomic import replacing
from ..compression.compress import compress
from . import examples, files
from .reports import print_json

DEFAULT_ERROR = 0.05  # Without a target, the formats are compared at this relative error.
_LOOSEST = 0.99  # A winner within a tiny budget may err by 1 or more, which `compress` refuses.
_TIE = 1.1  # Sizes within this factor may swap places at another bound or in another folding.

_SHARED_CORES = "the slices are alike here, and a plain train shares its cores among them"
_OWN_CORES = "the slices differ here, and each has cores of its own"
_REASONS = {
    "compress": "it searches the folding as well as the ranks",
    "tatcu": "each slice has cores and ranks of its own, and weak slices are dropped",
    "fourier": "the signals along the last axis have a low rank at each frequency",
    **dict.fromkeys(("ttt_svd", "tubal_ring", "t_svd"), _OWN_CORES),
    **dict.fromkeys(("tt_allocated", "tt", "tr"), _SHARED_CORES),
    "tucker": "a few components along each whole axis describe this array",
}


def _winner(rows: list[ComparisonRow], *, at_equal_size: bool) -> ComparisonRow | None:
    """In a tie, `compress` has only found another row's train, so that row gets the credit."""
    return min(
        rows,
        key=lambda row: (
            row.rel_error if at_equal_size else row.n_params,
            row.method == "compress",
        ),
        default=None,
    )


def _tubal_against_plain(rows: list[ComparisonRow]) -> str:
    """A line on the best train of each format. These rows share one folding."""
    tubal = [row.n_params for row in rows if row.method in ("tatcu", "ttt_svd")]
    plain = [row.n_params for row in rows if row.method in ("tt_allocated", "tt")]
    if not (tubal and plain):
        return ""
    gain = min(plain) / min(tubal)
    if 1 / _TIE < gain < _TIE:
        outcome = "the two formats about tie"
    elif gain > 1:
        outcome = f"the TTT is {gain:.1f} times smaller than a plain TT"
    else:
        outcome = f"a plain TT is {1 / gain:.1f} times smaller than the TTT"
    return f"\nIn this folding, {outcome}: TTT {min(tubal):,} numbers, TT {min(plain):,}."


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


def _chosen_example(options: Namespace) -> examples.Example | None:
    if options.input is None:
        return examples.EXAMPLES[options.example or examples.DEFAULT]
    if options.example:
        raise ValueError(f"--example takes the place of {options.input}. Give only one of them.")
    return None


def _array_to_compare(example: examples.Example | None, options: Namespace) -> np.ndarray:
    if example is not None:
        if options.key or options.image_size or options.gray or options.nodata is not None:
            raise ValueError(
                "--key, --image-size, --gray and --nodata describe an input. Name one."
            )
        return example.make()
    data = files.dataset(options.input, options)
    if data.mask is None:
        return data.array
    warn("TensorLy's methods cannot leave gaps out, so all rows are for a smoothly filled array.")
    return np.asarray(smoothly_filled(_backend.as_tensor(np.ma.filled(data.array, 0)), data.mask))


def _blank_figure(path: Path, options: Namespace) -> Any:
    files.check_outputs([path], options.input, force=options.force)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"Cannot draw {path}. End its name in .png, .svg or .pdf.")
    return import_extra("matplotlib.figure", "plot").Figure(layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft)


def _methods(options: Namespace) -> Any:
    """A growing table would wait at "compress" for all our other rows, so in text that is last."""
    if options.methods or options.json:
        return options.methods
    return sorted(METHODS, key=lambda name: name == "compress")


def compare(options: Namespace) -> None:
    """Compare TTT with TensorLy's TT, TR and Tucker."""
    paths = [path for path in (options.plot, options.reconstructions) if path]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("--plot and --reconstructions draw two pictures. Give each its own file.")
    figures = {path: _blank_figure(path, options) for path in paths}
    example = _chosen_example(options)
    array, bound = _array_to_compare(example, options), options.rel_error
    name = example.title if example else str(options.input)
    if bound is None and options.n_params is None:
        bound = DEFAULT_ERROR
    is_live, printed = sys.stdout.isatty() and not options.json, 0

    def print_rest(table_text: str) -> None:
        nonlocal printed
        text = f"{name}: {table_text}\n"
        print(text[printed:], end="", flush=True)
        printed = len(text)

    def show(table: Comparison) -> None:
        if is_live and table.rows:
            print_rest(without_legend(table))

    table = tabulate(array, bound, options.n_params, _methods(options), options.metrics, show)
    if options.plot:
        table.plot(figures[options.plot].subplots())
    if options.reconstructions:
        table.plot_reconstructions(array, figure=figures[options.reconstructions])
    for path, figure in figures.items():
        _save(figure, path)

    reached = [row for row in table.rows if row.reached]
    winner = _winner(reached, at_equal_size=bound is None)
    verdict = _verdict(winner, len(table.rows), at_equal_size=bound is None)
    if bound is not None:
        verdict += _tubal_against_plain(reached)
    if bound is None:
        bound = DEFAULT_ERROR if winner is None else winner.rel_error
    sizes = _file_sizes(array, bound, options)
    if options.json:
        rows = [asdict(row) | {"metrics": row.metrics} for row in table.rows]
        print_json({"input": name, "title": table.title, "rows": rows} | sizes)
    else:
        print_rest(str(table))
        print(f"\n{verdict}")
        print(
            f"At relative error {bound:.3g}, a .ttt file takes {sizes['file_bytes']:,} bytes; "
            f"the source takes {sizes['source_bytes']:,}."
        )
        if example:
            print(example.remark)
