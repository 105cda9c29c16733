"""Missing traces whose Fourier slices have few wavenumbers, though not a low rank.

The echo of a flat wall is such a case, since it depends on the distance between sender and
receiver. This is projection onto convex sets (Abma and Kabir, 2006): keep the strong wavenumbers of
each slice, restore the recorded traces, and repeat while the threshold sinks.
"""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._decomposition.filling import taken
from ..._slices.trains import pad
from ..problem import Fit, Problem
from . import spectra
from .interpolation import interpolated

_PADDING = 0.5  # each axis grows by this share, so that a wave need not be periodic on the grid
_MOST_AXES = 3  # the padding of more axes costs too much, and trains are far ahead there
_PERIODS = 8  # the length of a window; it holds few arrivals, and still resolves their frequency
_FAINT = 1e-3  # the faintest slices are dropped, up to this share of the energy
# The threshold, as a share of a slice's strongest wavenumber, sinks by this factor in each step.
_COOLING = 0.92
_STEPS = 10  # in a round, which is the time between two looks at the held-back traces
_MOST_ROUNDS = 6  # the threshold is then below 1%, where it lets almost all through


def suits(problem: Problem) -> bool:
    return 1 < sum(size > 1 for size in problem.values.shape[:-1]) <= _MOST_AXES


def _over_grid(kind: str, slices: Tensor) -> Tensor:
    """The "fft" or "ifft" along all axes but the first."""
    for _ in range(slices.ndim - 1):
        slices = tl.moveaxis(_backend.fourier(kind, slices, slices.shape[-1]), -1, 1)
    return slices


def _strong_part(slices: Tensor, share: float) -> Tensor:
    """Under the garrote, which lies between a soft threshold and a hard one."""
    spectrum = _over_grid("fft", slices)
    powers = (spectrum * tl.conj(spectrum)).real
    peaks = tl.max(tl.reshape(powers, (len(powers), -1)), axis=1)
    floor = tl.reshape(share**2 * peaks, (-1,) + (1,) * (slices.ndim - 1))
    gains = 1 - floor / tl.where(powers > floor, powers, floor + (floor == 0))
    return _over_grid("ifft", spectrum * gains)


def fit(problem: Problem, rounds: int = _MOST_ROUNDS) -> Fit:
    """For so many rounds, or until the error on the held-back traces rises."""
    recorded, deviation = spectra.recorded_traces(problem), problem.deviation or 1.0
    grid = recorded.shape
    traces = interpolated(problem, [len(grid)]) - problem.mean
    traces = _backend.as_single(traces / deviation)
    window = spectra.window_of(_PERIODS * spectra.mean_period(traces), traces)
    slices = spectra.slices_of(traces, window)
    rows = tl.reshape(slices, (-1, *grid))
    loud = spectra.loud_rows(rows, _FAINT)
    data, margins = taken(rows, loud, 0), [int(_PADDING * size) for size in grid]
    for axis, margin in enumerate(margins, start=1):
        data = pad(data, axis, 0, margin)
    is_recorded = _backend.host_mask(np.pad(recorded, [(0, each) for each in margins]), data)

    guess, best, least, needed = data, problem.values, math.inf, 0
    for done in range(min(rounds, problem.n_iter_max)):
        for step in range(done * _STEPS, (done + 1) * _STEPS):
            guess = _strong_part(tl.where(is_recorded, data, guess), _COOLING ** (step + 1))
        inner = spectra.placed(guess[(slice(None), *map(slice, grid))], loud, rows)
        found = spectra.traces_of(tl.reshape(inner, slices.shape), window, traces)
        estimate = _backend.in_precision_of(found, problem.values) * deviation + problem.mean
        if (error := problem.error(estimate)) >= least:
            break
        best, least, needed = estimate, error, done + 1
        if problem.report(estimate, error):
            break
    return Fit(
        model="wavenumbers",
        estimate=best,
        error=least,
        converged=True,
        again=lambda whole: fit(whole, needed),
    )
