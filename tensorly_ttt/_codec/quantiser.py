"""Round the slices of one core to integers, each slice under the maps that suit it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import TooFineError
from .._numerics.threads import parallel_map
from . import rates, sparsify
from .cores import BIAS_UNIT, Part, halved
from .entropy import N_CLASSES
from .integers import LARGEST, classes_in_slices
from .rates import DEAD_ZONE, ERROR_PER_BIT, Cost
from .sparsify import Map, Maps

_ROUND_UP = 0.45  # beyond the dead zone: a little towards zero, since smaller is cheaper
_SINGLE_PRECISION = 2**16  # steps; up to here float32 is exact enough, and twice as fast
_TRIED_SLICES, _TRIED_ENTRIES = 8, 2**14
_FINALISTS = 3
# A part of its own costs a header, tables that must learn anew, and the context of other slices.
_BITS_PER_PART, _LEAST_GAIN = 250, 0.01


@dataclass(frozen=True)
class _Unrounded:
    """A part before its rounding, in units of the planned step."""

    members: np.ndarray
    maps: Maps
    coefficients: np.ndarray
    dead_zone: np.ndarray | float = DEAD_ZONE

    def magnitudes(self, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """Exact and rounded, for `scale` times the planned step."""
        exact = np.abs(self.coefficients)
        exact *= 1 / scale
        rounded = exact + _ROUND_UP
        np.floor(rounded, out=rounded)
        rounded *= exact > self.dead_zone
        return exact, rounded

    def rounded(self, scale: float) -> Part:
        exact, rounded = self.magnitudes(scale)
        largest = float(rounded.max())
        if not largest < LARGEST:
            raise TooFineError
        ones = rounded == 1
        bias = float((exact * ones).sum()) / count - 1 if (count := np.count_nonzero(ones)) else 0
        integers = np.copysign(rounded, self.coefficients, out=rounded)
        dtype = np.min_scalar_type(-int(largest) - 1)
        return Part(self.members, self.maps, integers.astype(dtype), round(bias * BIAS_UNIT))

    def only(self, kept: np.ndarray) -> _Unrounded:
        ours = kept[self.members]
        dead_zone = self.dead_zone if isinstance(self.dead_zone, float) else self.dead_zone[ours]
        return _Unrounded(self.members[kept], self.maps, self.coefficients[ours], dead_zone)

    def refined(self) -> _Unrounded:
        """With a dead zone for each entry: wider where its neighbours make a 1 expensive."""
        integers = self.rounded(1.0).integers
        classes = classes_in_slices(integers, halved(self.maps))
        kinds = 3 * classes.astype(np.int16) + np.minimum(np.abs(integers), 2)
        zeros, ones, _ = np.bincount(kinds.ravel(), minlength=3 * N_CLASSES).reshape(-1, 3).T
        extra_bits = 1 + np.log2((zeros + 1) / (ones + 1))
        dead_zones = np.clip(0.52 + ERROR_PER_BIT * extra_bits / 2, 1 - _ROUND_UP, 1.3)
        return replace(self, dead_zone=dead_zones.astype(np.float32)[classes])


@dataclass(frozen=True)
class Quantiser:
    """Real slices, mapped and ready to be rounded at the planned step or near it."""

    parts: Sequence[_Unrounded]
    cost: Cost  # estimated

    @classmethod
    def of(cls, slices: np.ndarray, step: float, n_plain_axes: int = 0) -> Quantiser:
        """The first `n_plain_axes` axes of a slice have no order, and get no map."""
        largest = max(slices.max(), -slices.min()) / step
        if not largest < LARGEST:
            raise TooFineError
        dtype = np.float32 if largest < _SINGLE_PRECISION else np.float64
        slices = np.divide(slices, step, out=np.empty(slices.shape, dtype), casting="same_kind")
        options = _promising_maps(slices, n_plain_axes)
        mapped = [sparsify.forward(slices, maps) for maps in options]
        counts = np.array(parallel_map(rates.histograms, mapped, slices.size))
        choice = _choice(rates.cost_of(counts).total)
        parts = [
            _Unrounded(choice == n, options[n], mapped[n][choice == n]) for n in np.unique(choice)
        ]
        return cls(parts, rates.cost_of(counts[choice, np.arange(len(choice))]))

    def only(self, kept: np.ndarray) -> Quantiser:
        """Without the slices where `kept` is False."""
        if kept.all():
            return self
        parts = [part.only(kept) for part in self.parts if part.members[kept].any()]
        return Quantiser(parts, Cost(*(each[kept] for each in self.cost)))

    def _entries(self) -> int:
        return sum(part.coefficients.size for part in self.parts)

    def refined(self) -> Quantiser:
        return replace(
            self, parts=parallel_map(_Unrounded.refined, self.parts, self._entries() // 8)
        )

    def rounded(self, scale: float = 1.0) -> list[Part]:
        return parallel_map(lambda part: part.rounded(scale), self.parts, self._entries() // 8)

    def squared_error(self, scale: float) -> float:
        """Among the coefficients, in squared planned steps. The true one is close to it."""
        total = 0.0
        for part in self.parts:
            exact, rounded = part.magnitudes(scale)
            exact -= rounded
            total += float(np.square(exact, out=exact).sum())
        return total * scale**2


def _promising_maps(slices: np.ndarray, n_plain_axes: int) -> list[Maps]:
    """Those that win on a few of the slices."""
    window = rates.central_window(slices.shape[1:], _TRIED_ENTRIES)
    tried = rates.some_of(len(slices), _TRIED_SLICES)
    sample, plain = slices[:, *window][tried], (Map.NONE,) * n_plain_axes
    options = [plain + maps for maps in rates.mixed_maps(slices.shape[1 + n_plain_axes :])]
    counts = np.array([rates.histograms(sparsify.forward(sample, maps)) for maps in options])
    stands_for = np.gradient(tried) if len(tried) > 1 else 1
    totals = rates.cost_of(counts).total * stands_for * (slices[0].size / sample[0].size)
    return [options[n] for n in np.unique(_choice(totals))]


def _choice(totals: np.ndarray) -> np.ndarray:
    """An option for each slice, from costs ``(options, slices)``. Each must earn its part."""
    chosen = [int(totals.sum(axis=1).argmin())]
    while len(chosen) < _FINALISTS:
        now = totals[chosen].min(axis=0)
        gains = np.maximum((1 - _LEAST_GAIN) * now - totals, 0).sum(axis=1)
        if gains.max() <= _BITS_PER_PART:
            break
        chosen.append(int(gains.argmax()))
    return np.array(chosen)[totals[chosen].argmin(axis=0)]
