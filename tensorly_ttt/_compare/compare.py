"""A fair table of formats, at equal error reached or at equal size."""

from __future__ import annotations

import html
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from .. import _backend
from .._backend import Tensor
from .._common import checks, progress
from .._common.errors import UnreachableTargetError
from .._common.targets import ErrorTarget, SizeTarget, TradeOff
from .._common.types import AnyTransform, AutoTransform, Data
from .._folding import AutoFolding, Folding, check_folding
from .._folding.estimate import Choice
from .._folding.fitting import (
    Original,
    best_train,
    checked_array,
    count_numbers,
)
from .._folding.search import check_transform_name, choose
from .._folding.whole_axes import whole_tubes
from .._numerics import linalg, scaling
from .._numerics.threads import Item, Result, parallel_map
from .._transforms import resolve_transform
from .methods import METHODS, Lineup

Method: TypeAlias = Literal[
    "compress", "tatcu", "ttt_svd", "tubal_ring", "t_svd", "tt_allocated", "tt", "tr", "tucker"
]
_HEADINGS = ("method", "rel. error", "numbers", "ratio", "seconds", "note")
_WIDTHS = (23, 10, 10, 7, 7)
# Up to this many entries, a method cannot keep several cores busy, and memory is no concern.
_SIDE_BY_SIDE = 2**23


@dataclass(frozen=True)
class ComparisonRow:
    """One method's result.

    Attributes
    ----------
    method : str
        Its name, as in the argument ``methods=``.
    rel_error, n_params, compression_ratio
        What it reached. NaN, 0 and NaN if it could not run at all.
    seconds : float
        The time of the final decomposition, without the search for its ranks. On the CPU, for up
        to 8 million entries, the methods run side by side with one thread each.
    rank : tuple of int
        The ranks found; for per-slice ranks, the largest.
    reached : bool
        Whether it met the target. If not, `note` says why.
    note : str
    tube_length : int or None
        That of the result: 1 for a format without tubes, such as a plain TT. None if unknown.
    """

    method: str
    rel_error: float
    n_params: int
    compression_ratio: float
    seconds: float
    rank: tuple[int, ...]
    reached: bool
    note: str
    tube_length: int | None = None


