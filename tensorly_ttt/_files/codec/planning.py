"""Rank the foldings by their bytes, and find the step at which each will meet the target.

Nothing is coded here. A few singular vectors of each bond are mapped and counted, and stand for
those between them. The effort is fixed, never timed, so one input always gives one choice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ... import _backend
from ..._folding import Folding
from ..._numerics.bracketing import zero_of
from ..._numerics.reduced import tiles
from ..._numerics.threads import parallel_map
from . import rates, sparsify
from .cores import as_real
from .draft import Directions, Drafter, Grid, projected
from .quantiser import in_steps, promising_maps
from .sparsify import Map

Modes: TypeAlias = list[tuple[int, ...]]  # For each core, the axes of the array that it covers.

_SLICES = 8  # A core is judged by this many slices, since those between them change smoothly.
_SLICE_ENTRIES = 2**14  # Tiles with this many entries stand for a slice, to bound the time.
_LONE_SLICE_ENTRIES = 2**17  # A train of one core has only one slice, so its tiles are larger.
_LONGEST_SIDE = 2048  # A folding that needs a larger eigenproblem is too slow to be a candidate.
BITS_PER_CORE = 200  # A core's header and the weights of its contexts take about this much.
_OCTAVES = (-10, 44)  # A step is sought this far below and above the guess.
# The quantiser widens its dead zone where that pays. It errs as much as a sketch does at a step
# that is finer by about this factor.
_REFINED = 0.92
_USUAL_STEP = 2  # The step is mostly near this many times the guess.
_SINGLE_SHARE = 2e-4  # Single precision resolves a squared error above this share of the energy,
_SINGLE_RANGE = 1e15  # and cannot overflow while the energy is within this factor of 1.
_SAME_OCTAVE = 0.01  # The step is found to this share of an octave, which is 0.7%.


class Quote(NamedTuple):
    squared_error: float
    bits: float
    floor: float = 0.0  # This much of the error is due to the ranks.


class Plan(NamedTuple):
    bits: float
    step: float
    folding: Folding


class _Tried(NamedTuple):
    """Tiles of some slices of a core, under each of a few maps."""

    indices: np.ndarray
    mapped: list[np.ndarray]  # for each map, all tiles of one slice after another
    counts: np.ndarray  # their histograms ``(maps, slices, regions, bins)``
    share: float  # The tiles hold this share of their slices.

    @classmethod
    def of(cls, rows: np.ndarray, indices: np.ndarray, shape: Grid, *, is_lone: bool) -> _Tried:
        """A row has the `shape` ``(rank, *grid)``. A lone one is the whole of a train."""
        slices = rows.reshape(-1, *shape)
        sample = tiles(slices, _LONE_SLICE_ENTRIES if is_lone else _SLICE_ENTRIES)
        stack = in_steps(as_real(sample.reshape(-1, *sample.shape[2:])), 1.0)
        options = [(Map.NONE, *maps) for maps in rates.uniform_maps(shape[1:])]
        if is_lone:  # Its axes may be of different kinds, such as space and time.
            options = promising_maps(stack, _USUAL_STEP, n_plain_axes=1)
        mapped = [sparsify.forward(stack, maps) for maps in options]
        counts = np.array([rates.histograms(each) for each in mapped])
        per_row = counts.reshape(len(mapped), len(rows), -1, *counts.shape[2:]).sum(axis=2)
        return cls(indices, mapped, per_row, sample.size / rows.size)

    def quote(self, step: float, rank: int, *, closely: bool) -> Quote:
        """For the first `rank` slices, each under its best map. The error is in squared steps."""
        if closely:
            costs = np.array([rates.cost_in_context(each / step) for each in self.mapped])
            per_row = costs.reshape(len(costs), 2, len(self.indices), -1).sum(axis=3)
            cost = rates.Cost(*per_row.swapaxes(0, 1))
        else:
            cost = rates.cost_of(self.counts, step)
        best = cost.total.argmin(axis=0), np.arange(len(self.indices))
        # The slices between those that were tried are interpolated, on a logarithmic scale.
        places = np.log1p(np.arange(rank)), np.log1p(self.indices)
        return Quote(*(float(np.interp(*places, each[best]).sum()) / self.share for each in cost))


class Sketch:
    """Predicts the error and the bits of one folding at any step."""

    def __init__(self, drafter: Drafter, guess: float) -> None:
        """Run TT-SVD without rounding, at the ranks of `guess`: a step on the fine side."""
        self._guess, self._bonds = guess, list[tuple[Directions, _Tried]]()
        remainder, indices = drafter.flat, np.zeros(1, int)
        for number, grid in enumerate(drafter.grids[:0:-1], 2):
            directions = drafter.directions(remainder, grid, guess)
            rank = directions.rank(guess)
            indices = rates.some_of(rank, _SLICES)
            vectors = directions.scaled(indices) / guess
            shape = (len(remainder), *grid)
            self._bonds.append((directions, _Tried.of(vectors, indices, shape, is_lone=False)))
            # Of the first core, only the slices that will be tried are needed.
            chosen = indices if number == len(drafter.grids) else np.arange(rank)
            lengths = np.sqrt(directions.squares[chosen, None])
            basis = directions.scaled(chosen) / (lengths + (lengths == 0))
            remainder = projected(basis, directions.matrix)
        shape = (1, *drafter.grids[0])
        self._first = _Tried.of(remainder / guess, indices, shape, is_lone=not self._bonds)

    def at(self, step: float, allowed: float = math.inf, *, closely: bool = False) -> Quote:
        """The ranks lose less than `allowed`. `closely` is slower, and not smooth in the step."""
        error, floor, bits, rank = 0.0, 0.0, 0.0, 1
        for directions, tried in self._bonds:
            rank = directions.rank(step, allowed - floor)
            coarser = directions.exposed_share(step) ** -0.5
            basis = tried.quote(coarser * step / self._guess, rank, closely=closely)
            # The next core makes up for any rounding error within the span of the basis.
            outside = 1 - rank / len(directions.matrix)
            floor += float(directions.squares[rank:].sum())
            error += outside * basis.squared_error * (coarser * step) ** 2
            bits += basis.bits + BITS_PER_CORE
        first = self._first.quote(step / self._guess, rank, closely=closely)
        return Quote(floor + error + first.squared_error * step**2, bits + first.bits, floor)

    def _step_where(self, excess: Callable[[Quote], float], allowed: float = math.inf) -> float:
        """`excess` rises with the step. This is where it is zero, or the end of the range."""
        return zero_of(
            lambda step: excess(self.at(step, allowed)), self._guess, _OCTAVES, _SAME_OCTAVE
        )

    def step_for_bits(self, bits: float) -> float:
        return self._step_where(lambda quote: (bits - quote.bits) / (abs(bits) + quote.bits + 1))

    def step_for(self, allowed: float) -> float:
        # The root makes the error nearly linear in the octave, so that few are tried.
        step = self._step_where(lambda quote: quote.squared_error**0.25 - allowed**0.25, allowed)
        return _REFINED * step


def safe_step(mean_square: float) -> float:
    """The step whose error is this even if no entry rounds to zero. The right one is larger."""
    return math.sqrt(12 * mean_square)


def coarsened(array: np.ndarray, mean_square: float) -> np.ndarray:
    """In single precision, which is twice as fast, if that will do for a sketch at this error."""
    energy, single = (
        _backend.sum_of_squares(array),
        np.dtype("c8" if array.dtype.kind == "c" else "f4"),
    )
    is_coarse = mean_square * array.size > _SINGLE_SHARE * energy
    return (
        array.astype(single) if is_coarse and _SINGLE_RANGE > energy > 1 / _SINGLE_RANGE else array
    )


def folding_of(shape: Sequence[int], modes: Sequence[Sequence[int]]) -> Folding:
    """Two modes are a TTT of one mode with a learned tube. Any other number is a plain TT."""
    return Folding(shape, modes=modes if len(modes) == 2 else [*modes, ()])


def ranked_plans(array: np.ndarray, mean_square: float, shape: Sequence[int]) -> list[Plan]:
    """A plan of `array`, a sample of one of this `shape`, for each candidate. The best is first."""
    guess, wanted = safe_step(mean_square), mean_square * array.size
    array = coarsened(array, mean_square)

    def plan(modes: Modes) -> Plan:
        folding = folding_of(array.shape, modes)
        sketch = Sketch(Drafter(array, folding), guess)
        step = sketch.step_for(wanted)
        error, bits, floor = sketch.at(step, wanted, closely=True)
        return Plan(bits + float(rates.bits_to_reach(wanted, error, floor, step)), step, folding)

    def ranked(options: list[Modes], others: list[Plan]) -> list[Plan]:
        plans = others + parallel_map(plan, options, array.size // 4)
        return sorted(plans, key=lambda each: each.bits)

    shallow = ranked(_shallow(shape), [])
    tube = next((tube for each in shallow if (tube := each.folding.modes[-1])), ())
    return ranked(_deep(shape, tuple(tube)), shallow)


def _size(shape: Sequence[int], axes: Sequence[int]) -> int:
    return math.prod(shape[axis] for axis in axes)


def _shallow(shape: Sequence[int]) -> list[Modes]:
    """One core for everything, or a basis for one axis or for those at one end."""
    axes = tuple(range(len(shape)))
    tubes = [(axis,) for axis in axes] + [part for n in axes[1:] for part in (axes[:n], axes[n:])]
    tubes = [tuple(axis for axis in tube if shape[axis] > 1) for tube in tubes]
    options = [[axes]]
    for tube in dict.fromkeys(tubes):
        rest = tuple(axis for axis in axes if axis not in tube)
        length, others = _size(shape, tube), _size(shape, rest)
        # Both sides of a cut hold the same numbers, and the shorter one is the cheaper basis.
        if 1 < length <= min(others, _LONGEST_SIDE):
            options.append([rest, tube])
    return options


def _deep(shape: Sequence[int], tube: tuple[int, ...]) -> list[Modes]:
    """A core for each axis: in their order, or ending with the axes of the best shallow `tube`."""
    options: list[Modes] = []
    for last in ((), tube):
        others = [axis for axis in range(len(shape)) if axis not in last]
        modes: Modes = [(axis,) for axis in others if shape[axis] > 1]
        modes += [last] if last else []
        if len(modes) > 2:
            modes[0] += tuple(axis for axis in others if shape[axis] == 1)  # These need no core.
            sides = np.cumprod([_size(shape, mode) for mode in modes])
            widest = np.minimum(sides, sides[-1] // sides).max()
            if widest <= _LONGEST_SIDE and modes not in options:
                options.append(modes)
    return options
