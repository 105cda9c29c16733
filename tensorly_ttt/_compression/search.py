"""Choose a folding and a transform, one aspect of the layout at a time.

Candidates are ranked on a sample by `estimate`. The effort is fixed, never timed, so one input
always gives one choice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _backend
from .._folding import Folding
from .._numerics import chunked, linalg
from .._numerics.threads import parallel_map
from .._targets import ErrorTarget, TradeOff
from .._types import AnyTransform, TransformName, is_named
from .estimate import Estimate, estimate
from .layouts import Layout, merged, narrow_bonds
from .samples import WINDOW_ENTRIES, Sample, sampled

_SAMPLE_ENTRIES = 2**21  # left after shortening the channel axis, for each candidate to sweep
_FINALIST_ENTRIES = 2**23  # swept by all finalists together, on the whole array
# In noisy data only the bonds near the ends of a train pay, and the others take all the time.
_WIDEST_IN_NOISE = 700
_RADICES_IN_NOISE = 3  # those with the least padding, since padded noise costs as much as data
_SHORT_AXIS = 4  # colours and the like: always channels
_LONGEST_CHANNEL = 2048
_TRANSFORMS: tuple[TransformName, ...] = ("fft", "dct", "pca")
_RADICES = [None, (2,), (2, 3), (2, 2, 5), (2, 3, 5), (2, 5), (3,), (3, 2), (4,), (2, 2, 3)]


class Choice(NamedTuple):
    folding: Folding
    transform: AnyTransform


def choose(
    array: Any,
    target: TradeOff,
    folding: Folding | None,
    transform: Any,
    *,
    needs_tube: bool = False,
    tick: Callable[[str], None] = lambda _: None,
) -> Choice:
    """Fill in whichever of `folding` (None) and `transform` ("auto") is left open."""
    is_open = is_named(transform, "auto")
    if folding is not None and (not is_open or folding.folded_shape[-1] == 1):
        return Choice(folding, "fft" if is_open else transform)
    if folding is None and not isinstance(transform, str):
        raise ValueError(
            "A transform matrix fits one tube only. Pass its folding too, or folding=None."
        )
    if folding is not None:
        return Choice(folding, _best_transform(array, folding, target))
    with sampled(array, target) as whole:
        search = _Search(whole, None if is_open else transform, tick, needs_tube=needs_tube)
        if not _backend.is_chunked(array):
            return search.best_for_whole()
        layout = search.ranking()[0]
    tile = chunked.block_bytes(array.nbytes) // array.dtype.itemsize
    return Choice(layout.folding(array.shape, max(tile, 1)), layout.transform)


def _estimates(sample: Sample, choices: Sequence[Choice]) -> list[Estimate]:
    entries = len(choices) * linalg.size(sample.array)
    return parallel_map(
        lambda choice: estimate(sample.array, *choice, sample.target), choices, entries
    )


def _best_transform(array: Any, folding: Folding, target: TradeOff) -> TransformName:
    names = _TRANSFORMS[: 3 if folding.folded_shape[-1] <= _LONGEST_CHANNEL else 2]
    if is_chunked := _backend.is_chunked(array):
        array = folding.fold(array)
    with sampled(array, target, keep=[array.ndim - 1]) as sample:
        used = Folding(sample.array.shape) if is_chunked else folding
        results = _estimates(sample, [Choice(used, name) for name in names])
    return names[int(np.argmin([result.cost for result in results]))]


def _stretched(folding: Folding, shape: Sequence[int], layout: Layout) -> Folding:
    """The modes of `folding`, which is `layout` on a shortened channel axis, for the true shape."""
    full = layout.folding(shape)
    return Folding(shape, full.split, folding.modes, full.padded)


class _Search:
    def __init__(
        self,
        whole: Sample,
        transform: TransformName | None,
        tick: Callable[[str], None],
        *,
        needs_tube: bool,
    ) -> None:
        self._whole, self._transform, self._needs_tube = whole, transform, needs_tube
        self._window, self._tick = whole.cropped(WINDOW_ENTRIES), tick
        self._shape = tuple(self._window.array.shape)
        self._samples: dict[tuple[int, ...], Sample] = {}
        self._is_noisy = whole.cropped(_SAMPLE_ENTRIES).is_noisy()

    def _choice(self, layout: Layout, sample: Sample) -> Choice:
        folding = layout.folding(sample.array.shape)
        if self._is_noisy:
            place = layout.place if self._long_channel(layout.channels) is not None else None
            folding = merged(folding, narrow_bonds(folding, _WIDEST_IN_NOISE, place))
        return Choice(folding, layout.transform)

    def best_for_whole(self) -> Choice:
        """Try the leaders again on the whole array, which also shows the bonds to merge."""
        leader, *others = self.ranking()
        size, axis = linalg.size(self._whole.array), self._long_channel(leader.channels)
        if axis is not None and self._can_shorten and (self._is_noisy or size > WINDOW_ENTRIES):
            sample = self._whole.shortened(axis)
            (result,) = _estimates(sample, [self._choice(leader, sample)])
            return Choice(
                _stretched(result.folding, self._whole.array.shape, leader), leader.transform
            )
        if leader.place != "tube" and axis is not None:
            others.insert(0, replace(leader, split_channels=True))
        finalists = [leader, *others][: max(1, min(4, _FINALIST_ENTRIES // size))]
        if size <= (WINDOW_ENTRIES if len(self._shape) > 3 else _SAMPLE_ENTRIES // 4):
            finalists += self._as_given()
        results = _estimates(self._whole, [self._choice(each, self._whole) for each in finalists])
        best = int(np.argmin([result.cost for result in results]))
        return Choice(results[best].folding, finalists[best].transform)

    @property
    def _can_shorten(self) -> bool:
        return self._transform in (None, "pca")

    def ranking(self) -> list[Layout]:
        """Layouts from best to worst: the channels first, then the radices, then the placement."""
        if self._is_noisy:
            return self._ranking_in_noise(self._channel_sets()[0])
        rankings = [
            self._costs(self._placements(Layout(each)), {}) for each in self._channel_sets()
        ]
        costs = min(rankings, key=lambda each: min(each.values()))
        first, *others = sorted(costs, key=costs.__getitem__)
        self._costs([replace(first, radices=radices) for radices in _RADICES], costs)
        radices = sorted((each for each in costs if each not in others), key=costs.__getitem__)[:2]
        self._costs(
            [replace(other, radices=each.radices) for other in others[:2] for each in radices],
            costs,
        )
        return sorted(costs, key=costs.__getitem__)

    def _ranking_in_noise(self, channels: tuple[int, ...]) -> list[Layout]:
        shape = self._sample(channels).array.shape
        variants = [Layout(channels, radices=radices) for radices in _RADICES]
        variants.sort(key=lambda layout: math.prod(layout.folding(shape).padded))
        layouts = self._placements(variants[0])
        for variant in variants[1:_RADICES_IN_NOISE]:
            layouts += [each for each in self._placements(variant) if each.place != "tube"]
        costs = self._costs(layouts, {})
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
        shape = self._shape
        length = math.prod(shape[axis] for axis in layout.channels)
        is_short = 1 < length <= 2 * _SHORT_AXIS
        transforms: list[TransformName] = ["fft", "pca"] if is_short else ["pca"]
        # Without channels, the tube is the finest mode.
        options = [replace(layout, place="tube", transform=name) for name in transforms]
        options += [replace(layout, place="fine"), replace(layout, place="coarse")]
        if len(shape) - len(layout.channels) > 1:
            options.append(replace(options[0] if self._needs_tube else layout, order="valley"))
        return self._allowed(options)

    def _as_given(self) -> list[Layout]:
        """For arrays that already are the tensor that their user has in mind."""
        given = Layout((len(self._shape) - 1,), order="sequential", radices=())
        names = _TRANSFORMS[:2] if 1 < self._shape[-1] <= 64 and len(self._shape) > 1 else ()
        return self._allowed([given, *(replace(given, place="tube", transform=n) for n in names)])

    def _channel_sets(self) -> list[tuple[int, ...]]:
        """The short axes, with and without the long axis that has the lowest rank."""
        shape = self._shape
        short = tuple(axis for axis, size in enumerate(shape) if size <= _SHORT_AXIS)
        if len(short) == len(shape) or math.prod(shape[axis] for axis in short) > 4 * _SHORT_AXIS:
            return [(len(shape) - 1,) if shape[-1] <= _SHORT_AXIS and len(shape) > 1 else ()]
        long = [axis for axis in range(len(shape)) if axis not in short]
        candidates = [axis for axis in long if shape[axis] <= _LONGEST_CHANNEL]
        if not candidates or len(long) <= 1 + bool(short):
            return [short]
        ranks = {axis: self._window.principal(axis)[0].shape[1] for axis in reversed(candidates)}
        if self._is_noisy:  # then the only real gain is the share of an axis that can go
            return [(*short, min(ranks, key=lambda axis: ranks[axis] / shape[axis]))]
        return [(*short, min(ranks, key=ranks.__getitem__)), short]

    def _long_channel(self, channels: tuple[int, ...]) -> int | None:
        return next((axis for axis in channels if self._shape[axis] > _SHORT_AXIS), None)

    def _sample(self, channels: tuple[int, ...]) -> Sample:
        if channels not in self._samples:
            sample, axis = self._window, self._long_channel(channels)
            if axis is not None and self._can_shorten:
                sample = sample.shortened(axis)
            self._samples[channels] = sample.cropped(_SAMPLE_ENTRIES, keep=channels)
        return self._samples[channels]

    def _costs(self, layouts: Sequence[Layout], known: dict[Layout, float]) -> dict[Layout, float]:
        """Add the costs of layouts with the same channels to `known`, skipping equal foldings."""
        if not layouts:
            return known
        sample = self._sample(layouts[0].channels)
        self._tick("folding")
        fresh = {self._choice(layout, sample): layout for layout in reversed(layouts)}
        for layout in known:
            fresh.pop(self._choice(layout, sample), None)
        for layout, result in zip(fresh.values(), _estimates(sample, list(fresh)), strict=True):
            known[layout] = result.cost / (
                sample.share if isinstance(sample.target, ErrorTarget) else 1
            )
        return known
