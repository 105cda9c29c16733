"""One slice as a function of the parameters, and the arithmetic on its cores.

A core is ``(rank, terms, rank)``, and holds the coefficients of a matrix of polynomials. These are
orthonormal, so the norm of the coefficients is the root mean square of the function. Each slice has
its own ranks and degrees, and is tiny, so this works on single NumPy arrays and not on stacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from .bases import Bases

Cores: TypeAlias = list[np.ndarray]


class Points(NamedTuple):
    """Runs, with the parameters in the order of the cores."""

    coordinates: np.ndarray  # (parameters, runs)
    polynomials: np.ndarray  # (parameters, terms, runs)

    def taken(self, order: np.ndarray, runs: np.ndarray | slice = slice(None)) -> Points:
        return Points(*(np.ascontiguousarray(each[order][..., runs]) for each in self))


class Series(NamedTuple):
    """The train of the cores, times the plane wave ``exp(1j * slopes @ coordinates)``.

    The wave takes the steady turn of the phase that a delay causes, and so saves degrees.
    """

    cores: Cores
    slopes: np.ndarray

    def carrier(self, points: Points) -> np.ndarray:
        phases = self.slopes @ points.coordinates
        return np.exp(1j * phases) if self.slopes.any() else np.ones_like(phases)

    def at(self, points: Points) -> np.ndarray:
        return np.asarray(
            partial_products(self.cores, points.polynomials, self.carrier(points))[-1][0]
        )

    def times(self, factor: complex) -> Series:
        return self._replace(cores=[self.cores[0] * factor, *self.cores[1:]])


def partial_products(cores: Cores, polynomials: np.ndarray, start: np.ndarray) -> Cores:
    """`start` times no core, the first, the first two and so on; each ``(rank, runs)``."""
    products = [start[None]]
    for core, values in zip(cores, polynomials, strict=False):
        pairs = products[-1][:, None] * values[: core.shape[1]]
        products.append(core.reshape(-1, core.shape[2]).T @ pairs.reshape(-1, len(start)))
    return products


def mirrored(cores: Cores) -> Cores:
    return [core.T for core in reversed(cores)]


def _split(matrix: np.ndarray, cut: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SVD, without the singular values whose squares are at most `cut`. One always stays."""
    # NumPy's checks would take as long as LAPACK does on so small a matrix.
    svd = lapack.zgesvd if matrix.dtype.kind == "c" else lapack.dgesvd
    left, values, right, _ = svd(matrix, full_matrices=False)
    rank = max(int(np.count_nonzero(values**2 > cut)), 1)
    return left[:, :rank], values[:rank], right[:rank]


def _swept(cores: Cores, cut: float, steps: int) -> tuple[Cores, Cores]:
    """With the first `steps` cores left-orthonormal; and the singular values of their bonds."""
    cores, spectra = list(cores), []
    for n in range(steps):
        core, following = cores[n : n + 2]
        left, values, right = _split(core.reshape(-1, core.shape[2]), cut)
        cores[n] = left.reshape(*core.shape[:2], -1)
        carried = (values[:, None] * right) @ following.reshape(len(following), -1)
        cores[n + 1] = carried.reshape(-1, *following.shape[1:])
        spectra.append(values)
    return cores, spectra


def rounded(cores: Cores, cut: float = 0.0) -> tuple[Cores, Cores]:
    """Left-orthonormal cores without the ranks that hold at most the energy `cut`.

    Also the singular values of the bond after each core, which tell how much its columns count.
    """
    bonds = len(cores) - 1
    cores, spectra = _swept(mirrored(_swept(mirrored(cores), 0.0, bonds)[0]), cut, bonds)
    return cores, [*spectra, np.ones(1)]


def trimmed(cores: Cores, cut: float) -> Cores:
    """As `rounded`, and without the highest degrees of a core that together hold at most `cut`."""
    kept = []
    for core, values in zip(*rounded(cores, cut), strict=True):
        tails = np.cumsum(np.sum(np.abs(core * values) ** 2, axis=(0, 2))[::-1])
        kept.append(core[:, : max(np.count_nonzero(tails > cut), 1)])
    return kept


def added(trains: Sequence[Cores]) -> Cores:
    """The train of the sum. Its ranks are the sums of the terms' ranks."""
    total = []
    for column in zip(*trains, strict=True):
        rows, terms, columns = np.array([core.shape for core in column]).T
        joined = np.zeros((rows.sum(), terms.max(), columns.sum()), np.result_type(*column))
        for core, bottom, right in zip(column, rows.cumsum(), columns.cumsum(), strict=True):
            top, left = bottom - len(core), right - core.shape[2]
            joined[top:bottom, : core.shape[1], left:right] = core
        total.append(joined)
    total[0] = total[0].sum(axis=0, keepdims=True)
    total[-1] = total[-1].sum(axis=2, keepdims=True)
    return total


def in_natural_order(series: Series, order: np.ndarray, bases: Bases, cut: float) -> Cores:
    """Plain cores for the parameters 0, 1, 2 and so on. Those of `series` are for `order`."""
    cores, labels = rounded(series.cores)[0], order.tolist()
    centre = len(cores) - 1  # A cut is only fair at the one core that is not orthonormal.
    for parameter in reversed(range(len(cores))):
        if (start := labels.index(parameter)) < parameter:
            cores[: centre + 1] = mirrored(
                _swept(mirrored(cores[: centre + 1]), 0.0, centre - start)[0]
            )
            centre = parameter
        for n in range(start, parameter):
            pair = np.tensordot(cores[n], cores[n + 1], 1).transpose(0, 2, 1, 3)
            left, values, right = _split(pair.reshape(len(pair) * pair.shape[1], -1), cut)
            cores[n] = left.reshape(*pair.shape[:2], -1)
            cores[n + 1] = (values[:, None] * right).reshape(-1, *pair.shape[2:])
        labels.remove(parameter)
    if series.slopes.any():
        nodes, polynomials, analysis = bases.gauss_rule
        waves = np.exp(1j * series.slopes[np.argsort(order), None] * nodes)
        cores = [
            (analysis[n] * waves[n]) @ polynomials[n, : core.shape[1]].T @ core
            for n, core in enumerate(cores)
        ]
    return trimmed(cores, cut)
