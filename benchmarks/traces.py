"""Missing traces: `complete` with default arguments, beside rivals tuned on the truth."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
import scipy.signal
from common import Inputs, run_sections, table, timed
from waves import every_second, line, noisy, planes, recorded, scatterers, snr, wall

import tensorly_ttt as ttt

HEADINGS = ["input, missing", "default", "seconds", "linear", "FK-POCS or f-x"]
STEPS = 100  # of FK-POCS


def fk_pocs(
    data: np.ndarray,
    known: np.ndarray,
    window: int | None,
    shared: bool,
    padding: float,
    last: float,
) -> np.ndarray:
    """Projection onto convex sets (Abma and Kabir, 2006), in windows of time or on whole traces.

    At each frequency, keep the strong wavenumbers, restore the recorded traces, and repeat while
    the threshold sinks to the share `last` of the largest coefficient: that of all frequencies if
    it is `shared`. The grid is extended by the factor `padding`. The threshold is the garrote,
    between a soft one and a hard one.
    """
    grid, length = data.shape[:-1], data.shape[-1]
    taper = {"window": "cosine", "nperseg": window}
    traces = (data * known).astype(np.float32)
    spectra = scipy.signal.stft(traces, **taper)[2] if window else scipy.fft.rfft(traces)
    slices = np.ascontiguousarray(np.moveaxis(spectra.reshape(*grid, -1), -1, 0))
    axes, inner = tuple(range(1, data.ndim)), (slice(None), *map(slice, grid))
    filled = np.pad(slices, [(0, 0), *((0, round((padding - 1) * size)) for size in grid)])
    largest = (
        abs(scipy.fft.fftn(filled, axes=axes)).max(None if shared else axes, keepdims=True) + 1e-20
    )
    for threshold in np.geomspace(0.9 * largest, last * largest, STEPS, dtype=np.float32):
        spectrum = scipy.fft.fftn(filled, axes=axes)
        spectrum *= 1 - (threshold / np.maximum(abs(spectrum), threshold)) ** 2
        filled = scipy.fft.ifftn(spectrum, axes=axes)
        np.copyto(filled[inner], slices, where=known[..., 0])
    spectra = np.moveaxis(filled[inner], 0, -1).reshape(spectra.shape)
    if window:
        return scipy.signal.istft(spectra, **taper)[1][..., :length]
    return scipy.fft.irfft(spectra, length)


def best_fk_pocs(truth: np.ndarray, data: np.ndarray, known: np.ndarray) -> float:
    padding = 2 if truth.ndim <= 3 else 1  # doubling four axes would take 16 times as long
    kinds = (None, True), (None, False), (32, False)
    settings = [(*kind, padding, last) for kind in kinds for last in (0.1, 0.01)]
    return max(snr(truth, fk_pocs(data, known, *each), known) for each in settings)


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


def row(name: str, truth: np.ndarray, missing: float | None, noise: float = 0) -> list[Any]:
    """With `missing` None, every second trace is lost."""
    data = noisy(truth, noise)
    known = every_second(truth) if missing is None else recorded(truth, missing)
    seconds, out = timed(lambda: ttt.complete(data * known, known))
    if missing is None:
        settings = [(order, width) for order in (1, 2, 3) for width in (6, 12)]
        rival = max(snr(truth, fx_prediction(data * known, *each), known) for each in settings)
    else:
        rival = best_fk_pocs(truth, data, known)
    scores = snr(truth, out.tensor, known), seconds, snr(truth, linear(data, known), known), rival
    gaps = "every second" if missing is None else f"{missing:.0%}"
    return [f"{name}, {gaps}", *(f"{each:.1f}" for each in scores)]


def measured(inputs: Inputs) -> None:
    rows = [row("seismic", inputs.seismic(), missing) for missing in (0.5, 0.8, None)]
    rows += [row("ultrasound", inputs.ultrasound(), missing) for missing in (0.7, None)]
    table("Measured traces: SNR in dB on the gaps", HEADINGS, rows)


def synthetic(_: Inputs) -> None:
    rows = [
        row("line", line(), 0.5),
        row("line", line(), None),
        row("wall", wall(), 0.5),
        row("scatterers with 5% noise", scatterers(slowness=3, start=60), 0.7, noise=0.05),
        row("planes", planes(), 0.8),
        row("planes with 100% noise", planes(), 0.8, noise=1),
    ]
    table("Synthetic traces: SNR in dB on the gaps, against the clean signal", HEADINGS, rows)


if __name__ == "__main__":
    run_sections(__doc__, measured, synthetic)
