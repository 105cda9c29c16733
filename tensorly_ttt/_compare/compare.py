"""A fair table of formats, at equal error reached or at equal size."""

from __future__ import annotations

import itertools
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from .. import _backend
from .._backend import Tensor
from .._common import checks, progress
from .._common.errors import UnreachableTargetError
from .._common.targets import ErrorTarget, SizeTarget, TradeOff
from .._common.types import AutoTransform, Data, is_named
from .._folding import AutoFolding, Folding, check_folding
from .._folding.estimate import Choice
from .._folding.fitting import Original, best_train, checked_array, count_numbers
from .._folding.search import check_transform_name, choose
from .._folding.whole_axes import whole_tubes
from .._numerics import linalg, scaling
from .._numerics.threads import Item, Result, parallel_map
from .._transforms import resolve_transform
from . import formats
from .measures import Measure, Metric, measure_against
from .methods import METHODS, Lineup, tube_in_words
from .rank_search import Attempt
from .table import Comparison, ComparisonRow

Method: TypeAlias = Literal[
    "compress",
    "tatcu",
    "ttt_svd",
    "tubal_ring",
    "t_svd",
    "tt_allocated",
    "tt",
    "tr",
    "tucker",
    "fourier",
]
# Up to this many entries, a method cannot keep several cores busy, and memory is no concern.
_SIDE_BY_SIDE = 2**23


