"""Missing traces along a line, by kriging under a learned mixture of slopes.

Regular gaps alias: in one Fourier slice, several plane waves fit the recorded traces equally well,
so no rank can tell the answer. But an arrival has the same *slope*, its delay from one trace to the
next, at all frequencies, and its aliases do not. So each small window of the line learns how its
power is spread over the slopes. That gives the covariance of its traces at each frequency, and with
it their best linear prediction. The powers then become those of the prediction, which sharpens them
step by step, as in a high-resolution Radon transform.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._decomposition.filling import taken
from ..._numerics import linalg
from ..._numerics.threads import spans
from ..problem import Fit, Problem
from . import spectra
from .interpolation import interpolated

# The steepest slope, in mean periods from one trace to the next. From 0.8 to 2, the results on
# measured traces move by under 0.5 dB.
_STEEPEST = 1.2
_OVERSAMPLING = 3  # the slopes lie this many times closer than a window can resolve them
_MOST_SLOPES = 501  # a window around a very wide gap would otherwise fill the memory
_ENTRIES_AT_ONCE = 2**21  # of the table of windows, frequencies and slopes
_NEGLECTED = 0.01  # frequencies are dropped up to this share of what is taken to be noise
_LEAST_NOISE = 1000  # in units of eps, so that a covariance stays well enough conditioned
# With few traces held back, a better setting may follow one that has this many times the least
# squared error.
_SETBACK = 1.5


class Setting(NamedTuple):
    """What the held-back traces choose."""

    traces: int  # the recorded traces in a window
    periods: int  # the length of a window
    noise: float  # the share of the power that no slope explains
    steps: int


# From curved or noisy arrivals, as in measured data, to clean and straight ones.
_SETTINGS = (
    Setting(traces=4, periods=8, noise=3e-2, steps=5),
    Setting(traces=8, periods=32, noise=3e-3, steps=6),
    Setting(traces=12, periods=64, noise=1e-5, steps=8),
)


def fits(problem: Problem, axes: Sequence[int]) -> Iterator[Fit]:
    """With ever larger windows, for as long as that helps."""
    least = math.inf
    for setting in _SETTINGS:
        yield (fit := _fit(problem, axes, setting))
        if fit.error > _SETBACK * least or problem.progress.stopped:
            return
        least = min(least, fit.error)


def _fit(problem: Problem, axes: Sequence[int], setting: Setting) -> Fit:
    """Along the first of `axes`. The lines that hold no data are left to the next, and so on."""
    recorded = spectra.recorded_traces(problem)
    traces = interpolated(problem, [recorded.ndim]) - problem.mean
    period = spectra.mean_period(traces)
    for axis in axes:
        if (reached := recorded | recorded.any(axis, keepdims=True)).sum() > recorded.sum():
            lines = np.moveaxis(recorded, axis, -1).reshape(-1, recorded.shape[axis])
            filled = _predicted(tl.moveaxis(traces, axis, -2), lines, period, setting)
            is_recorded = _backend.host_mask(recorded[..., None], traces)
            traces = tl.where(is_recorded, traces, tl.moveaxis(filled, -2, axis))
            recorded = reached
    estimate = traces + problem.mean
    problem.report(estimate, error := problem.error(estimate))
    return Fit(
        model="slopes",
        estimate=estimate,
        error=error,
        converged=True,
        again=lambda whole: _fit(whole, axes, setting),
    )


class Window(NamedTuple):
    """A stretch of a line. Those that are alike share their tables."""

    width: int
    recorded: tuple[int, ...]  # the places within it


def _windows(lines: np.ndarray, count: int) -> dict[Window, list[int]]:
    """Half-overlapping windows of `count` recorded traces, and the flat places where they start."""
    starts, size = defaultdict(list), lines.shape[1]
    for number, line in enumerate(lines):
        seen = np.flatnonzero(line)
        last = max(len(seen) - count, 0)
        for first in [*range(0, last, count // 2), last] if len(seen) else []:
            own = seen[first : first + count]
            start, stop = own[0] if first else 0, own[-1] + 1 if first < last else size
            if stop - start > len(own):
                window = Window(int(stop - start), tuple(own - start))
                starts[window].append(number * size + start)
    return starts


def _predicted(traces: Tensor, lines: np.ndarray, period: float, setting: Setting) -> Tensor:
    """The missing traces along the last axis before time. `lines` is True at the recorded ones."""
    length = spectra.window_of(setting.periods * period, traces)
    slices = spectra.slices_of(traces, length)
    loud = spectra.loud_rows(slices, _NEGLECTED * setting.noise)
    data, frequencies = taken(slices, loud, 0), spectra.frequencies_of(traces, length)[loud]
    total, weights = tl.zeros_like(data), np.zeros(lines.size)
    for window, starts in _windows(lines, setting.traces).items():
        count = min(2 * math.ceil(_OVERSAMPLING * _STEEPEST * window.width) + 1, _MOST_SLOPES)
        slopes, offsets = np.linspace(-1, 1, count) * _STEEPEST * period, np.arange(window.width)
        phases = frequencies[:, None, None] * slopes[:, None] * offsets
        waves = _backend.constant(np.exp(-1j * phases), data)
        taper = np.sin(np.pi * (offsets + 0.5) / window.width) ** 2
        for span in spans(len(starts), _ENTRIES_AT_ONCE // (len(loud) * data.shape[1] * count)):
            places = np.array(starts[span])[:, None] + offsets
            known = taken(data, places[:, window.recorded], 2)
            guess = _kriged(known, waves, window, setting) * _backend.constant(taper, data)
            for offset in offsets:  # Windows overlap, so one update could name a place twice.
                where = (slice(None), slice(None), _backend.indices(places[:, offset], data))
                total = _backend.add_at(total, where, guess[..., offset])
            np.add.at(weights, places, np.broadcast_to(taper, places.shape))
    mean = total / _backend.constant(weights + (weights == 0), total)
    return spectra.traces_of(spectra.placed(mean, loud, slices), length, traces)


def _kriged(known: Tensor, waves: Tensor, window: Window, setting: Setting) -> Tensor:
    """From ``(frequencies, ..., recorded traces)`` to all the traces of those windows.

    `waves` is ``(frequencies, slopes, traces)``: the phases of a plane wave of each slope.
    """
    (n_frequencies, n_slopes, _), count = waves.shape, len(window.recorded)
    data = tl.reshape(known, (n_frequencies, -1, count))
    seen = taken(waves, np.array(window.recorded), 2)
    products = tl.reshape(
        seen[..., None] * tl.conj(seen)[:, :, None], (n_frequencies, n_slopes, -1)
    )
    noise = max(setting.noise, _LEAST_NOISE * _backend.eps(data)) * _backend.identity(count, data)
    # At first, steep slopes are less likely, which settles the ties between aliases.
    prior = _backend.constant(np.exp(-(np.linspace(-1, 1, n_slopes) ** 2)), data)
    amplitudes = tl.matmul(data, linalg.adjoint(seen)) * prior
    for _ in range(setting.steps):
        powers = tl.sum((amplitudes * tl.conj(amplitudes)).real, axis=0)
        totals = tl.sum(powers, axis=1)[:, None]
        powers = _backend.as_complex(powers / (totals + float(_backend.finfo(totals).tiny)))
        covariances = tl.reshape(tl.matmul(powers, products), (*data.shape, count))
        whitened = tl.solve(covariances + noise, data[..., None])[..., 0]
        amplitudes = tl.matmul(whitened, linalg.adjoint(seen)) * powers
    return tl.reshape(tl.matmul(amplitudes, waves), (*known.shape[:-1], window.width))
