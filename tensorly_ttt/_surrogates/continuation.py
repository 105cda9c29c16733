"""The walk over the slices. In frequency, each starts from its neighbour.

A delay makes a slice oscillate the faster the higher its frequency is, and a fit from scratch then
finds nothing. But the neighbour's phases are nearly right. On a pulse and its echo, that lowers the
error a thousandfold.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .bases import Bases
from .regression import Fit, Samples, grown, product_near, refined, sum_near, widened
from .series import Points, Series, rounded

_FINEST = 1e-9  # of the whole variance: no slice is fitted more closely
# Nor need a slice beat this share of the mean squared error of those so far, of which there are
# taken to be at least ten. That saves the time of polishing the easy ones.
_ENOUGH = 0.03
_FEWEST_SLICES = 10
_RETRY = 1.3  # On the way back, a slice this many times worse than its neighbour is fitted again.
_POOR = 0.5  # A neighbour that leaves this share of its variance is no start to rely on.
_POLISHING_STEPS = 2  # The second lowers the error by 2%.
_STEP = 0.05  # in a coordinate, over which the turn of a phase is measured


class Growth(NamedTuple):
    """How a fit is enlarged."""

    moves: tuple[Callable[[Fit, Samples], Fit], ...]
    most_rounds: int
    progress: float  # The rounds go on while each leaves less than this share of the score.


_FROM_SCRATCH = Growth((widened, grown), most_rounds=20, progress=0.95)
_FROM_A_NEIGHBOUR = Growth((grown,), most_rounds=3, progress=0.7)


class Slices(NamedTuple):
    """The transformed responses of one channel, scaled so that their squared errors add up."""

    values: list[np.ndarray]  # for each slice, one for each run; real where the slice is
    frequencies: np.ndarray  # in cycles per tube; 0 for a slice that has no neighbours


class Walk:
    """The fits of all slices that vary enough. `order` lists the parameters of the cores."""

    def __init__(
        self, slices: Slices, points: Points, bases: Bases, order: np.ndarray, n_terms: np.ndarray
    ) -> None:
        self._slices, self._points, self._n_terms = slices, points, n_terms
        self._bases, self._order = bases, order
        self._variances = np.array([np.var(values) for values in slices.values])
        self.scores = self._variances.copy()  # A slice without a fit is its mean.
        self.fits: dict[int, Fit] = {}

    def run(self, give_up: float = math.inf) -> Walk:
        """It ends early once the squared errors so far add up to `give_up`."""
        frequencies = self._slices.frequencies
        seen = np.zeros(len(frequencies), bool)
        rising = np.argsort(np.abs(frequencies), kind="stable")
        for sign in (0, 1, -1):
            chain, neighbour = rising[np.sign(frequencies[rising]) == sign], None
            for index in [*chain, *chain[::-1]] if sign else chain:
                if self.scores[seen].sum() >= give_up:
                    return self
                self._visit(index, neighbour, is_first_visit=not seen[index])
                seen[index] = True
                neighbour = index if sign and index in self.fits else neighbour
        return self

    def polished(self, index: int, values: np.ndarray, points: Points) -> Fit:
        """A slice's fit, after a few steps on other runs: those that it had, and more."""
        fit, samples = self.fits[index], Samples(points, values, self._n_terms, self._floor())
        return refined(
            fit.series, samples, fit.freedom, most_noise=fit.score, most_steps=_POLISHING_STEPS
        )

    def _floor(self) -> float:
        spent = self.scores[list(self.fits)].sum() / max(len(self.fits), _FEWEST_SLICES)
        return float(max(_FINEST * self._variances.sum(), _ENOUGH * spent))

    def _visit(self, index: int, neighbour: int | None, *, is_first_visit: bool) -> None:
        floor = self._floor()
        share = (
            math.inf if neighbour is None else self.scores[neighbour] / self._variances[neighbour]
        )
        expected = share * self._variances[index] if self._variances[index] else 0.0
        if self.scores[index] <= max(3 * floor, 0 if is_first_visit else _RETRY * expected):
            return
        samples = Samples(self._points, self._slices.values[index], self._n_terms, floor)
        starts = [] if neighbour is None else list(self._inherited(index, neighbour))
        if share > _POOR:
            starts += [product_near(samples, Series([], x)) for x in self._first_slopes(index)]
        fit = refined(_closest(starts, samples), samples, most_noise=expected)
        if np.isrealobj(samples.values):  # Where no delay makes a product, effects often add up.
            fit = min(fit, refined(sum_near(samples), samples), key=lambda each: each.score)
        fit = _improved(fit, samples, _FROM_SCRATCH if share > _POOR else _FROM_A_NEIGHBOUR)
        if fit.score < self.scores[index]:
            self.fits[index], self.scores[index] = fit, fit.score

    def _first_slopes(self, index: int) -> Iterator[np.ndarray]:
        """None at all, and those of the main delay. Pulses without low frequencies need the latter.

        The ratio of two neighbouring slices turns as slowly as the lowest frequency would.
        """
        yield np.zeros(len(self._order))
        values, frequencies = self._slices
        for other in (
            np.flatnonzero(frequencies == frequencies[index] + 1) if frequencies[index] else ()
        ):
            ratios = values[other] * values[index].conj()
            weights, angles = np.sqrt(np.abs(ratios)), np.angle(ratios * ratios.sum().conj())
            design = np.vstack([self._points.coordinates, np.ones(len(ratios))]) * weights
            yield frequencies[index] * np.linalg.lstsq(design.T, angles * weights)[0][:-1]

    def _inherited(self, index: int, neighbour: int) -> Iterator[Series]:
        """The neighbour as it is, and stretched as a delay's ``exp(iax)`` is with the frequency.

        In both, the slopes take over the mean turn of each core's phase.
        """
        series, frequencies = self.fits[neighbour].series, self._slices.frequencies
        cores, spectra = rounded(series.cores)
        nodes, _, analysis = self._bases.gauss_rule
        for ratio in (1, frequencies[index] / frequencies[neighbour]):
            places = ratio * np.hstack([nodes, nodes + _STEP])
            polynomials = self._bases.values(places, max(core.shape[1] for core in cores))
            slopes, stretched = ratio * series.slopes, []
            for n, (core, parameter) in enumerate(zip(cores, self._order, strict=True)):
                here, ahead = np.split(polynomials[parameter, : core.shape[1]].T @ core, 2, axis=1)
                weights = analysis[parameter, 0, :, None] * spectra[n] ** 2
                slope = np.angle(np.vdot(here * weights, ahead)) / _STEP
                kept = analysis[parameter, : min(core.shape[1] + 1, self._n_terms[n])]
                stretched.append((kept * np.exp(-1j * slope * nodes[parameter])) @ here)
                slopes[n] += slope
            yield Series(stretched, slopes)


def _improved(fit: Fit, samples: Samples, growth: Growth) -> Fit:
    for _ in range(growth.most_rounds):
        previous = fit.score
        for move in growth.moves:
            if fit.score > 2 * samples.floor:
                fit = min(fit, move(fit, samples), key=lambda each: each.score)
        if fit.score > growth.progress * previous:
            break
    return fit


def _closest(starts: list[Series], samples: Samples) -> Series:
    """The one at the least angle to the values, scaled to fit them."""
    guesses = np.array([start.at(samples.points) for start in starts])
    overlaps, norms = guesses.conj() @ samples.values, np.linalg.norm(guesses, axis=1)
    best = int(np.argmax(np.abs(overlaps) / norms))
    return starts[best].times(overlaps[best] / norms[best] ** 2 or 1)
