"""Missing traces: whole tubes of a signal that reaches each place of a grid with its own delay.

The Fourier transform turns a delay into a factor, so each slice is close to a train of low rank.
Each step takes the TT-SVD of every slice, shrinks its singular values as is best for noise, and
restores the recorded traces. The noise level of a slice is read off its misfit, so the ranks grow
by themselves, and stop when only noise is left.

A plane wave has rank 1 however an axis is split into a coarse and a fine digit. So the slices are
folded anew in each step, and the errors of the foldings average out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._decomposition.filling import taken
from ..._folding import Folding
from ..._numerics import linalg
from ..._numerics.threads import parallel_map, spans
from ..._tensors import train_of
from ..problem import Fit, Problem
from . import spectra
from .projection import Model, projected

_SHORTEST_SPLIT = 6  # a shorter axis has no two digits that are worth a mode each
_FINE_DIGIT_RANGE = (0.6, 1.3)  # times the square root of the axis, so both digits are alike
_LEAST_WINDOWS = 4  # in a trace that is not this many windows long, they separate few arrivals
_STEPS = 10  # in a round, which is the time between two looks at the held-back traces
# The fewer traces are recorded, the slower the gaps fill. So the rounds of a trial are this number
# divided by the recorded share.
_TRIAL_LENGTH = 0.55
_FEWEST_TRIAL_ROUNDS = 2  # after a single one, the settings cannot be told apart
_MOST_TRIAL_ROUNDS = 8  # every setting takes this long, so it bounds the time
_PROGRESS = 0.97  # the search goes on while rounds bring the squared error below this share
# To save time, a trial drops the faintest slices, up to the first of these shares of the energy.
_FAINT_IN_TRIALS = (1e-2, 1e-3)
_TELLING = 3  # a squared error within this factor of what was dropped calls for the next share
_FAINT = 0.05  # after the trials, the dropped energy is at most this share of the squared error
_FAINTEST = 1e-6  # single precision resolves no smaller share of the energy
# A rank that comes too early fits the gaps' errors, and keeps them. So the noise is at first taken
# to be this share higher. Without that, errors rise by about 10%.
_EXCESS = 0.2
_COOLING = 0.6  # each round leaves this share of that excess
_FEWEST_ROUNDS = 5  # the fit to all recorded traces starts afresh, and needs these to settle
_CAREFUL_ROUNDS = 4  # only in this many last rounds do several foldings repay their time
_CAREFUL_FOLDINGS = 3  # each step of those rounds averages this many, which gains 2 to 8%
_BATCHES = 4  # the slices of a batch are padded to its largest rank, so like goes with like


class Setting(NamedTuple):
    """What the held-back traces choose."""

    in_digits: bool  # whether the axes are split
    window: int | None = None  # short windows hold few arrivals each; None is the whole trace
    regularisation: float = 0.9  # the noise is taken to be this multiple of the misfit
    momentum: float = 0.8  # the gaps move slowly, so each step repeats this share of the last one
    # The better a slice is fitted, the more its misfit understates the noise. So a perfect fit gets
    # this much more regularisation, and a partial one gets its share.
    bias_correction: float = 0.0


_SETTINGS = (
    Setting(in_digits=False),
    Setting(in_digits=True),
    Setting(in_digits=True, window=32),
    Setting(in_digits=True, window=128),
    # These suit a few clean arrivals.
    Setting(in_digits=False, regularisation=0.8, momentum=0.7, bias_correction=0.7),
    Setting(in_digits=True, regularisation=0.75, momentum=0.7, bias_correction=0.5),
)


def fit(problem: Problem) -> Fit:
    """A short trial of each setting. The best goes on for as long as it improves."""
    *grid, length = problem.values.shape
    mean, variance = problem.mean, problem.deviation**2 or 1.0
    has_bonds = sum(size > 1 for size in grid) > 1
    rounds = round(_TRIAL_LENGTH * linalg.size(problem.values) / problem.n_known)
    rounds = min(max(rounds, _FEWEST_TRIAL_ROUNDS), _MOST_TRIAL_ROUNDS)

    def start(setting: Setting) -> State:
        return State(setting, mean, math.sqrt(variance), 0 * problem.values + mean)

    def trial(faint: float, setting: Setting) -> State:
        state = start(setting)
        for _ in range(min(rounds, problem.n_iter_max)):
            state = state.advanced(problem, faint)
        return state

    settings = [
        each
        for each in _SETTINGS
        if (each.in_digits or has_bonds) and _LEAST_WINDOWS * (each.window or 0) <= length
    ]
    for faint in _FAINT_IN_TRIALS:
        best = min((trial(faint, each) for each in settings), key=lambda state: state.error)
        if best.error > _TELLING * faint * variance:
            break
    for _ in range(problem.n_iter_max):
        faint = max(min(_FAINT * best.error / variance, faint), _FAINTEST)
        latest = best.advanced(problem, faint)
        has_settled = latest.error >= _PROGRESS * best.error
        best = latest if latest.error < best.error else best
        if has_settled:
            break

    def again(whole: Problem) -> Fit:
        state = start(best.setting)
        for left in reversed(range(min(max(best.rounds, _FEWEST_ROUNDS), whole.n_iter_max))):
            state = state.advanced(whole, faint, _CAREFUL_FOLDINGS if left < _CAREFUL_ROUNDS else 1)
        return _as_fit(whole, state.estimate)

    return replace(_as_fit(problem, best.estimate), converged=has_settled, again=again)


def _as_fit(problem: Problem, estimate: Tensor) -> Fit:
    """Its train keeps what stands out of the misfit, with the axes as they are."""
    model = Model(Folding.with_tube(tuple(estimate.shape), estimate.ndim - 1), "fft", None)
    return Fit(
        model="Fourier trains",
        estimate=estimate,
        error=problem.error(estimate),
        converged=True,
        folding=model.folding,
        transform=model.transform,
        train=lambda: train_of(projected(model, estimate, problem.misfit(estimate))),
    )


@dataclass(frozen=True)
class State:
    """The iteration under one setting."""

    setting: Setting
    mean: Tensor
    deviation: float  # with mean 0 and deviation 1, single precision suits data of any size
    estimate: Tensor
    slices: Tensor | None = None  # the model; None is all zeros
    error: float = math.inf
    rounds: int = 0

    def advanced(self, problem: Problem, faint: float, n_foldings: int = 1) -> State:
        """After a round. Gaps within a recorded trace count as known, at the last estimate."""
        if problem.progress.stopped:
            return self
        setting, window, grid = self.setting, self.setting.window, tuple(self.estimate.shape[:-1])
        traces = _backend.as_single((problem.filled(self.estimate) - self.mean) / self.deviation)
        data = spectra.slices_of(traces, window)
        recorded = tl.sum(problem.known, axis=len(grid)) > 0
        shuffle = partial(_shuffle, grid, problem.generator, in_digits=setting.in_digits)
        foldings = [[shuffle() for _ in range(n_foldings)] for _ in range(_STEPS)]
        start = 0 * data if self.slices is None else self.slices
        excess = _EXCESS * _COOLING**self.rounds
        warm = setting._replace(regularisation=setting.regularisation * (1 + excess))
        slices, average = _improved(data, start, recorded, foldings, warm, faint)
        traces = _backend.in_precision_of(spectra.traces_of(average, window, traces), self.estimate)
        estimate = traces * self.deviation + self.mean
        problem.report(estimate, error := problem.error(estimate))
        return replace(self, estimate=estimate, slices=slices, error=error, rounds=self.rounds + 1)


class Shuffle(NamedTuple):
    """A folding of the grid, in which a few places may appear twice."""

    places: np.ndarray  # the flat position in the grid of each entry of the folded slice
    back: np.ndarray  # a flat position in the folded slice of each place


def _shuffle(grid: tuple[int, ...], generator: Any, *, in_digits: bool) -> Shuffle:
    """The fine digits in a random order, and then the coarse ones."""
    runs = []
    for size in grid:
        fine = size
        if in_digits and size >= _SHORTEST_SPLIT:
            least, most = (round(share * math.sqrt(size)) for share in _FINE_DIGIT_RANGE)
            fine = int(generator.choice(range(max(least, 2), most + 1)))
        # Runs of neighbours cover the axis. They overlap if their length does not divide it.
        starts = np.linspace(0, size - fine, math.ceil(size / fine)).round().astype(int)
        runs.append(starts[:, None] + np.arange(fine))
    places = np.ravel_multi_index(np.ix_(*(each.ravel() for each in runs)), grid)
    order = [2 * axis + digit for digit in (1, 0) for axis in generator.permutation(len(grid))]
    places = places.reshape([size for each in runs for size in each.shape]).transpose(order)
    back, copies = np.empty(math.prod(grid), int), generator.permutation(places.size)
    back[places.ravel()[copies]] = copies
    return Shuffle(np.ascontiguousarray(places.squeeze()), back)


def _improved(
    data: Tensor,
    model: Tensor,
    recorded: Tensor,
    foldings: Sequence[Sequence[Shuffle]],
    setting: Setting,
    faint: float,
) -> list[Tensor]:
    """The slices `model` after a step for each list of `foldings`, and their mean over the later
    half of the steps. Where `data` is faint, both are 0."""
    shape, recorded = data.shape, tl.reshape(recorded, (-1,))
    data, model = (tl.reshape(x, (-1, len(recorded))) for x in (data, model))
    energies = _backend.to_host(_backend.squared_norms(data * recorded))
    kept = spectra.loud_rows(data * recorded, faint)

    def iterated(batch: np.ndarray) -> tuple[Tensor, Tensor]:
        wanted, now = taken(data, batch, 0), taken(model, batch, 0)
        before, total = now, 0 * now
        for step, shuffles in enumerate(foldings):
            misfits = _backend.to_host(_backend.squared_norms((wanted - now) * recorded))
            explained = np.maximum(1 - misfits / np.maximum(energies[batch], _FAINTEST), 0)
            factor = setting.regularisation + setting.bias_correction * explained.astype(float)
            variances = factor**2 * misfits / len(recorded)
            filled = tl.where(recorded, wanted, now + setting.momentum * (now - before))
            before, now = now, sum(_shrunk(filled, x, variances) for x in shuffles) / len(shuffles)
            if step >= _STEPS // 2:
                total = total + now
        return now, total / (_STEPS - _STEPS // 2)

    batches = [kept[span] for span in spans(len(kept), math.ceil(len(kept) / _BATCHES))][::-1]
    results = zip(*parallel_map(iterated, batches, linalg.size(data)), strict=True)
    order = np.concatenate(batches)
    return [tl.reshape(spectra.placed(tl.concatenate(x), order, data), shape) for x in results]


def _shrunk(slices: Tensor, shuffle: Shuffle, variances: np.ndarray) -> Tensor:
    """Each row of `slices`, folded, and denoised by a TT-SVD that shrinks the singular values.

    `tt_svd` does not serve here: its truncations only cut, and its bases stay orthonormal.
    """
    count, rest = len(slices), taken(slices, shuffle.places.ravel(), 1)
    bases, ranks, width = [], np.ones((count, 1)), 1
    for size in shuffle.places.shape[:-1]:
        rest = tl.reshape(rest, (count, width * size, -1))
        squares, vectors, _ = linalg.gram_spectrum(rest, min(rest.shape[1:]))
        gains = _gains(_backend.to_host(squares), variances[:, None], ranks * size, rest.shape[2])
        ranks = np.count_nonzero(gains, axis=1, keepdims=True)
        width = max(int(ranks.max()), 1)
        basis, rest = linalg.cut(rest, vectors, width)
        # The gains go to the basis, so that the noise in the rest stays white for the next bond.
        bases.append(basis * _backend.constant(gains[:, None, :width], rest))
        rest = rest * _backend.constant(gains[:, :width, None] > 0, rest)
    for basis in reversed(bases):
        rest = tl.matmul(basis, tl.reshape(rest, (count, basis.shape[2], -1)))
    return taken(tl.reshape(rest, (count, -1)), shuffle.back, 1)


def _gains(squares: np.ndarray, variance: np.ndarray, rows: np.ndarray, columns: int) -> np.ndarray:
    """The best factors for the singular values of a matrix in white noise.

    See M. Gavish and D. L. Donoho, "Optimal shrinkage of singular values", 2017.
    """
    lower, upper = (variance * (np.sqrt(rows) + way * math.sqrt(columns)) ** 2 for way in (-1, 1))
    stands_out = (squares > upper) & (rows > 0)
    shrunk = np.sqrt((squares - lower) * (squares - upper) * stands_out)
    return np.asarray(shrunk / np.where(stands_out, squares, 1))
