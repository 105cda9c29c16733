"""Round the slices of one core to integers, each slice under the maps that suit it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._numerics.reduced import batches, tiles
from ..._numerics.threads import Result, parallel_map
from . import rates, sparsify
from .cores import BIAS_UNIT, Part, halved
from .entropy import N_CLASSES
from .integers import checked_largest, classes_in_slices, narrowed
from .rates import DEAD_ZONE, ERROR_PER_BIT, Cost
from .sparsify import Map, Maps

# A magnitude is rounded down after adding this. It is under a half since smaller is cheaper.
_ROUND_UP = 0.45
# A magnitude inside the *dead zone* is rounded to 0. The zone widens with the bits that a 1 costs.
_NEUTRAL_ZONE = 0.52  # It ends here if a 1 costs no more than a 0.
_WIDEST_ZONE = 1.3  # Beyond this, the error outweighs the bits: 1% more bytes on sparse data.
_SINGLE_PRECISION = 2**16  # Up to this many steps, float32 is exact enough, and twice as fast.
_TRIED_SLICES = 8  # To save time, all maps are tried on this many slices, and the winners on all.
_TRIED_ENTRIES = 2**14  # Of each such slice, tiles with this many entries are enough to rank them.
_LONE_ENTRIES = 2**16  # A core of one slice can afford larger tiles.
# A larger core is held under one map at a time, and mapped again once the choice is made.
_MOST_KEPT = 2**21
_FINALISTS = 3  # A core has at most this many parts, since each takes a pass over all its slices.
_BITS_PER_PART = 250  # A part needs a header and tables that learn anew, so it must save this much.


@dataclass(frozen=True)
class _Unrounded:
    """A part before its rounding, in units of the planned step."""

    members: np.ndarray
    maps: Maps
    coefficients: np.ndarray
    dead_zone: np.ndarray | float = DEAD_ZONE

    def magnitudes(self, scale: float) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """By windows, the exact and the rounded magnitudes, in units of `scale` planned steps."""
        zones = self.dead_zone
        for window in batches(self.coefficients.shape):
            exact = np.abs(self.coefficients[window])
            exact *= 1 / scale
            rounded = exact + _ROUND_UP
            np.floor(rounded, out=rounded)
            rounded *= exact > (zones if isinstance(zones, float) else zones[window])
            yield window, exact, rounded

    def rounded(self, scale: float) -> Part:
        integers, excess, count = np.empty(self.coefficients.shape, np.int8), 0.0, 0
        for window, exact, rounded in self.magnitudes(scale):
            ones = rounded == 1
            excess += float((exact * ones).sum())
            count += int(np.count_nonzero(ones))
            found = narrowed(np.copysign(rounded, self.coefficients[window], out=rounded))
            integers = integers.astype(np.result_type(integers, found), copy=False)
            integers[window] = found
        bias = excess / count - 1 if count else 0
        return Part(self.members, self.maps, integers, round(bias * BIAS_UNIT))

    def only(self, kept: np.ndarray) -> _Unrounded:
        ours = kept[self.members]
        dead_zone = self.dead_zone if isinstance(self.dead_zone, float) else self.dead_zone[ours]
        return _Unrounded(self.members[kept], self.maps, self.coefficients[ours], dead_zone)

    def refined(self) -> _Unrounded:
        """With a dead zone for each entry: wider where its neighbours make a 1 expensive."""
        if not isinstance(self.dead_zone, float):
            return self
        integers = self.rounded(1.0).integers
        classes = classes_in_slices(integers, halved(self.maps))
        # Count the zeros and the ones of each class. A 1 also needs a bit for its sign.
        counts = np.zeros(3 * N_CLASSES, int)
        for window in batches(integers.shape):
            kinds = 3 * classes[window].astype(np.int16) + np.minimum(np.abs(integers[window]), 2)
            counts += np.bincount(kinds.ravel(), minlength=len(counts))
        zeros, ones, _ = counts.reshape(-1, 3).T
        extra_bits = 1 + np.log2((zeros + 1) / (ones + 1))
        # Rounding x to 1 and not to 0 saves a squared error of 2x - 1, which must pay for the bits.
        zones = np.clip(_NEUTRAL_ZONE + ERROR_PER_BIT * extra_bits / 2, 1 - _ROUND_UP, _WIDEST_ZONE)
        return replace(self, dead_zone=zones.astype(np.float32)[classes])


@dataclass(frozen=True)
class Quantiser:
    """Real slices, mapped and ready to be rounded at the planned step or near it."""

    parts: Sequence[_Unrounded]
    cost: Cost  # It is an estimate.

    @classmethod
    def of(cls, slices: np.ndarray, step: float, n_plain_axes: int = 0) -> Quantiser:
        """The first `n_plain_axes` axes of a slice have no order, and get no map."""
        checked_largest(slices, step)
        options = promising_maps(slices, step, n_plain_axes)

        def mapped(maps: Maps, chosen: np.ndarray | None = None) -> np.ndarray:
            return sparsify.forward(in_steps(slices, step, chosen), maps, overwrite=True)

        kept = dict[Maps, np.ndarray]()

        def cost_under(maps: Maps) -> Cost:
            coefficients = mapped(maps)
            if is_small or len(options) == 1:
                kept[maps] = coefficients
            return rates.cost_in_context(coefficients)

        is_small = slices.size <= _MOST_KEPT
        costs = np.array(parallel_map(cost_under, options, slices.size * is_small)).swapaxes(0, 1)
        choice, parts = _choice(Cost(*costs).total), []
        for n in np.unique(choice):
            members, known = choice == n, kept.get(options[n])
            if known is None:
                known = mapped(options[n], members)
            elif not members.all():
                known = known[members]
            parts.append(_Unrounded(members, options[n], known))
        return cls(parts, Cost(*costs[:, choice, np.arange(len(choice))]))

    def only(self, kept: np.ndarray) -> Quantiser:
        """Without the slices where `kept` is False."""
        if kept.all():
            return self
        parts = [part.only(kept) for part in self.parts if part.members[kept].any()]
        return Quantiser(parts, Cost(*(each[kept] for each in self.cost)))

    def _for_each_part(self, job: Callable[[_Unrounded], Result]) -> list[Result]:
        # The work for each entry is light, so threads pay only for eight times the usual number.
        entries = sum(part.coefficients.size for part in self.parts)
        return parallel_map(job, self.parts, entries // 8)

    def refined(self) -> Quantiser:
        return replace(self, parts=self._for_each_part(_Unrounded.refined))

    def rounded(self, scale: float = 1.0) -> list[Part]:
        return self._for_each_part(lambda part: part.rounded(scale))

    def squared_error(self, scale: float) -> float:
        """The coefficients' error, in squared planned steps. The maps nearly preserve it."""
        total = 0.0
        for part in self.parts:
            for _, exact, rounded in part.magnitudes(scale):
                exact -= rounded
                total += float(np.square(exact, out=exact).sum())
        return total * scale**2


