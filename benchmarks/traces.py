"""Missing traces: `complete` with default arguments, beside FK-POCS tuned on the truth."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
import scipy.signal
from common import Inputs, run_sections, table, timed
from waves import noisy, planes, recorded, scatterers, snr

import tensorly_ttt as ttt

HEADINGS = ["input, missing", "default", "seconds", "FK-POCS"]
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


def row(name: str, truth: np.ndarray, missing: float, noise: float = 0) -> list[Any]:
    data, known = noisy(truth, noise), recorded(truth, missing)
    seconds, out = timed(lambda: ttt.complete(data * known, known))
    scores = snr(truth, out.tensor, known), seconds, best_fk_pocs(truth, data, known)
    return [f"{name}, {missing:.0%}", *(f"{each:.1f}" for each in scores)]


def measured(inputs: Inputs) -> None:
    rows = [row("seismic", inputs.seismic(), missing) for missing in (0.5, 0.8)]
    rows.append(row("ultrasound", inputs.ultrasound(), 0.7))
    table("Measured traces: SNR in dB on the gaps", HEADINGS, rows)


def synthetic(_: Inputs) -> None:
    rows = [
        row("scatterers with 5% noise", scatterers(slowness=3, start=60), 0.7, noise=0.05),
        row("planes", planes(), 0.8),
        row("planes with 100% noise", planes(), 0.8, noise=1),
    ]
    table("Synthetic traces: SNR in dB on the gaps, against the clean signal", HEADINGS, rows)


if __name__ == "__main__":
    run_sections(__doc__, measured, synthetic)
