"""What geophysicists use for missing traces. Time is last, and `known` broadcasts along it."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import scipy.fft

Fill = Callable[[np.ndarray, np.ndarray], np.ndarray]
_POCS_STEPS = 60
_REDUCTION_STEPS = 20


def _windows(length: int, width: int) -> list[tuple[slice, np.ndarray]]:
    """They overlap by half, and the squares of their tapers add up to 1."""
    if width >= length:
        return [(slice(None), np.ones(length))]
    starts = [*range(0, length - width, width // 2), length - width]
    tapers = np.zeros((len(starts), length))
    for taper, start in zip(tapers, starts, strict=True):
        taper[start : start + width] = np.hanning(2 * width + 1)[1::2] ** 0.5
    tapers /= np.linalg.norm(tapers, axis=0)
    return [(slice(s, s + width), x[s : s + width]) for s, x in zip(starts, tapers, strict=True)]


def by_frequency(
    fill: Fill, data: np.ndarray, known: np.ndarray, window: tuple[int, int]
) -> np.ndarray:
    """Fill the Fourier slices of each window, which spans so many traces and samples."""
    filled = np.zeros(data.shape)
    for (traces, across), (samples, along) in itertools.product(
        *map(_windows, data.shape[-2:], window)
    ):
        spectra = scipy.fft.rfft((data[..., traces, samples] * along).astype(np.float32))
        slices = fill(np.moveaxis(spectra, -1, 0), known[..., traces, 0])
        part = scipy.fft.irfft(np.moveaxis(slices, 0, -1), len(along))
        filled[..., traces, samples] += part * along * across[:, None] ** 2
    return filled


def fk_pocs(slices: np.ndarray, known: np.ndarray, last: float, *, shared: bool) -> np.ndarray:
    """Projection onto convex sets (Abma and Kabir, 2006).

    At each frequency, keep the strong wavenumbers, restore the recorded traces, and repeat while
    the threshold sinks to the share `last` of the largest coefficient: that of all frequencies if
    it is `shared`. The threshold is the garrote, between a soft one and a hard one.
    """
    axes, inner = tuple(range(1, slices.ndim)), (slice(None), *map(slice, known.shape))
    # The grid is doubled against wrap-around. With four axes, that would take too long.
    filled = np.pad(slices, [(0, 0), *((0, n if known.ndim <= 2 else n // 2) for n in known.shape)])
    largest = abs(scipy.fft.fftn(filled, axes=axes)).max(None if shared else axes, keepdims=True)
    for share in np.geomspace(0.9, last, _POCS_STEPS).tolist():
        spectrum, threshold = scipy.fft.fftn(filled, axes=axes), share * largest + 1e-20
        spectrum *= 1 - (threshold / np.maximum(abs(spectrum), threshold)) ** 2
        filled = scipy.fft.ifftn(spectrum, axes=axes)
        np.copyto(filled[inner], slices, where=known)
    return filled[inner]


def rank_reduction(slices: np.ndarray, known: np.ndarray, rank: int, damping: int) -> np.ndarray:
    """Damped rank reduction (Chen et al., 2016): the Hankel matrix of a plane wave has rank 1.

    Products with that matrix are correlations, so it is never formed. Its singular vectors improve
    by one subspace iteration in each step.
    """
    grid, axes = known.shape, tuple(range(-known.ndim, 0))
    tall = tuple(n // 2 + 1 for n in grid)
    wide = tuple(n + 1 - rows for n, rows in zip(grid, tall, strict=True))

    def spectra(vectors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return scipy.fft.fftn(vectors.mT.reshape(len(vectors), -1, *shape), grid, axes)

    def times(data: np.ndarray, vectors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The Hankel matrix, or its transpose, times the conjugates of vectors of this shape."""
        whole = scipy.fft.ifftn(data * spectra(vectors, shape).conj(), axes=axes)
        valid = whole[..., *(slice(n + 1 - m) for n, m in zip(grid, shape, strict=True))]
        return valid.reshape(*valid.shape[:2], -1).mT

    def antidiagonal_sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return scipy.fft.ifftn(np.sum(spectra(left, tall) * spectra(right, wide), 1), axes=axes)

    counts = antidiagonal_sums(*(np.ones((1, np.prod(x), 1)) for x in (tall, wide))).real
    right = np.random.default_rng(0).standard_normal((len(slices), np.prod(wide), rank + 2))
    filled = slices
    for _ in range(_REDUCTION_STEPS):
        data = scipy.fft.fftn(filled, axes=axes)[:, None]
        basis = np.linalg.qr(times(data, right, wide))[0]
        right, values, turn = np.linalg.svd(times(data, basis, tall), full_matrices=False)
        values = values * np.maximum(1 - (values[:, [rank]] / (values + 1e-30)) ** damping, 0)
        low = antidiagonal_sums(basis @ turn.mT * values[:, None], right) / counts
        # A longer step in the gaps makes up for the share of the traces that pull on the fit.
        filled = low + known * (slices - low) / np.sqrt(known.mean() or 1)
    return low


def fx_prediction(data: np.ndarray, order: int, width: int) -> np.ndarray:
    """Spitz's method (1991) for the odd traces of each line, in windows of `width` even ones.

    The filter that predicts the even traces at half of a frequency predicts all traces at that
    frequency. The odd traces are those that it then predicts best, in both directions.
    """
    length, filled = data.shape[-1], data.copy()
    for traces in filled.reshape(-1, *data.shape[-2:]):
        even = traces[::2]
        halved = scipy.fft.rfft(even, 2 * length)[:, : length // 2 + 1].T
        spectra, count = scipy.fft.rfft(even).T, min(width, len(even))
        for gap in range(len(even) - 1):
            first = int(np.clip(gap + 1 - count // 2, 0, len(even) - count))
            window = slice(first, first + count)
            odd = _predicted(halved[:, window], spectra[:, window], order)
            traces[2 * gap + 1] = scipy.fft.irfft(odd[:, gap - first], length)
    return filled


def _predicted(halved: np.ndarray, spectra: np.ndarray, order: int) -> np.ndarray:
    runs = np.lib.stride_tricks.sliding_window_view(halved, order + 1, axis=1)
    runs = np.concatenate([runs, runs[..., ::-1].conj()], axis=1)
    weights = (np.linalg.pinv(runs[..., :-1], rcond=0.03) @ runs[..., -1:])[..., 0]
    taps, size = np.c_[-weights, np.ones(len(weights))], 2 * spectra.shape[1] - 1
    shifts = np.array([np.eye(size - order, size, lag) for lag in range(order + 1)])
    errors = np.concatenate([np.tensordot(t, shifts, 1) for t in (taps, taps[:, ::-1].conj())], 1)
    known = errors[..., ::2] @ spectra[..., None]
    return -(np.linalg.pinv(errors[..., 1::2], rcond=0.03) @ known)[..., 0]


def linear(data: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Between the nearest recorded traces along the last axis before time."""
    filled, places = data * known, np.arange(data.shape[-2])
    for index in np.ndindex(data.shape[:-2]):
        if len(seen := np.flatnonzero(known[index])):
            filled[index] = np.transpose([np.interp(places, seen, x) for x in data[index][seen].T])
    return filled
