"""Choose a folding and a transform, one aspect of the layout at a time.

Candidates are ranked on a sample by `estimate`. The effort is fixed, never timed, so one input
always gives one choice.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend, _chunked, _linalg, _scaling
from .._backend import Tensor
from .._folding import Folding
from .._threads import own_threads, parallel_map
from .estimate import Aim, Estimate, estimate
from .layouts import Layout

_WINDOW_ENTRIES = 2**23  # read from the array
_SAMPLE_ENTRIES = 2**21  # left after shortening the channel axis, for each candidate to sweep
_FINALIST_ENTRIES = 2**23  # swept by all finalists together, on the whole array
_SHORT_AXIS = 4  # colours and the like: always channels
_LONGEST_CHANNEL = 2048
_RADICES = [None, (2,), (2, 3), (2, 2, 5), (2, 3, 5), (2, 5), (3,), (3, 2), (4,), (2, 2, 3)]


class Choice(NamedTuple):
    folding: Folding
    transform: Any


def choose(
    array: Any, aim: Aim, folding: Folding | None, transform: Any, needs_tube: bool = False
) -> Choice:
    """Fill in whichever of `folding` (None) and `transform` ("auto") is left open."""
    is_open = isinstance(transform, str) and transform == "auto"
    if folding is not None and (not is_open or folding.folded_shape[-1] == 1):
        return Choice(folding, "fft" if is_open else transform)
    if folding is None and not isinstance(transform, str):
        raise ValueError(
            "A transform matrix fits one tube only. Pass its folding too, or folding=None."
        )
    if folding is not None:
        return Choice(folding, _best_transform(array, folding, aim))
    with _sampled(array, aim) as (data, aim):
        search = _Search(data, aim, None if is_open else transform, needs_tube)
        if not _chunked.is_chunked(array):
            return search.best_for_whole()
        layout = search.ranking()[0]
    tile = _chunked.block_bytes(array.nbytes) // array.dtype.itemsize
    return Choice(layout.folding(array.shape, max(tile, 1)), layout.transform)


@contextmanager
def _sampled(array: Any, aim: Aim, keep: Sequence[int] = ()) -> Iterator[tuple[Tensor, Aim]]:
    """The array, or a window of it if it is on Dask, ready for many quick trials."""
    data = array
    if _chunked.is_chunked(array):
        data = _backend.as_tensor(_chunked.gather(_window(array, _WINDOW_ENTRIES, keep)))
    size = _linalg.size(data)
    with _backend.for_planning(_scaling.normalise(data)[0]) as lent, own_threads(size):
        yield lent, _share_of(aim, size / math.prod(array.shape))


def _best_transform(array: Any, folding: Folding, aim: Aim) -> str:
    names = ["fft", "dct", "pca"][: 3 if folding.folded_shape[-1] <= _LONGEST_CHANNEL else 2]
    if is_chunked := _chunked.is_chunked(array):
        array = folding.fold(array)
    with _sampled(array, aim, keep=[array.ndim - 1]) as (data, aim):
        used = Folding.with_tube(data.shape, -1) if is_chunked else folding
        costs = parallel_map(
            lambda name: estimate(data, used, name, aim).cost, names, _linalg.size(data)
        )
    return names[int(np.argmin(costs))]


def _share_of(aim: Aim, share: float) -> Aim:
    return aim if aim.n_params is None else Aim(None, math.ceil(aim.n_params * share))


def _window(array: Any, entries: int, keep: Sequence[int] = ()) -> Any:
    """A central window of at most about this many entries, cut from the longest axes."""
    shape = list(array.shape)
    free = [axis for axis in range(len(shape)) if axis not in keep]
    while math.prod(shape) > entries and free and max(shape[axis] for axis in free) > 1:
        longest = max(free, key=shape.__getitem__)
        shape[longest] = min(shape[longest] - 1, 2 ** ((shape[longest] - 1).bit_length() - 1))
    # Starting at a multiple of the size keeps the window in step with the digits of the whole.
    starts = [(full // size - 1) // 2 * size for full, size in zip(array.shape, shape, strict=True)]
    return array[
        tuple(slice(start, start + size) for start, size in zip(starts, shape, strict=True))
    ]


class _Search:
    def __init__(self, array: Tensor, aim: Aim, transform: str | None, needs_tube: bool) -> None:
        self._array, self._aim, self._transform = array, aim, transform
        self._needs_tube = needs_tube
        self._window = _window(array, _WINDOW_ENTRIES)
        self._samples: dict[tuple[int, ...], tuple[Tensor, Aim]] = {}

    def best_for_whole(self) -> Choice:
        ranking = self.ranking()
        finalists = ranking[:1]
        if ranking[0].place != "tube" and self._long_channel(ranking[0].channels) is not None:
            finalists.append(replace(ranking[0], split_channels=True))
        finalists = [*finalists, *ranking[1:]][
            : max(1, min(4, _FINALIST_ENTRIES // _linalg.size(self._array)))
        ]
        if _linalg.size(self._array) <= (
            _WINDOW_ENTRIES if self._array.ndim > 3 else _SAMPLE_ENTRIES // 4
        ):
            finalists += self._as_given()
        results = self._estimates([(self._array, self._aim, layout) for layout in finalists])
        best = min(range(len(results)), key=lambda n: results[n].cost)
        return Choice(results[best].folding, finalists[best].transform)

    def ranking(self) -> list[Layout]:
        """Layouts from best to worst: the channels first, then the radices, then the placement."""
        rankings = []
        for channels in self._channel_sets():
            costs = self._costs(self._placements(Layout(channels)), {})
            rankings.append(costs)
        costs = min(rankings, key=lambda each: min(each.values()))
        first, *others = sorted(costs, key=costs.__getitem__)
        self._costs([replace(first, radices=radices) for radices in _RADICES], costs)
        radices = sorted((each for each in costs if each not in others), key=costs.__getitem__)[:2]
        self._costs(
            [replace(other, radices=each.radices) for other in others[:2] for each in radices],
            costs,
        )
        return sorted(costs, key=costs.__getitem__)

    def _allowed(self, layouts: Iterable[Layout]) -> list[Layout]:
        chosen = []
        for layout in layouts:
            if layout.place == "tube":
                chosen.append(replace(layout, transform=self._transform or layout.transform))
            elif not self._needs_tube:
                chosen.append(layout)
        return list(dict.fromkeys(chosen))

    def _placements(self, layout: Layout) -> list[Layout]:
        shape = self._window.shape
        length = math.prod(shape[axis] for axis in layout.channels)
        transforms = ["fft"] * (1 < length <= 2 * _SHORT_AXIS) + ["pca"]
        # Without channels, the tube is the finest mode.
        options = [replace(layout, place="tube", transform=name) for name in transforms]
        options += [replace(layout, place="fine"), replace(layout, place="coarse")]
        if len(shape) - len(layout.channels) > 1:
            options.append(replace(options[0] if self._needs_tube else layout, order="valley"))
        return self._allowed(options)

    def _as_given(self) -> list[Layout]:
        """For arrays that already are the tensor that their user has in mind."""
        given = Layout((self._array.ndim - 1,), order="sequential", radices=())
        names = ("fft", "dct") if 1 < self._array.shape[-1] <= 64 and self._array.ndim > 1 else ()
        return self._allowed([given, *(replace(given, place="tube", transform=n) for n in names)])

    def _channel_sets(self) -> list[tuple[int, ...]]:
        """The short axes, with and without the long axis that has the lowest rank."""
        shape = self._window.shape
        short = tuple(axis for axis, size in enumerate(shape) if size <= _SHORT_AXIS)
        if len(short) == len(shape) or math.prod(shape[axis] for axis in short) > 4 * _SHORT_AXIS:
            return [(len(shape) - 1,) if shape[-1] <= _SHORT_AXIS and len(shape) > 1 else ()]
        long = [axis for axis in range(len(shape)) if axis not in short]
        ranks = (
            {
                axis: self._principal(axis)[0].shape[2]
                for axis in long
                if shape[axis] <= _LONGEST_CHANNEL
            }
            if len(long) > 1 + bool(short)
            else {}
        )
        if not ranks:
            return [short]
        with_long = (*short, min(ranks, key=lambda axis: (ranks[axis], -axis)))
        return [with_long, short]

    def _principal(self, axis: int) -> tuple[Tensor, float]:
        """A generous principal subspace of an axis, and the share of the energy outside it."""
        size = self._window.shape[axis]
        gram = _linalg.gram(tl.reshape(tl.moveaxis(self._window, axis, 0), (1, size, -1)))
        squares, vectors, _ = _linalg.spectrum_of_gram(gram, size)
        tails = np.append(np.cumsum(_backend.to_host(squares)[0, ::-1])[::-1], 0)
        tails = tails / (tails[0] or 1.0)
        if self._aim.rel_error is None:  # the same cut on every axis, to compare them
            needed = int(np.count_nonzero(tails > 1e-4))
        else:
            needed = int(np.count_nonzero(tails > 0.4 * self._aim.rel_error**2))
        rank = min(size, math.ceil(1.25 * needed) + 2)
        return vectors[..., :rank], float(tails[rank])

    def _long_channel(self, channels: tuple[int, ...]) -> int | None:
        return next((axis for axis in channels if self._window.shape[axis] > _SHORT_AXIS), None)

    def _sample(self, channels: tuple[int, ...], shorten: bool) -> tuple[Tensor, Aim]:
        """A window, with a long channel axis in its principal basis: that makes it short."""
        if channels not in self._samples:
            sample, aim, axis = self._window, self._aim, self._long_channel(channels)
            if axis is not None and shorten:
                basis, lost = self._principal(axis)
                sample = tl.tenalg.mode_dot(sample, _linalg.adjoint(basis)[0], axis)
                if aim.rel_error is not None:
                    aim = Aim(math.sqrt(max(aim.rel_error**2 - lost, 0.0) / (1 - lost)), None)
            self._samples[channels] = _backend.contiguous(sample), aim
        return self._samples[channels]

    def _costs(self, layouts: Sequence[Layout], known: dict[Layout, float]) -> dict[Layout, float]:
        if not layouts:
            return known
        sample, aim = self._sample(layouts[0].channels, self._transform in (None, "pca"))
        cut = _window(sample, _SAMPLE_ENTRIES, keep=layouts[0].channels)
        share = _linalg.size(cut) / _linalg.size(sample)
        aim = _share_of(aim, share * _linalg.size(self._window) / _linalg.size(self._array))
        seen = {(each.folding(cut.shape), each.transform) for each in known}
        fresh = {(each.folding(cut.shape), each.transform): each for each in reversed(layouts)}
        layouts = [layout for key, layout in fresh.items() if key not in seen]
        results = self._estimates([(cut, aim, layout) for layout in layouts])
        per_whole = 1.0 if aim.rel_error is None else 1 / share
        known.update(
            {layout: r.cost * per_whole for layout, r in zip(layouts, results, strict=True)}
        )
        return known

    @staticmethod
    def _estimates(jobs: Sequence[tuple[Tensor, Aim, Layout]]) -> list[Estimate]:
        def run(job: tuple[Tensor, Aim, Layout]) -> Estimate:
            array, aim, layout = job
            return estimate(array, layout.folding(array.shape), layout.transform, aim)

        return parallel_map(run, jobs, sum(_linalg.size(array) for array, _, _ in jobs))