@_backend.lending
def compare(
    array: Data,
    *,
    rel_error: float | None = None,
    n_params: int | None = None,
    methods: Sequence[Method] | Method | None = None,
    metrics: Sequence[Metric] | Metric | None = None,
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
        Any of "tatcu", "ttt_svd", "tubal_ring", "t_svd", "tt_allocated" (a plain TT by `tatcu`,
        which tells the gain of the format from that of the allocation), TensorLy's "tt", "tr" and
        "tucker", "fourier" (`tatcu` on the array as it is, with its last axis as the tube), and
        "compress" (the best of our other rows and of the free search of `compress`, which may take
        a plain TT). The default is all, without "compress" if a folding is given, and without
        "fourier" if `folding` and `transform` make "tatcu" the same.
    metrics : sequence of str, optional
        More columns, by the :doc:`functions </metrics>` of these names with their defaults: "psnr",
        "mpsnr", "ssim", "mse", "rmse", "ergas", "sam" and "uiqi". "hsi" is the paper's five, as
        from `~metrics.hsi_report`. Its "psnr" is "mpsnr", and is called so beside a plain "psnr".
    folding, transform
        As for `compress`, but "auto" looks only among foldings that have a tube.
    verbose : bool
        Show the progress of a long run in a terminal.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> x = ttt.random_ttt((8, 9, 10, 16), rank=2, full=True, random_state=0)
    >>> table = ttt.compare(x, n_params=1500, methods=["fourier", "tucker"], metrics="psnr")
    >>> tubal, tucker = table.rows
    >>> np.allclose(tubal.to_tensor(), x), tubal.metrics["psnr"] > tucker.metrics["psnr"]
    (True, True)
    """
    with progress.patient_bar("compare", shown=verbose) as bar:
        return tabulate(
            array, rel_error, n_params, methods, metrics, lambda _: bar.update(), folding, transform
        )


def tabulate(
    array: Data,
    rel_error: float | None,
    n_params: int | None,
    methods: Sequence[Method] | Method | None,
    metrics: Sequence[Metric] | Metric | None,
    show: Callable[[Comparison], object],
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
) -> Comparison:
    """`compare`, which calls `show` after each method with the leading rows that are ready."""
    array = _backend.unwrapped(array)
    if _backend.is_chunked(array):
        raise TypeError("compare works in memory. Pass a part of the array: array[...].compute().")
    data, exponent = scaling.normalise(_backend.contiguous(checked_array(array)))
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
    names = _checked_methods(methods, given, transform)
    check_transform_name(transform)
    measure = measure_against(array, metrics)  # The default peak depends on the array's own dtype.
    # A metric that does not suit the array is refused here, before the long run.
    no_figures = dict.fromkeys(measure(array), math.nan)

    choice = _tubal_choice(data, target, given, transform)
    if not isinstance(choice.transform, str):  # Refuse a bad matrix even if no row would use it.
        resolve_transform(choice.transform, choice.folding.folded_shape[-1], is_complex=False)
    title = (
        f"{' x '.join(map(str, data.shape))} within {limit}; "
        f"folded to {choice.folding.folded_shape}, {tube_in_words(*choice)}"
    )
    lineup, showing = Lineup(data, target, choice), threading.Lock()
    rows: dict[str, ComparisonRow] = {}

    def table() -> Comparison:
        final = _with_best_of_ours(rows, names, target)
        ready = [final[name] for name in itertools.takewhile(final.__contains__, names)]
        return Comparison(ready, title, choice.folding, choice.transform)

    def add_row(name: str) -> None:
        try:
            row = _row(lineup, name, exponent, measure if no_figures else None)
        except UnreachableTargetError as error:
            row = _failed_row(name, error, no_figures)
        with showing:
            rows[name] = row
            show(table())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A miss is reported in its row.
        # The free search takes longest, so it starts first.
        _side_by_side(add_row, sorted(names, key=lambda name: name != "compress"), data)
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


def _checked_methods(methods: Any, folding: Folding | None, transform: AutoTransform) -> list[str]:
    if methods is not None:
        names = [methods] if isinstance(methods, str) else list(methods)
        return [checks.check_choice("Each of methods", name, METHODS) for name in names or [""]]
    names = list(METHODS)
    if folding is not None:
        names.remove("compress")
        if folding == Folding.with_tube(folding.shape, -1) and is_named(transform, "fft"):
            names.remove("fourier")
    return names


def _row(lineup: Lineup, name: str, exponent: int, measure: Measure | None) -> ComparisonRow:
    """The lineup's array is the user's over ``2**exponent``."""
    attempt, seconds, result, folding, note = METHODS[name].run(lineup)
    if not (reached := attempt.meets(lineup.target)):
        note = f"cannot reach the target; nearest at {note}"
    result = formats.rescaled(result, exponent)
    figures = measure(formats.unfolded(result, folding)) if measure else {}
    return ComparisonRow(
        name,
        *attempt,
        compression_ratio=count_numbers(lineup.array) / attempt.n_params,
        seconds=seconds,
        rank=tuple(map(int, result.rank)),
        reached=reached,
        note=note,
        tube_length=getattr(result, "tube_length", 1),
        _details={"decomposition": result, "folding": folding, "metrics": figures},
    )


def _failed_row(name: str, error: Exception, figures: dict[str, float]) -> ComparisonRow:
    note, details = f"cannot reach the target: {error}", {"metrics": figures}
    return ComparisonRow(
        name, math.nan, 0, math.nan, 0.0, (), reached=False, note=note, _details=details
    )


def _with_best_of_ours(
    rows: dict[str, ComparisonRow], names: list[str], target: TradeOff
) -> dict[str, ComparisonRow]:
    """The free search is greedy, so another row may beat it. "compress" waits for all of ours."""
    if "compress" not in rows:
        return rows
    ours = [name for name in names if METHODS[name].is_ours]
    if not all(name in rows for name in ours):
        return {name: row for name, row in rows.items() if name != "compress"}
    own = rows["compress"]
    best = min(
        (row for row in (own, *map(rows.__getitem__, ours)) if row.reached),
        key=lambda row: Attempt(row.rel_error, row.n_params).score(target),
        default=own,
    )
    if best is own or (best.n_params == own.n_params and isinstance(target, ErrorTarget)):
        return rows
    found = f"{own.n_params:,} numbers at {own.rel_error:.4g}" if own.n_params else "nothing"
    note = f'as "{METHODS[best.method].label}"; the free search found {found}'
    seconds = own.seconds + best.seconds
    return rows | {"compress": replace(best, method="compress", seconds=seconds, note=note)}