def in_steps(slices: np.ndarray, step: float, chosen: np.ndarray | None = None) -> np.ndarray:
    """`slices`, or the `chosen` ones, over `step`; in single precision if that is exact enough."""
    largest = float(max(slices.max(), -slices.min())) / step
    count = len(slices) if chosen is None else np.count_nonzero(chosen)
    result = np.empty((count, *slices.shape[1:]), "f4" if largest < _SINGLE_PRECISION else "f8")
    if chosen is None:
        return np.divide(slices, step, out=result, casting="same_kind")
    for row, index in zip(result, np.flatnonzero(chosen), strict=True):
        np.divide(slices[index], step, out=row, casting="same_kind")
    return result


def promising_maps(slices: np.ndarray, step: float, n_plain_axes: int) -> list[Maps]:
    """The maps that win on a few of the slices, each weighted by how many it stands for."""
    tried = rates.some_of(len(slices), _TRIED_SLICES)
    if len(tried) > 1:
        sample = np.concatenate([tiles(slices[n : n + 1], _TRIED_ENTRIES) for n in tried])
    else:
        sample = tiles(slices, _LONE_ENTRIES)
    stack = in_steps(sample.reshape(-1, *sample.shape[2:]), step)
    grid = slices.shape[1 + n_plain_axes :]
    stands_for = (np.gradient(tried) if len(tried) > 1 else 1) * slices[0].size / sample[0].size
    plain = (Map.NONE,) * n_plain_axes

    @functools.cache
    def totals(maps: Maps) -> np.ndarray:
        cost = rates.cost_in_context(sparsify.forward(stack, plain + maps))
        return np.asarray(cost.total.reshape(len(tried), -1).sum(axis=1) * stands_for)

    def overall(maps: Maps) -> float:
        return float(totals(maps).sum())

    uniform, is_cut = rates.uniform_maps(grid), np.less(stack.shape, slices.shape)[-len(grid) :]

    def local(maps: Maps) -> Maps:
        """With a wavelet for each cosine that a tile flatters, since it is local only there."""
        triples = zip(maps, uniform[0], is_cut, strict=True)
        return tuple(new if cut and old == Map.COSINE else old for old, new, cut in triples)

    options = uniform + rates.maps_near(min(uniform, key=overall), grid)
    winners = [options[n] for n in np.unique(_choice(np.array([*map(totals, options)])))]
    finalists = list(map(local, winners))
    if len(slices) == 1 and is_cut.any():  # One choice sets all its bytes, so it gets a runner-up.
        options += rates.maps_near(uniform[0], grid)
        finalists = list(dict.fromkeys(map(local, sorted(options, key=overall))))[:2]
    return [plain + maps for maps in dict.fromkeys(winners + finalists)]


def _choice(totals: np.ndarray) -> np.ndarray:
    """Pick an option for each slice from costs ``(options, slices)``, using few different ones."""
    chosen = [int(totals.sum(axis=1).argmin())]
    while len(chosen) < _FINALISTS:
        now = totals[chosen].min(axis=0)
        gains = np.maximum(now - totals, 0).sum(axis=1)
        if gains.max() <= _BITS_PER_PART:
            break
        chosen.append(int(gains.argmax()))
    return np.array(chosen)[totals[chosen].argmin(axis=0)]
