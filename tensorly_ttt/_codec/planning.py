"""Choose the folding for the fewest bytes, and the step at which it will meet the target.

Nothing is coded here. A few singular vectors of each bond are mapped and counted, and stand for
those between them. The effort is fixed, never timed, so one input always gives one choice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._folding import Folding
from .._numerics.reduced import central_window
from .._numerics.threads import parallel_map
from . import rates, sparsify
from .cores import as_real
from .draft import Directions, Drafter, Grid, projected
from .sparsify import Map

Modes: TypeAlias = list[tuple[int, ...]]  # For each core, the axes of the array that it covers.

_WINDOW_ENTRIES = 2**21  # Foldings are ranked on a window this large, which bounds the time.
# A core is judged by windows of this many entries in this many of its slices.
_SLICE_ENTRIES, _SLICES = 2**14, 8
_LONE_SLICE_ENTRIES = 2**18  # A train of one core has only one slice, so its window is larger.
_LONGEST_SIDE = 2048  # A folding that needs a larger eigenproblem is too slow to be a candidate.
_BITS_PER_CORE = 200  # A core's header and the weights of its contexts take about this much.
# Sketches flatter a deep train, where the rounding of one basis adds rank at the next bond, and
# a single core, of which they see only a window. So their bits count this much more.
_OPTIMISM = 1.2
# A step is sought between these multiples of the guess. The bisections leave it 0.2% uncertain.
_STEP_RANGE, _BISECTIONS = (2.0**-10, 2.0**44), 14


class Quote(NamedTuple):
    squared_error: float
    bits: float


class _Tried(NamedTuple):
    """Histograms ``(maps, slices, regions, bins)`` of some slices of a core, at their full size."""

    indices: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, indices: np.ndarray, shape: Grid, entries: int) -> _Tried:
        """A row has the `shape` ``(rank, *grid)``."""
        slices = rows.reshape(-1, *shape)
        window = slices[:, *central_window(shape, entries)]
        counts = [
            rates.histograms(sparsify.forward(as_real(window), (Map.NONE, *maps)))
            for maps in rates.uniform_maps(shape[1:])
        ]
        per_row = np.reshape(counts, (len(counts), len(rows), -1, *counts[0].shape[1:])).sum(axis=2)
        return cls(indices, per_row * (slices.size / window.size))

    def quote(self, step: float, rank: int) -> Quote:
        """For the first `rank` slices, each under its best map. The error is in squared steps."""
        cost = rates.cost_of(self.counts, step)
        best = cost.total.argmin(axis=0), np.arange(len(self.indices))
        # The slices between those that were tried are interpolated, on a logarithmic scale.
        places = np.log1p(np.arange(rank)), np.log1p(self.indices)
        return Quote(*(float(np.interp(*places, each[best]).sum()) for each in cost))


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
            self._bonds.append((directions, _Tried.of(vectors, indices, shape, _SLICE_ENTRIES)))
            # Of the first core, only the slices that will be tried are needed.
            chosen = indices if number == len(drafter.grids) else np.arange(rank)
            lengths = np.sqrt(directions.squares[chosen, None])
            basis = directions.scaled(chosen) / (lengths + (lengths == 0))
            remainder = projected(basis, directions.matrix)
        entries = _SLICE_ENTRIES if self._bonds else _LONE_SLICE_ENTRIES
        self._first = _Tried.of(remainder / guess, indices, (1, *drafter.grids[0]), entries)

    def at(self, step: float) -> Quote:
        error, bits, rank = 0.0, 0.0, 1
        for directions, tried in self._bonds:
            rank, coarser = directions.rank(step), directions.exposed_share(step) ** -0.5
            basis = tried.quote(coarser * step / self._guess, rank)
            # The next core makes up for any rounding error within the span of the basis.
            outside = 1 - rank / len(directions.matrix)
            error += float(directions.squares[rank:].sum())
            error += outside * basis.squared_error * (coarser * step) ** 2
            bits += basis.bits + _BITS_PER_CORE
        first = self._first.quote(step / self._guess, rank)
        return Quote(error + first.squared_error * step**2, bits + first.bits)

    def _step_where(self, is_too_coarse: Callable[[Quote], bool]) -> float:
        fine, coarse = (self._guess * factor for factor in _STEP_RANGE)
        for _ in range(_BISECTIONS):
            middle = math.sqrt(fine) * math.sqrt(coarse)
            fine, coarse = (fine, middle) if is_too_coarse(self.at(middle)) else (middle, coarse)
        return fine

    def step_for_bits(self, bits: float) -> float:
        return self._step_where(lambda quote: quote.bits < bits)

    def step_for(self, squared_error: float) -> float:
        return self._step_where(lambda quote: quote.squared_error > squared_error)


def safe_step(mean_square: float) -> float:
    """The step whose error is this even if no entry rounds to zero. The right one is larger."""
    return math.sqrt(12 * mean_square)


def folding_of(shape: Sequence[int], modes: Sequence[Sequence[int]]) -> Folding:
    """Two modes are a TTT of one mode with a learned tube. Any other number is a plain TT."""
    return Folding(shape, modes=modes if len(modes) == 2 else [*modes, ()])


def best_folding(array: np.ndarray, mean_square: float) -> Folding:
    """The candidate with the fewest bits at this error for each entry."""
    window = np.ascontiguousarray(array[central_window(array.shape, _WINDOW_ENTRIES)])
    guess = safe_step(mean_square)

    def bits(modes: Modes) -> float:
        sketch = Sketch(Drafter(window, folding_of(window.shape, modes)), guess)
        quote = sketch.at(sketch.step_for(mean_square * window.size))
        return quote.bits * (1 if len(modes) == 2 else _OPTIMISM)

    def ranked(options: list[Modes]) -> list[tuple[float, Modes]]:
        return sorted(zip(parallel_map(bits, options, window.size // 4), options, strict=True))

    shallow = ranked(_shallow(array.shape))
    tube = next((modes[1] for _, modes in shallow if len(modes) == 2), ())
    return folding_of(array.shape, min(shallow + ranked(_deep(array.shape, tube)))[1])


def _size(shape: Sequence[int], axes: Sequence[int]) -> int:
    return math.prod(shape[axis] for axis in axes)


def _shallow(shape: Sequence[int]) -> list[Modes]:
    """One core for everything, or a basis for one axis or for those at one end."""
    axes = tuple(range(len(shape)))
    tubes = [(axis,) for axis in axes] + [part for n in axes[1:] for part in (axes[:n], axes[n:])]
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
