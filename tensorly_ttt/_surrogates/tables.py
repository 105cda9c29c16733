"""The user's runs and points, checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _backend
from .._common import checks
from .._common.errors import AccuracyWarning
from .._common.estimators import column_names
from .parameters import Parameter, parse, uniform

FEWEST_RUNS = 5  # one to hold out, and a few to fit
_TOLERANCE = 0.01  # of its range; a value that is further outside is no rounding error
# Of `n` random runs, the extremes leave out about 1 / n of the distribution at each end. They leave
# out more than this many times as much in one case of thousands.
_BY_CHANCE = 10
_HARMLESS_GAP = 0.1  # of the distribution; across that little, polynomials carry on well


class Table(NamedTuple):
    """The runs that succeeded, on the host and in double precision."""

    parameters: list[Parameter]
    X: np.ndarray
    Y: np.ndarray
    failed: np.ndarray  # the parameters of the others


def numbers_of(data: Any, name: str) -> np.ndarray:
    """A copy on the host. Masked entries become NaN."""
    data = _backend.in_memory(data)
    array = data if np.ma.isMaskedArray(data) else _backend.to_host(data)
    if array.dtype.kind in "SUMm":
        raise TypeError(f"{name} must hold numbers; got dtype {array.dtype}. Convert it first.")
    return np.asarray(
        np.ma.filled(array.astype(complex if array.dtype.kind == "c" else float), np.nan)
    )


def by_name(points: Any, names: Sequence[str]) -> Any:
    """The columns `names` of a DataFrame, in that order. Anything else stays as it is."""
    if (columns := column_names(points)) is None:
        return points
    if missing := [name for name in names if name not in columns]:
        raise ValueError(f"X lacks the columns {missing}. It has {columns}.")
    return points[list(names)]


def check_matrix(shape: tuple[int, ...], n_parameters: int | None, *, is_complex: bool) -> None:
    """The first sentences are those by which scikit-learn's checks know each fault."""
    if is_complex:
        raise ValueError("Complex data not supported in X. Pass its two parts as two parameters.")
    if len(shape) != 2:
        raise ValueError(
            f"Reshape your data: X must be (runs, parameters); got shape {shape}. For one run pass "
            "x[None], and for one parameter x[:, None]."
        )
    if shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if n_parameters not in (None, shape[1]):
        raise ValueError(
            f"X has {shape[1]} features, but TubalSurrogate is expecting {n_parameters} features "
            "as input: one column for each parameter."
        )


def check_finite(points: np.ndarray) -> None:
    if len(rows := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise ValueError(f"X holds NaN or inf, first in row {rows[0]}. Leave out such rows.")


def outside(points: np.ndarray, parameters: list[Parameter], tolerance: float = 0.0) -> str | None:
    """In words, the first parameter with values beyond its range, if there is one."""
    for each, values in zip(parameters, points.T, strict=True):
        margin = max(tolerance, _TOLERANCE) * (each.high - each.low or _TOLERANCE * abs(each.high))
        if values.min() < each.low - margin or values.max() > each.high + margin:
            return (
                f"{each.name!r} is given from {values.min():.4g} to {values.max():.4g}, but its "
                f"range is {each.low:.4g} to {each.high:.4g}"
            )
    return None


def chance_gap(n_runs: int) -> float:
    """The share of a distribution that so many runs may leave out by chance."""
    return _BY_CHANCE / n_runs


def checked_table(X: Any, Y: Any, given: Any) -> Table:
    """`given` is the argument ``parameters``. A run whose response is not finite has failed."""
    if Y is None:
        raise ValueError("TubalSurrogate requires y to be passed, but the target y is None.")
    parameters = None if given is None else parse(given)
    names = column_names(X) if given is None else list(given)
    X, Y = numbers_of(by_name(X, names or ()), "X"), numbers_of(Y, "Y")
    check_matrix(X.shape, None if given is None else len(given), is_complex=np.iscomplexobj(X))
    check_finite(X)
    if Y.shape[:1] != X.shape[:1] or 0 in Y.shape[1:]:
        raise ValueError(
            f"X has {len(X)} runs, so Y must have shape ({len(X)},), ({len(X)}, T) or "
            f"({len(X)}, *channels, T); got {Y.shape}."
        )
    is_good = np.isfinite(Y).all(axis=tuple(range(1, Y.ndim)))
    if (count := len(np.unique(X[is_good], axis=0))) < FEWEST_RUNS:
        raise ValueError(
            f"A surrogate needs at least {FEWEST_RUNS} different runs without NaN or inf in Y; got "
            f"{count} sample(s). Aim at twenty or more for each parameter."
        )
    if parameters is None:
        names = names or [f"x{n}" for n in range(X.shape[1])]
        parameters = list(map(uniform, names, X.min(axis=0), X.max(axis=0)))
    elif fault := outside(X, parameters):
        raise ValueError(f"{fault}. Check the units and the order of the columns, or widen it.")
    return Table(parameters, X[is_good], Y[is_good], X[~is_good])


def warn_of_gaps(table: Table, first_error: BaseException | None = None) -> None:
    """Held-out runs lie where the others do, so they cannot tell the error elsewhere."""
    parameters, X, _, failed = table
    if len(failed):
        checks.warn(
            f"{len(failed)} of {len(X) + len(failed)} runs failed, and are left out; failed_ has "
            "their parameters. Where they cluster, the surrogate and error_ say nothing."
            + ("" if first_error is None else f" The first exception was {first_error!r}."),
            AccuracyWarning,
        )
    for each, values in zip(parameters, X.T, strict=True):
        gap = np.diff(each.cdf(np.sort(values)), prepend=0, append=1).max()
        is_constant = np.ptp(values) == 0
        if each.low < each.high and (is_constant or gap > _HARMLESS_GAP + chance_gap(len(X))):
            checks.warn(
                f"The runs {'do not vary' if is_constant else 'skip a wide part of'} "
                f"{each.name!r}: {gap:.0%} of its distribution has none in a row, and error_ does "
                "not cover that. Add runs there, or narrow its range.",
                AccuracyWarning,
            )
