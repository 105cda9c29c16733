"""What the models of missing traces share: the way from traces to Fourier slices, and back."""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._decomposition.filling import real_like
from ..._slices.trains import pad
from ..._transforms import Fourier
from ..problem import Problem

_SHORTEST_TRACE = 16  # a shorter tube holds no signal to delay
_FEWEST_TRACES = 12  # with fewer, none can be spared to judge a model
# Spectra and frames differ mostly in their level, and traces do not. A tube's mean may explain
# this share of how the tubes differ.
_MOST_IN_LEVELS = 0.3


def are_traces(problem: Problem) -> bool:
    """Whether whole tubes are missing, and the others look like traces."""
    *grid, length = problem.values.shape
    if (
        length < _SHORTEST_TRACE
        or math.prod(grid) < _FEWEST_TRACES
        or recorded_traces(problem).all()
    ):
        return False
    tubes, known = (tl.reshape(x, (-1, length)) for x in (problem.with_means(), problem.known))
    differences = (tubes - tl.mean(tubes, axis=0)) * known
    levels = tl.mean(differences, axis=1)[:, None] * known
    return _backend.sum_of_squares(levels) < _MOST_IN_LEVELS * _backend.sum_of_squares(differences)


def recorded_traces(problem: Problem) -> np.ndarray:
    """On the host, for each place of the grid, whether any of its trace is known."""
    return np.asarray(_backend.to_host(problem.known).any(axis=-1))


def _taper(window: int, like: Tensor) -> Tensor:
    """Where two sine windows overlap by half, their squares add up to 1."""
    return _backend.constant(np.sin(np.pi * (np.arange(window) + 0.5) / window), like)


def slices_of(traces: Tensor, window: int | None) -> Tensor:
    """The Fourier slices ``(frequencies, windows, places)``. No window is the whole trace."""
    pieces = tl.reshape(traces, (1, -1, traces.shape[-1]))
    if window:
        half = window // 2
        padded = pad(pieces, 2, half, half + -traces.shape[-1] % half)
        halves = tl.transpose(tl.reshape(padded, (pieces.shape[1], -1, half)), (1, 0, 2))
        pieces = tl.concatenate([halves[:-1], halves[1:]], axis=2) * _taper(window, traces)
    stacks = Fourier(pieces.shape[2], _backend.is_complex(traces)).forward(pieces)
    return tl.concatenate([_backend.as_complex(stack) for stack in stacks])


def traces_of(slices: Tensor, window: int | None, like: Tensor) -> Tensor:
    """Undo `slices_of`, for traces of the shape of `like`."""
    transform = Fourier(window or like.shape[-1], _backend.is_complex(like))
    count = len(transform.groups[0])  # for real traces, these slices are real
    stacks = [real_like(slices[:count], like), slices[count:]]
    pieces = transform.inverse(stacks[: len(transform.groups)])
    if window:
        pieces = pieces * _taper(window, pieces)
        halves = pieces[1:, :, : window // 2] + pieces[:-1, :, window // 2 :]
        joined = tl.reshape(tl.transpose(halves, (1, 0, 2)), (pieces.shape[1], -1))
        pieces = joined[:, : like.shape[-1]]
    return tl.reshape(pieces, like.shape)


def frequencies_of(traces: Tensor, window: int | None) -> np.ndarray:
    """Those of `slices_of`, in radians per sample."""
    length = window or traces.shape[-1]
    order = np.concatenate(Fourier(length, _backend.is_complex(traces)).groups)
    return np.asarray(2 * np.pi * np.fft.fftfreq(length)[order])


def loud_rows(slices: Tensor, faint: float) -> np.ndarray:
    """All but the faintest, which hold the share `faint` of the energy. The loudest is last."""
    energies = _backend.to_host(_backend.squared_norms(slices))
    rising = np.argsort(energies)
    return np.asarray(rising[np.cumsum(energies[rising], dtype=float) >= faint * energies.sum()])


def placed(rows: Tensor, positions: np.ndarray, like: Tensor) -> Tensor:
    """Zeros in the shape of `like`, with `rows` at these positions of its first axis."""
    return _backend.add_at(tl.zeros_like(like), (_backend.indices(positions, like),), rows)


def mean_period(traces: Tensor) -> float:
    """In samples, from the root mean square of the frequency. It sizes windows and slopes."""
    energies = _backend.to_host(_backend.squared_norms(slices_of(traces, None))).astype(float)
    moment = float(energies @ frequencies_of(traces, None) ** 2)
    period = 2 * math.pi * math.sqrt(energies.sum() / moment) if moment else math.inf
    return float(min(period, traces.shape[-1]))


def window_of(samples: float, traces: Tensor) -> int | None:
    """An even length of about so many samples, or None if the whole trace is no longer."""
    return 2 * math.ceil(samples / 2) if samples < traces.shape[-1] else None
