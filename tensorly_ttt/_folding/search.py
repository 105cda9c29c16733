"""Choose a folding and a transform, one aspect of the layout at a time.

Candidates are ranked on a sample by `estimate`. The effort is fixed, never timed, so one input
always gives one choice.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from .. import _backend
from .._common import checks
from .._common.progress import Tick
from .._common.targets import TradeOff
from .._common.types import AnyTransform, AutoTransform, TransformName, is_named
from .._numerics import chunked, linalg
from .estimate import Choice, estimates, screened_costs
from .folding import Folding
from .layouts import Layout, merged, narrow_bonds
from .samples import WINDOW_ENTRIES, Sample, sampled

_SAMPLE_ENTRIES = 2**21  # Each candidate is swept on this many entries, which bounds the time.
_FINALISTS = 4  # So many of the best candidates are tried again on the whole array.
_FINALIST_ENTRIES = 2**23  # They are fewer if they would hold more entries than this in all.
# In noisy data only the narrow bonds near the ends of a train pay, and the others take all the
# time. So a bond is dropped there if it has more than this many entries on its shorter side.
_WIDEST_IN_NOISE = 700
# Padded noise costs as much as data, so there only the radices with the least padding are tried.
_RADICES_IN_NOISE = 3
_SHORT_AXIS = 4  # An axis this short holds colours or the like, and is a channel.
_MOST_SHORT_CHANNELS = 16  # Short axes with more entries than this are a tensor's modes instead.
LONGEST_CHANNEL = 2048  # The principal components of a longer axis take too long to find.
# The matrix of "pca" is stored with the train, so on a tube this short "fft" may be smaller.
_SHORT_TUBE = 8
# An array as given is estimated with "fft" and "dct" up to this tube length, since each slice adds
# to the time. `whole_axes` tries "fft" on a tube of any length.
_LONGEST_GIVEN_TUBE = 64
_TRANSFORMS: tuple[TransformName, ...] = ("fft", "dct", "pca")
# The ways to split an axis into digits; see `Layout.radices`.
_RADICES = [None, (2,), (2, 3), (2, 2, 5), (2, 3, 5), (2, 5), (3,), (3, 2), (4,), (2, 2, 3)]


def check_transform_name(transform: AutoTransform) -> None:
    if isinstance(transform, str):
        checks.check_choice("transform", transform, ("auto", *_TRANSFORMS))


def choose(
    array: Any,
    target: TradeOff,
    folding: Folding | None,
    transform: Any,
    *,
    needs_tube: bool = False,
    tick: Tick = lambda _: None,
) -> Choice:
    """Fill in whichever of `folding` (None) and `transform` ("auto") is left open.

    A folding that is searched for has a tube if `needs_tube`, or if the transform is named.
    """
    is_open = is_named(transform, "auto")
    if folding is not None and (not is_open or folding.folded_shape[-1] == 1):
        return Choice(folding, "fft" if is_open else transform)
    if folding is None and not isinstance(transform, str):
        raise ValueError(
            "A transform matrix fits one tube only. Pass its folding too, or folding=None."
        )
    if folding is not None:
        return Choice(folding, _best_transform(array, folding, target))
    needs_tube = needs_tube or not is_open
    choice = _searched(array, target, None if is_open else transform, tick, needs_tube=needs_tube)
    if needs_tube and choice.folding.folded_shape[-1] == 1:  # No digit was left for the tube.
        shape = tuple(array.shape)
        return choice._replace(folding=Folding.with_tube(shape, shape.index(max(shape))))
    return choice


def _searched(
    array: Any, target: TradeOff, transform: TransformName | None, tick: Tick, *, needs_tube: bool
) -> Choice:
    with sampled(array, target) as whole:
        search = _Search(whole, transform, tick, needs_tube=needs_tube)
        if not _backend.is_chunked(array):
            return search.best_for_whole()
        layout = search.ranking()[0]
    tile = chunked.block_bytes(array.nbytes) // array.dtype.itemsize
    return Choice(layout.folding(array.shape, max(tile, 1)), layout.transform)


def _best(sample: Sample, choices: Sequence[Choice]) -> Choice:
    """The cheapest choice, without the bonds that do not pay."""
    results = zip(estimates(sample, choices), choices, strict=True)
    result, choice = min(results, key=lambda pair: pair[0].cost)
    return choice._replace(folding=result.folding)


def _best_transform(array: Any, folding: Folding, target: TradeOff) -> AnyTransform:
    names = _TRANSFORMS[: 3 if folding.folded_shape[-1] <= LONGEST_CHANNEL else 2]
    if is_chunked := _backend.is_chunked(array):
        array = folding.fold(array)
    with sampled(array, target, keep=[array.ndim - 1]) as sample:
        used = Folding(sample.array.shape) if is_chunked else folding
        return _best(sample, [Choice(used, name) for name in names]).transform


class _Search:
    """The search for a layout. A `transform` of None is searched for as well."""

    def __init__(
        self, whole: Sample, transform: TransformName | None, tick: Tick, *, needs_tube: bool
    ) -> None:
        self._whole, self._transform, self._needs_tube = whole, transform, needs_tube
        self._window, self._tick = whole.cropped(WINDOW_ENTRIES), tick
        self._shape = tuple(self._window.array.shape)
        self._samples: dict[tuple[int, ...], Sample] = {}
        self._is_noisy = whole.cropped(_SAMPLE_ENTRIES).is_noisy()
        # Under a fixed transform, a shortened tube would have other slices than the real one.
        self._can_shorten = transform in (None, "pca")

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
            best = _best(sample, [self._choice(leader, sample)])
            # The whole has the same digits as the sample, but for the size of the shortened one.
            folding = replace(leader.folding(self._whole.array.shape), modes=best.folding.modes)
            return best._replace(folding=folding)
        if leader.place != "tube" and axis is not None:
            others.insert(0, replace(leader, split_channels=True))
        finalists = [leader, *others][: max(1, min(_FINALISTS, _FINALIST_ENTRIES // size))]
        # An array of up to three axes is rarely best as it is, so only a small one is tried so.
        if size <= (WINDOW_ENTRIES if len(self._shape) > 3 else _SAMPLE_ENTRIES // 4):
            finalists += self._as_given()
        return _best(self._whole, [self._choice(each, self._whole) for each in finalists])

    def ranking(self) -> list[Layout]:
        """Layouts from best to worst: the channels first, then the radices, then the placement."""
        costs = self._costs_in_noise() if self._is_noisy else self._costs_in_stages()
        return sorted(costs, key=costs.__getitem__)

    def _costs_in_stages(self) -> dict[Layout, float]:
        starts = [each for axes in self._channel_sets() for each in self._placements(Layout(axes))]
        costs = self._costs(starts, {})
        channels = min(costs, key=costs.__getitem__).channels
        costs = {layout: cost for layout, cost in costs.items() if layout.channels == channels}
        first, *others = sorted(costs, key=costs.__getitem__)
        self._costs([replace(first, radices=radices) for radices in _RADICES], costs)
        # The two best radices may suit the two next best placements even more.
        best = sorted((each for each in costs if each not in others), key=costs.__getitem__)[:2]
        mixed = [replace(other, radices=each.radices) for other in others[:2] for each in best]
        return self._costs(mixed, costs)

    def _costs_in_noise(self) -> dict[Layout, float]:
        channels = self._channel_sets()[0]
        shape = self._sample(channels).array.shape
        variants = [Layout(channels, radices=radices) for radices in _RADICES]
        variants.sort(key=lambda layout: math.prod(layout.folding(shape).padded))
        layouts = self._placements(variants[0])
        for variant in variants[1:_RADICES_IN_NOISE]:
            layouts += [each for each in self._placements(variant) if each.place != "tube"]
        return self._costs(layouts, {})

    def _allowed(self, layouts: Iterable[Layout]) -> list[Layout]:
        """With the user's transform, and without plain trains if a tube is needed."""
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
        is_short = 1 < length <= _SHORT_TUBE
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
        has_tube = len(self._shape) > 1 and 1 < self._shape[-1] <= _LONGEST_GIVEN_TUBE
        names = _TRANSFORMS[:2] if has_tube else ()
        return self._allowed([given, *(replace(given, place="tube", transform=n) for n in names)])

    def _channel_sets(self) -> list[tuple[int, ...]]:
        """The short axes, with and without the long axis that has the lowest rank."""
        shape = self._shape
        short = tuple(axis for axis, size in enumerate(shape) if size <= _SHORT_AXIS)
        n_channels = math.prod(shape[axis] for axis in short)
        if len(short) == len(shape) or n_channels > _MOST_SHORT_CHANNELS:
            return [(len(shape) - 1,) if shape[-1] <= _SHORT_AXIS and len(shape) > 1 else ()]
        long = [axis for axis in range(len(shape)) if axis not in short]
        candidates = [axis for axis in long if shape[axis] <= LONGEST_CHANNEL]
        if not candidates or len(long) <= 1 + bool(short):
            return [short]
        ranks = {axis: self._window.principal(axis)[1] for axis in reversed(candidates)}
        if self._is_noisy:  # Then the only real gain is the share of an axis that can go.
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
        """Add the costs of `layouts` to `known`, skipping equal foldings."""

        def key(layout: Layout) -> tuple[tuple[int, ...], Choice]:
            return layout.channels, self._choice(layout, self._sample(layout.channels))

        self._tick("folding")
        fresh = {key(layout): layout for layout in reversed(layouts)}
        for layout in known:
            fresh.pop(key(layout), None)
        costs = screened_costs([(self._sample(channels), choice) for channels, choice in fresh])
        known.update(zip(fresh.values(), costs, strict=True))
        return known
