"""What `compare` returns: rows that keep their decompositions, in a table."""

from __future__ import annotations

import html
import itertools
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, fields, replace
from typing import Any

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.types import AnyTransform, Data
from .._folding import Folding
from . import formats, pictures
from .methods import METHODS

_WIDTHS = {"method": 23, "rel. error": 10, "numbers": 10, "ratio": 7, "seconds": 7}
_METRIC_WIDTH = 9
_LEGEND_WIDTH = 100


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
    _: KW_ONLY
    # It is no field, so that `asdict`, == and the repr see only plain figures.
    _details: InitVar[dict[str, Any] | None] = None

    def __post_init__(self, details: dict[str, Any] | None) -> None:
        object.__setattr__(self, "_details", details)

    def _detail(self, name: str) -> Any:
        return (vars(self).get("_details") or {}).get(name)

    @property
    def decomposition(self) -> Any:
        """Our train or ring, or TensorLy's TT, TR or Tucker tensor; None if it could not run."""
        return self._detail("decomposition")

    @property
    def folding(self) -> Folding | None:
        """The way from the array to the tensor that `decomposition` holds."""
        folding: Folding | None = self._detail("folding")
        return folding

    @property
    def metrics(self) -> dict[str, float]:
        """The figures that ``metrics=`` asked for, by name; NaN if the method could not run."""
        return dict(self._detail("metrics") or {})

    def to_tensor(self) -> Tensor:
        """Return the reconstruction, in the shape of the array."""
        if self.folding is None:
            reason = "it was built by hand or by an older release; run compare again"
            raise ValueError(
                f"The row {self.method!r} has no decomposition: "
                f"{reason if self.n_params else self.note}"
            )
        return formats.unfolded(self.decomposition, self.folding)

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> ComparisonRow:
        if self.decomposition is None:
            return self
        converted = {"decomposition": formats.with_tensors(self.decomposition, convert)}
        return replace(self, _details=vars(self)["_details"] | converted)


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

    def to_dict(self) -> dict[str, list[Any]]:
        """Return the fields and metrics of the rows as columns, for ``pandas.DataFrame``."""
        names = [field.name for field in fields(ComparisonRow)]
        columns = {name: [getattr(row, name) for row in self.rows] for name in names}
        return columns | _metric_columns(self.rows)

    def __repr__(self) -> str:
        legend = textwrap.wrap(_legend(self.rows), _LEGEND_WIDTH)
        return "\n".join([without_legend(self), *legend])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        headings, *rows = _cells(self.rows)
        head, body = line("th", headings), "".join(line("td", cells) for cells in rows)
        return (
            f"<table><caption>{html.escape(self.title)}</caption><thead>{head}</thead>"
            f"<tbody>{body}</tbody></table><p>{html.escape(_legend(self.rows))}</p>"
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot size against error on Matplotlib axes, and return them. Needs the "plot" extra."""
        if ax is None:
            ax = checks.import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        for row, marker in zip(self.rows, itertools.cycle("*oDPXs^v<>")):
            if row.n_params:
                ax.plot(row.rel_error, row.n_params, marker, markersize=8, label=_caption(row))
        ax.set(xlabel="relative error reached", ylabel="numbers stored", yscale="log")
        ax.set_xlim(0, 1.15 * ax.get_xlim()[1])
        ax.legend(fontsize="small")
        return ax

    def plot_reconstructions(
        self, original: Data | None = None, *, index: Any = None, figure: Any = None
    ) -> Any:
        """Draw the reconstructions side by side, and return the Matplotlib figure.

        Parameters
        ----------
        original : tensor, optional
            The array that was compared. It comes first, and each method's error is drawn too.
        index : index, optional
            The line, image or colour image to draw, such as ``np.s_[:, :, 30]`` for one band. The
            default is the middle plane over the first two axes, or the last two if those are short.
        figure : matplotlib.figure.Figure, optional
            An empty one to draw on.
        """
        shape = self.folding.shape
        if original is not None:
            original = checks.check_tensor(original, 1)
            if tuple(original.shape) != shape:
                raise ValueError(
                    f"original must be the array that was compared, of shape {shape}; got "
                    f"{tuple(original.shape)}."
                )
        index = pictures.default_index(shape) if index is None else index
        parts = [
            (f"{_caption(row)}\n{_summary(row)}", pictures.part_of(row.to_tensor(), index))
            for row in self.rows
            if row.n_params
        ]
        if not parts:
            raise ValueError("No method could run, so there is nothing to draw. Loosen the target.")
        if figure is None:
            figure = checks.import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
        pictures.draw(
            figure, parts, None if original is None else pictures.part_of(original, index)
        )
        return figure

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Comparison:
        return replace(self, rows=_backend.mapped(convert, self.rows))


def without_legend(table: Comparison) -> str:
    """The widths are fixed, so that the text can be printed while the table grows."""
    lines = [table.title]
    for name, *figures, note in _cells(table.rows):
        first, *others = *_WIDTHS.values(), *[_METRIC_WIDTH] * len(figures)
        lines.append("  ".join([name.ljust(first), *map(str.rjust, figures, others), note]))
    return "\n".join(lines)


def _cells(rows: list[ComparisonRow]) -> Iterator[tuple[str, ...]]:
    """The headings, and then each row."""
    columns = _metric_columns(rows)
    yield *_WIDTHS, *map(str.upper, columns), "note"
    for n, row in enumerate(rows):
        values = row.rel_error, row.n_params, row.compression_ratio, row.seconds
        figures = list(map(format, values, (".4g", ",", ".1f", ".2f")))
        figures += [f"{column[n]:.4g}" for column in columns.values()]
        yield _label(row), *(figures if row.n_params else "-" * len(figures)), row.note


def _metric_columns(rows: list[ComparisonRow]) -> dict[str, list[float]]:
    names = dict.fromkeys(name for row in rows for name in row.metrics)
    return {name: [row.metrics.get(name, math.nan) for row in rows] for name in names}


def _legend(rows: list[ComparisonRow]) -> str:
    meanings = [METHODS[row.method].meaning for row in rows if row.method in METHODS]
    return " ".join(dict.fromkeys(["TT: tensor train. TTT: tubal TT.", *filter(None, meanings)]))


def _label(row: ComparisonRow) -> str:
    return METHODS[row.method].label if row.method in METHODS else row.method


def _caption(row: ComparisonRow) -> str:
    return _label(row) + ("" if row.reached else " (missed)")


def _summary(row: ComparisonRow) -> str:
    return f"{row.n_params:,} numbers, error {row.rel_error:.3g}"
