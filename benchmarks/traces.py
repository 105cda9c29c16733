"""Missing traces: `complete` with default arguments, beside FK-POCS tuned on the truth."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.fft
from common import Inputs, run_sections, table, timed
from waves import noisy, planes, recorded, scatterers, snr

import tensorly_ttt as ttt

HEADINGS = ["input, missing", "default", "seconds", "FK-POCS"]


def fk_pocs(
    data: np.ndarray, known: np.ndarray, last: float, padding: float, power: float, steps: int = 100
) -> np.ndarray:
    """Projection onto convex sets (Abma and Kabir, 2006).

    Keep the strong coefficients of the Fourier transform over all axes, restore the recorded
    traces, and repeat while the threshold sinks to the share `last` of the largest coefficient.
    The grid is extended by the factor `padding`. A `power` of 1 is soft thresholding, 2 is the
    garrote, and infinity is hard thresholding.
    """
    extra = [(0, round((padding - 1) * size)) for size in data.shape[:-1]] + [(0, 0)]
    seen, axes = np.pad(known, extra), tuple(range(1, data.ndim))
    slices = scipy.fft.rfft(np.pad(data * known, extra).astype(np.float32))
    slices, seen = (np.ascontiguousarray(np.moveaxis(x, -1, 0)) for x in (slices, seen))
    filled, largest = slices, abs(scipy.fft.fftn(slices, axes=axes)).max()
    for threshold in largest * np.geomspace(0.99, last, steps, dtype=np.float32):
        spectrum = scipy.fft.fftn(filled, axes=axes)
        spectrum *= 1 - (threshold / np.maximum(abs(spectrum), threshold)) ** power
        filled = np.where(seen, slices, scipy.fft.ifftn(spectrum, axes=axes))
    traces = scipy.fft.irfft(np.moveaxis(filled, 0, -1), data.shape[-1])
    return traces[tuple(map(slice, data.shape))]


def row(name: str, truth: np.ndarray, missing: float, noise: float = 0) -> list[Any]:
    data, known = noisy(truth, noise), recorded(truth, missing)
    seconds, out = timed(lambda: ttt.complete(data * known, known))
    paddings = (1, 2) if truth.ndim <= 3 else (1, 1.2)  # doubling four axes takes 16 times as long
    settings = itertools.product((3e-2, 1e-2, 1e-3), paddings, (1, 2, np.inf))
    rival = max(snr(truth, fk_pocs(data, known, *each), known) for each in settings)
    scores = snr(truth, out.tensor, known), seconds, rival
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