def _label(row: ComparisonRow) -> str:
    return METHODS[row.method].label if row.method in METHODS else row.method


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table, and shows as one in a notebook.

    Attributes
    ----------
    rows : list of ComparisonRow
    title : str
        The array and the target, in words.
    folding : Folding
        The one that the trains and rings share.
    transform : str or matrix
        The one that the tubal train and ring use.
    """

    rows: list[ComparisonRow]
    title: str
    folding: Folding
    transform: AnyTransform

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for row in self.rows:
            values = row.rel_error, row.n_params, row.compression_ratio, row.seconds
            figures = map(format, values, (".4g", ",", ".1f", ".2f")) if row.n_params else "----"
            yield _label(row), *figures, row.note

    def __repr__(self) -> str:
        # Fixed widths, so that the table can be printed while it grows.
        lines = [
            "  ".join([name.ljust(_WIDTHS[0]), *map(str.rjust, figures, _WIDTHS[1:]), note])
            for name, *figures, note in [_HEADINGS, *self._cells()]
        ]
        return "\n".join([self.title, *lines])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head, body = line("th", _HEADINGS), "".join(line("td", cells) for cells in self._cells())
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}<thead>{head}</thead><tbody>{body}</tbody></table>"

    def plot(self, ax: Any = None) -> Any:
        """Plot size against error on Matplotlib axes, and return them. Needs the "plot" extra."""
        if ax is None:
            ax = checks.import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        for row, marker in zip(self.rows, "*oDPXs^v<" * len(self.rows), strict=False):
            if row.n_params:
                label = _label(row) + ("" if row.reached else " (missed)")
                ax.plot(row.rel_error, row.n_params, marker, markersize=8, label=label)
        ax.set(xlabel="relative error reached", ylabel="numbers stored", yscale="log")
        ax.set_xlim(0, 1.15 * ax.get_xlim()[1])
        ax.legend(fontsize="small")
        return ax


@_backend.lending
def compare(
    array: Data,
    *,
    rel_error: float | None = None,
    n_params: int | None = None,
    methods: Sequence[Method] | Method | None = None,
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
    verbose: bool = True,
) -> Comparison:
    """Compare the tubal formats with TensorLy's, at equal error reached or at equal size.

    Every method's ranks are searched until it just meets the target. Trains and rings share one
    folding, whose tube is a last mode for the plain ones; T-SVD and Tucker take the array as it
    is. Rings have a closing rank of 2, since with 1 they are trains.

    Parameters
    ----------
    array : tensor
        Of any shape.
    rel_error : float, optional
        Find each method's fewest numbers within this error.
    n_params : int, optional
        Instead, find each method's least error within this many numbers.
    methods : sequence of str, optional
        Any of "compress" (free to choose its own folding, also a plain TT), "tatcu", "ttt_svd",
        "tubal_ring", "t_svd", "tt_allocated" (a plain TT by `tatcu`, which tells the gain of the
        format from that of the allocation), and TensorLy's "tt", "tr" and "tucker". The default
        is all, without "compress" if a folding is given.
    folding, transform
        As for `compress`, but "auto" looks only among foldings that have a tube.
    verbose : bool
        Show the progress of a long run in a terminal.

    Returns
    -------
    Comparison
    """
    with progress.patient_bar("compare", shown=verbose) as bar:
        return tabulate(
            array, rel_error, n_params, methods, lambda _: bar.update(), folding, transform
        )


def tabulate(
    array: Data,
    rel_error: float | None,
    n_params: int | None,
    methods: Sequence[Method] | Method | None,
    show: Callable[[Comparison], object],
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
) -> Comparison:
    """`compare`, which calls `show` after each method with the leading rows that are ready."""
    array = _backend.unwrapped(array)
    if _backend.is_chunked(array):
        raise TypeError("compare works in memory. Pass a part of the array: array[...].compute().")
    data = scaling.normalise(_backend.contiguous(checked_array(array)))[0]
    checks.check_one_target(
        "rel_error=0.05 or n_params=10_000", rel_error=rel_error, n_params=n_params
    )
    target: TradeOff
    if n_params is None:
        target = ErrorTarget(checks.check_rel_error(rel_error))
        limit = f"relative error {target.rel_error:g}"
    else:
        target = SizeTarget(checks.check_count("n_params", n_params))
        limit = f"{n_params:,} numbers"
    given = check_folding(folding, data.shape)
    names = _checked_methods(methods, with_compress=given is None)
    check_transform_name(transform)

    choice = _tubal_choice(data, target, given, transform)
    if not isinstance(choice.transform, str):  # Refuse a bad matrix even if no row would use it.
        resolve_transform(choice.transform, choice.folding.folded_shape[-1], is_complex=False)
    tube = choice.transform if isinstance(choice.transform, str) else "given"
    title = (
        f"{' x '.join(map(str, data.shape))} within {limit}; "
        f"folded to {choice.folding.folded_shape}, {tube} transform"
    )
    lineup, showing = Lineup(data, target, choice), threading.Lock()
    rows: dict[str, ComparisonRow] = {}

    def table() -> Comparison:
        ready = [rows[name] for name in itertools.takewhile(rows.__contains__, names)]
        return Comparison(ready, title, choice.folding, choice.transform)

    def add_row(name: str) -> None:
        rows[name] = _row(lineup, name)
        with showing:
            show(table())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A miss is reported in its row.
        _side_by_side(add_row, names, data)
    return table()


def _tubal_choice(
    data: Tensor, target: TradeOff, folding: Folding | None, transform: AutoTransform
) -> Choice:
    """What `compress` would take with a tube. With whole tubes to weigh, only a real run tells."""
    if whole_tubes(data, folding, transform):
        source = Original(data)
        with suppress(UnreachableTargetError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A miss is reported in its row.
            best = best_train(source, target, folding, transform, needs_tube=True)
            return Choice(best.folding, best.transform)
    return choose(data, target, folding, transform, needs_tube=True)


def _side_by_side(
    job: Callable[[Item], Result], items: Sequence[Item], data: Tensor
) -> list[Result]:
    if linalg.size(data) > _SIDE_BY_SIDE:
        return [job(item) for item in items]
    return parallel_map(job, items, linalg.size(data))


def _checked_methods(methods: Any, *, with_compress: bool) -> list[str]:
    if methods is None:
        return [name for name in METHODS if with_compress or name != "compress"]
    names = [methods] if isinstance(methods, str) else list(methods)
    return [checks.check_choice("Each of methods", name, METHODS) for name in names or [""]]


def _row(lineup: Lineup, name: str) -> ComparisonRow:
    try:
        attempt, seconds, rank, note, tube_length = METHODS[name].run(lineup)
    except UnreachableTargetError as error:
        note = f"cannot reach the target: {error}"
        return ComparisonRow(name, math.nan, 0, math.nan, 0.0, (), reached=False, note=note)
    if not (reached := attempt.meets(lineup.target)):
        note = f"cannot reach the target; nearest at {note}"
    ratio = count_numbers(lineup.array) / attempt.n_params
    return ComparisonRow(name, *attempt, ratio, seconds, rank, reached, note, tube_length)
