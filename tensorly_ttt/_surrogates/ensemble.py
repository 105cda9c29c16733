"""Several fits, each in its own order of the parameters and without its own share of the runs.

Their mean has a quarter less error than one of them. The runs that each left out measure that
error, and their spread shows where it lies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common.progress import Tick
from .._common.types import is_named
from .._numerics.threads import parallel_map
from .._transforms import Fourier, Learned, Transform, resolve_transform
from .bases import N_TERMS, Bases
from .continuation import Slices, Walk
from .expansion import Expansion
from .orders import couplings, good_order
from .parameters import design
from .regression import Fit
from .series import Cores, Points, Series, added, in_natural_order, trimmed
from .tables import Table

_MEMBERS = 4  # Three leave 5 to 30% more error, in three quarters of the time.
_HELD_OUT = 0.1  # of the runs, by each member
_FEWEST_HELD_OUT = 10  # Of a small table, each holds out this many, as far as there are any.
_PILOT_RUNS = 400  # The pilot works alone, so on a large table it gets no more than these.
_MOST_TERMS = 20  # of one parameter, beside its plane wave
_MOST_COMPONENTS = 64  # of a "pca" tube; responses that need more belong to the Fourier tube
# A slice's mean stays in the fit, where it makes a product of what would be a sum. But beyond this
# many standard deviations it would swamp the single precision of a step, and is taken out.
_LARGEST_MEAN = 100
_PROBES = 2048  # fresh points at which the members are compared; 512 often miss the corners
_ROUNDING = 0.005  # of the slices' mean squared error may be lost in each cut of a train
_THREADS_FROM = 2**16  # entries of the responses; with fewer, the interpreter is the bottleneck


class Validation(NamedTuple):
    """What the runs that were held out say."""

    runs: np.ndarray  # their rows in the table
    predictions: np.ndarray  # (those runs, channels, T), each by the member that lacked it
    errors: np.ndarray  # of the mean of the members, for each channel, relative to its spread
    deviations: (
        np.ndarray
    )  # (channels, T): the typical error of each sample, in the responses' units
    disagreement: np.ndarray  # (channels,): the members' typical distance from it, in those units


class _Spectra:
    """The responses under one transform. Each channel has a spread of 1."""

    def __init__(self, responses: np.ndarray, tube: Any) -> None:
        self.mean = responses[0] + np.mean(responses - responses[0], axis=0)
        deviations = responses - self.mean
        peaks = np.abs(deviations).max(axis=(0, 2))[:, None]
        deviations = deviations / np.where(peaks, peaks, 1)
        spreads = np.sqrt(np.sum(np.abs(deviations) ** 2, axis=(0, 2)) / len(responses))[:, None]
        self.spreads = np.where(peaks, peaks * spreads, 1)[:, 0]
        deviations = deviations / np.where(peaks, spreads, 1)
        means = self.mean / self.spreads[:, None]
        self.transform = transform = _transform_for(tube, deviations, means)

        self.ids = np.concatenate(transform.groups)
        self.gains = np.sqrt([transform.energy_weight(index) for index in self.ids])
        varying, fixed = (
            [each for stack in transform.forward(transform.typed(x)) for each in stack]
            for x in (deviations, means)
        )
        self.levels = np.array(fixed).T * self.gains  # (channels, slices)
        self.levels *= np.abs(fixed).T <= _LARGEST_MEAN * np.std(varying, axis=1).T
        self.values = [
            [
                gain * x[:, channel] + (level if np.iscomplexobj(x) else level.real)
                for x, gain, level in zip(varying, self.gains, levels, strict=True)
            ]
            for channel, levels in enumerate(self.levels)
        ]
        length = transform.length
        has_neighbours = isinstance(transform, Fourier) & (2 * self.ids != length)
        self.frequencies = (
            np.where(2 * self.ids > length, self.ids - length, self.ids) * has_neighbours
        )

    def of(self, channel: int, runs: np.ndarray | slice = slice(None)) -> Slices:
        return Slices([each[runs] for each in self.values[channel]], self.frequencies)


def _transform_for(tube: Any, deviations: np.ndarray, means: np.ndarray) -> Transform:
    length, is_complex = means.shape[1], np.iscomplexobj(means)
    if not is_named(tube, "pca"):
        return resolve_transform(tube, length, is_complex=is_complex)
    components = np.linalg.svd(deviations.reshape(-1, length), full_matrices=False)[2]
    # The mean responses must lie within the basis too, though they do not vary.
    columns = np.linalg.qr(np.vstack([components[:_MOST_COMPONENTS], means]).T)[0]
    return Learned(length, is_complex, np.ascontiguousarray(columns.conj().T))


class _Member(NamedTuple):
    order: np.ndarray
    held_out: np.ndarray
    walks: list[Walk]  # one for each channel

    @property
    def score(self) -> float:
        return float(sum(walk.scores.sum() for walk in self.walks))


def _folds(X: np.ndarray, generator: Any) -> list[np.ndarray]:
    """The runs that each member holds out. Repeats of a run go together, or they would tell."""
    labels = np.unique(X, axis=0, return_inverse=True)[1].ravel()
    shuffled = generator.permutation(labels.max() + 1)
    size = min(max(int(_HELD_OUT * len(shuffled)), _FEWEST_HELD_OUT), len(shuffled) // _MEMBERS)
    return [np.flatnonzero(np.isin(labels, shuffled[n * size :][:size])) for n in range(_MEMBERS)]


class Ensemble:
    """The members of a fit. `tubes` are the transforms to choose from."""

    def __init__(self, table: Table, tubes: list[Any], generator: Any, tick: Tick) -> None:
        self._table, self._tick, self._bases = table, tick, Bases(table.parameters)
        self._responses = table.Y.reshape(len(table.Y), -1, (1, *table.Y.shape[1:])[-1])
        self._points = self._points_at(table.X, _MOST_TERMS)
        self._n_terms = np.minimum([len(np.unique(column)) for column in table.X.T], _MOST_TERMS)
        seed = int.from_bytes(generator.bytes(4))
        self._probes = self._points_at(design(table.parameters, _PROBES, seed), N_TERMS)
        generator = np.random.default_rng(seed)
        folds = _folds(table.X, generator)

        # A pilot chooses the transform, and shows which parameters belong side by side. Of a small
        # table it gets the first member's runs, and then serves as that member.
        natural, pilot, is_small = np.arange(table.X.shape[1]), None, len(table.X) < 2 * _PILOT_RUNS
        left_out = folds[0] if is_small else generator.permutation(len(table.X))[_PILOT_RUNS:]
        for spectra in (_Spectra(self._responses, tube) for tube in tubes):
            member = self._member(spectra, natural, left_out, pilot.score if pilot else math.inf)
            if pilot is None or member.score < pilot.score:
                pilot, self._spectra = member, spectra
        assert pilot is not None
        fits = [fit.series for walk in pilot.walks for fit in walk.fits.values()]
        coupling = couplings(fits, self._probes, generator)
        orders = [natural, *(good_order(coupling, generator) for _ in folds[1:])]
        done = [pilot] if is_small else []
        plans = list(zip(orders, folds, strict=True))[len(done) :]
        others = parallel_map(lambda plan: self._member(self._spectra, *plan), plans, self._work)
        self._members = [*done, *others]
        self._probes_in_order = [self._probes.taken(order) for order in orders]

    @property
    def _work(self) -> int:
        return self._responses.size * (self._responses.size >= _THREADS_FROM)

    def _points_at(self, X: np.ndarray, n_terms: int) -> Points:
        coordinates = self._bases.coordinates(X)
        return Points(coordinates, self._bases.values(coordinates, n_terms))

    def _member(
        self, spectra: _Spectra, order: np.ndarray, held_out: np.ndarray, give_up: float = math.inf
    ) -> _Member:
        runs = np.delete(np.arange(len(self._responses)), held_out)
        points, walks = self._points.taken(order, runs), []
        for channel in range(self._responses.shape[1]):
            self._tick("fitting")
            walk = Walk(spectra.of(channel, runs), points, self._bases, order, self._n_terms[order])
            walks.append(walk.run(give_up))
            give_up -= walk.scores.sum()
        return _Member(order, held_out, walks)

    def merged(self) -> tuple[Expansion, Validation]:
        """The weighted mean of the members as one train, and its error."""
        spectra, members = self._spectra, self._members
        channels = range(self._responses.shape[1])
        places = [
            (channel, index)
            for channel in channels
            for index in sorted({index for each in members for index in each.walks[channel].fits})
        ]
        self._tick("merging")
        slices = parallel_map(lambda place: self._merged_slice(*place), places, self._work)
        channel_of, index_of = np.array(places, int).reshape(-1, 2).T
        expansion = Expansion(
            self._table.parameters,
            spectra.transform,
            channel_of,
            spectra.ids[index_of],
            spectra.spreads[channel_of] / spectra.gains[index_of],
            spectra.mean,
            [[each.trains[n] for each in slices] for n in range(1 + len(members))],
        ).about(spectra.levels[channel_of, index_of])

        runs = np.concatenate([each.held_out for each in members])
        values = np.array([each.held_out for each in slices]).reshape(len(slices), len(runs))
        predictions = expansion.responses(values)
        # The slices that no member fitted add all that they vary.
        errors = np.array([np.var(spectra.values[channel], axis=1) for channel in channels])
        disagreement = np.zeros_like(errors)
        errors[channel_of, index_of] = [each.error for each in slices]
        disagreement[channel_of, index_of] = [each.disagreement for each in slices]
        typical, total = _error_of_mean(errors.sum(axis=1), disagreement.sum(axis=1))
        residuals = (predictions - self._responses[runs]) / spectra.spreads[:, None]
        profile = np.mean(np.abs(residuals) ** 2, axis=0)
        shares = profile / np.maximum(profile.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        deviations = np.sqrt(typical[:, None] * shares) * spectra.spreads[:, None]
        spread = np.sqrt(disagreement.sum(axis=1)) * spectra.spreads
        return expansion, Validation(runs, predictions, np.sqrt(total), deviations, spread)

    def _fits_of(self, channel: int, index: int) -> Iterator[tuple[Series, Fit]]:
        """For each member, its series without the held-out runs, and its fit to all runs."""
        values, count = self._spectra.values[channel][index], len(self._n_terms)
        for order, _, walks in self._members:
            if (fit := walks[channel].fits.get(index)) is None:
                constant = Series([np.ones((1, 1, 1))] * count, np.zeros(count)).times(
                    values.mean()
                )
                yield constant, Fit(constant, float(np.var(values)))
            else:
                yield fit.series, walks[channel].polished(index, values, self._points.taken(order))

    def _merged_slice(self, channel: int, index: int) -> _Slice:
        values, members = self._spectra.values[channel][index], self._members
        tested, fits = zip(*self._fits_of(channel, index), strict=True)
        final = self._at_probes([fit.series for fit in fits])
        weights = _weights([fit.score for fit in fits], final)

        held_out, errors = [], []
        for series, (order, runs, _) in zip(tested, members, strict=True):
            held_out.append(series.at(self._points.taken(order, runs)))
            errors.append(np.mean(np.abs(held_out[-1] - values[runs]) ** 2))
        probes = self._at_probes(tested)
        disagreement = weights @ np.mean(np.abs(probes - weights @ probes) ** 2, axis=1)

        walks = [each.walks[channel] for each in members]
        cut = _ROUNDING * min(walk.scores[list(walk.fits)].mean() for walk in walks if walk.fits)
        trains = [
            in_natural_order(fit.series, each.order, self._bases, cut)
            for fit, each in zip(fits, members, strict=True)
        ]
        terms = [[weight * x[0], *x[1:]] for weight, x in zip(weights, trains, strict=True)]
        mean = Series(trimmed(added(terms), cut), np.zeros(len(self._n_terms)))
        lost = np.mean(np.abs(mean.at(self._probes) - weights @ final) ** 2)
        error = weights @ errors + lost
        return _Slice([mean.cores, *trains], np.concatenate(held_out), error, disagreement)

    def _at_probes(self, of_members: Sequence[Series]) -> np.ndarray:
        return np.array(list(map(Series.at, of_members, self._probes_in_order)))


def _weights(scores: list[float], probes: np.ndarray) -> np.ndarray:
    """Of the members. One can go wild between the runs without its own score showing it."""
    median = np.median(probes.real, axis=0) + 1j * np.median(probes.imag, axis=0)
    errors = np.mean(np.abs(probes - median) ** 2, axis=1) + scores
    weights = (errors.min() / errors) ** 2
    return np.asarray(weights / weights.sum())


class _Slice(NamedTuple):
    trains: list[Cores]  # the mean, and then the members
    held_out: np.ndarray  # the members' values at the runs that they lacked
    error: float  # their mean squared error there
    disagreement: float  # their mean squared distance from their mean


def _error_of_mean(
    of_members: np.ndarray, disagreement: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mean's squared error is its members' less their disagreement (Krogh and Vedelsby, 1995).

    The first rests on few runs, so the difference may be far too small. At a *typical* point, it
    cannot well fall below what members would leave that err independently. But *in total*, half of
    the error often lies in corners that no run has seen, where they err alike, and by about as much
    as they disagree. Without that floor, 7% of the estimates are under half of the truth.
    """
    independent = np.maximum(of_members / _MEMBERS, disagreement / (_MEMBERS - 1))
    typical = np.maximum(of_members - disagreement, independent)
    return typical, np.maximum(typical, disagreement)
