"""What `planning` does for one train, for a Fourier tube: predict its bytes, and choose its axis.

The entries of a core count as Gaussian, with one variance for each singular vector. So singular
values tell the bits, and a few slices can stand for all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ... import _backend
from ..._folding import Folding
from ..._slices.sources import Stacks
from ..._slices.trains import merge
from ..._slices.truncation import FixedRanks
from ..._slices.tt_svd import tt_svd
from ..._transforms import Fourier
from . import rates
from .original import Original, whole_range
from .payload import grids_of
from .planning import BITS_PER_CORE, Quote, Sketch, coarsened, safe_step
from .slice_draft import Bond, SliceDrafter, over_relaxed, worth_a_train
from .slice_trains import numbers_per_entry, slice_scales
from .unfoldings import leading_rows, spectra, squares_alone, unfolded

# A shorter tube has too few frequencies to tell delays apart, and a learned one does as well.
_SHORTEST_TUBE = 8
_NARROWEST = 4  # If no bond of a slice is this wide, a low rank has nothing to save.
_WIDEST = 1024  # A wider bond is too slow to solve for every slice.
# A Fourier tube is coded if its estimate is under this many times the best size so far. The
# estimate knows nothing of the maps, which can halve the bytes of smooth modes.
_OVERESTIMATE = 1.6
_NOISY = 1.0  # Above this many bits an entry, the data is mostly noise, and the maps do not help.
_LARGE = 2**23  # Above this many entries, it matters that a try doubles the time and the memory.
_SURE_GAIN = 0.8  # So in both cases, the estimate must be under this share of the best size.
_TYPICAL_ERROR = 0.02  # The axis of the tube depends little on the error, and is chosen at this.
_LARGEST_ERROR = 0.7  # Gaps raise that error, but beyond this, little is left to judge by.
_FINEST_ERROR = 1e-11  # The encoder's steps reach no further.
_SAME_ERROR = 0.03  # An estimate still holds for an error that differs by this share.
_NEARLY_WHOLE = 0.35  # This RMSE is a little above that of rounding to whole numbers.
# Before an estimate, missing tubes are filled from trains of these ranks in turn. Unfilled, they
# hide the low rank, and a file with 30% of them was four times as large.
_FILLING_RANKS = (1, 2, 2, 2, 3, 3, 3, 4)
_SLICES = 6  # An estimate solves only this many slices, from strong to weak, to stay quick.
_TUBES = 128  # This many tubes are enough to order the slices by their energy.
_ROUNDING_ERROR = 1 / 12  # the variance of a uniform rounding error, in squared steps


class SliceSketch(Sketch):
    """Predicts the error and the bits of a Fourier tube at any step."""

    def __init__(
        self,
        slices: np.ndarray,
        sizes: Sequence[int],
        parts: np.ndarray,
        guess: float,
        stands_for: np.ndarray | float = 1.0,
    ) -> None:
        """Run TT-SVD without rounding, at the ranks of `guess`: a step on the fine side."""
        self._guess, self._sizes, self._parts, self._stands_for = guess, sizes, parts, stands_for
        self._energies = np.linalg.norm(slices, axis=(1, 2)) ** 2
        slices = coarsened(slices, _ROUNDING_ERROR * guess**2)
        self._slice_bonds, ranks = list[Bond](), np.ones(len(slices), int)
        for n in range(len(sizes) - 1, 0, -1):
            matrices = unfolded(slices, sizes[n])
            shape = sizes[n], sizes[n - 1], matrices.shape[2]
            if n == 1:
                self._slice_bonds.append(Bond(squares_alone(matrices, guess), *shape))
                break
            squares, vectors = spectra(matrices, guess)
            self._slice_bonds.append(Bond(squares, *shape))
            ranks = np.maximum(self._slice_bonds[-1].ranks(ranks, parts, guess), 1)
            rows = leading_rows(matrices, vectors, ranks.max())
            rows[np.arange(ranks.max()) >= ranks[:, None]] = 0
            slices = rows.conj() @ matrices

    @classmethod
    def of(cls, drafter: SliceDrafter, guess: float) -> SliceSketch:
        return cls(drafter.slices, drafter.sizes, drafter.parts, guess)

    def at(self, step: float, allowed: float = math.inf, *, closely: bool = False) -> Quote:
        """The step alone sets the ranks here, and there is only one way to count."""
        ranks = worth_a_train(self._energies, self._parts, self._sizes, step)
        squares, is_kept = self._energies[:, None], ranks[:, None] > 0
        error, bits = self._energies * (ranks == 0), np.zeros(len(ranks))

        def add_core(entries: np.ndarray | int) -> None:
            numbers = np.maximum(self._parts * entries, 1)[:, None]
            variances = is_kept * squares / (numbers * step**2)
            error[:] += step**2 * (numbers * np.minimum(variances, _ROUNDING_ERROR)).sum(axis=1)
            bits[:] += (numbers * np.log2(1 + 2 * math.pi * math.e * variances) / 2).sum(axis=1)

        for bond in self._slice_bonds:
            before, ranks, squares = ranks, bond.ranks(ranks, self._parts, step), bond.squares
            is_kept = np.arange(squares.shape[1]) < ranks[:, None]
            error += (before > 0) * (squares * ~is_kept).sum(axis=1)
            add_core(before * bond.size - ranks / 2)  # Turning a basis within its span is free.
        add_core(self._sizes[0])
        error_sum, bits_sum = (float(np.sum(self._stands_for * each)) for each in (error, bits))
        return Quote(error_sum, bits_sum + BITS_PER_CORE * len(self._sizes))


def _estimated_bytes(original: Original, folding: Folding, rel_error: float) -> float:
    """Those of a Fourier tube, from one pass over the array."""
    array = original.values
    mean_square = rel_error**2 * (original.energy or 1) / array.size
    tubes = folding.fold(array).reshape(-1, folding.folded_shape[-1])
    transform = Fourier(tubes.shape[1], is_complex=np.iscomplexobj(array))
    scales = slice_scales(transform)
    # The seed is fixed, so that one input always gives one choice.
    some = tubes[
        np.random.default_rng(0).integers(len(tubes), size=min(_TUBES, len(tubes) // 4 + 1))
    ]
    energies = np.linalg.norm(scipy.fft.fft(some)[:, : len(scales)], axis=0) * scales
    places = rates.some_of(len(scales), _SLICES)
    ids = np.argsort(-energies, kind="stable")[places]
    edges = np.concatenate([[-0.5], (places[1:] + places[:-1]) / 2, [len(scales) - 0.5]])

    turns = np.outer(np.arange(transform.length), ids) / transform.length
    waves = np.exp(-2j * np.pi * turns) * scales[ids]
    # For real tubes, a real product is several times quicker.
    slices = tubes @ waves if transform.is_complex else (tubes @ waves.view(float)).view(complex)
    sizes = [math.prod(grid) for grid in grids_of(folding, with_tube=False)]
    parts = numbers_per_entry(transform)[ids]
    slices = np.ascontiguousarray(slices.T)[:, None]
    if original.valid is not None:
        is_missing = ~folding.fold(original.valid).reshape(tubes.shape).any(axis=1)
        if is_missing.any():
            slices = _filled(slices, sizes, is_missing)
    sketch = SliceSketch(slices, sizes, parts, safe_step(mean_square), np.diff(edges))
    return sketch.at(sketch.step_for(mean_square * tubes.size)).bits / 8


def _filled(slices: np.ndarray, sizes: Sequence[int], is_missing: np.ndarray) -> np.ndarray:
    """With the missing entries taken from trains of low rank that are fitted to the others."""
    model = np.zeros_like(slices)
    for rank in _FILLING_RANKS:
        source = Stacks.holding([over_relaxed(model, slices, ~is_missing)])
        (cores,) = tt_svd(source, sizes, FixedRanks([rank] * (len(sizes) - 1)))
        model = merge(cores).reshape(slices.shape)
    return np.where(is_missing, model, slices)


def best_fourier_folding(original: Original) -> Folding:
    """The axis is chosen at a typical error, since it depends little on the target."""
    options = _foldings(original.values.shape)
    if len(options) == 1:
        return options[0]
    # The filling of gaps may be all wrong. At an error below theirs, every axis looks like noise.
    gaps = 1 - original.count / original.array.size
    rel_error = min(math.hypot(_TYPICAL_ERROR, math.sqrt(2 * gaps)), _LARGEST_ERROR)
    return min(options, key=lambda each: _estimated_bytes(original, each, rel_error))


class FourierEstimates:
    """Tells whether a Fourier tube may beat a learned one, and along which axis."""

    def __init__(self, original: Original, given: Folding | None) -> None:
        self._original, self._rel_error = original, math.inf
        self._options = [*filter(_can_win, [given] if given else _foldings(original.values.shape))]
        self._estimates = dict[Folding, float]()

    def _estimate(self, folding: Folding, rel_error: float) -> float:
        if not math.isclose(rel_error, self._rel_error, rel_tol=_SAME_ERROR):
            self._rel_error, self._estimates = rel_error, {}
        if folding not in self._estimates:
            self._estimates[folding] = _estimated_bytes(self._original, folding, self._rel_error)
        return self._estimates[folding]

    def first_below(self, rel_error: float, nbytes: float) -> Folding | None:
        """The first folding that promises under `nbytes`. Delays lie along one axis at most."""
        found = (each for each in self._options if self._estimate(each, rel_error) < nbytes)
        return next(found, None) if rel_error > _FINEST_ERROR else None

    def near(self, rel_error: float, nbytes: int) -> Folding | None:
        """A folding whose Fourier tube may reach this error in fewer bytes, if there is one."""
        original = self._original
        if original.energy == 0:
            return None
        if rel_error == 0 and whole_range(original.array, original.valid):
            # A train that is nearly right rounds to whole numbers.
            rel_error = original.scaled(_NEARLY_WHOLE) * math.sqrt(original.count / original.energy)
        elif rel_error == 0:
            # The entries were stored as they are, which the target may not demand.
            rel_error = max(_backend.eps(original.array), _FINEST_ERROR)
        best = min(self._options, key=lambda each: self._estimate(each, rel_error), default=None)
        is_worth_a_try = 8 * nbytes < _NOISY * original.count and original.array.size <= _LARGE
        margin = _OVERESTIMATE if is_worth_a_try else _SURE_GAIN
        return best if best and self._estimates[best] < margin * nbytes else None


def _foldings(shape: Sequence[int]) -> list[Folding]:
    """A core for each axis but the tube. Time is mostly the last, the first or the longest axis."""
    axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    if len(shape) == 1:
        return [Folding(shape, modes=[(), (0,)])]
    return [
        Folding(shape, modes=[*((axis,) for axis in range(len(shape)) if axis != tube), (tube,)])
        for tube in dict.fromkeys([axes[-1], axes[0], max(axes, key=shape.__getitem__)])
    ]


def _can_win(folding: Folding) -> bool:
    """Whether the slices have a bond to save on, and are small enough to be solved quickly."""
    sides = np.cumprod([math.prod(grid) for grid in grids_of(folding, with_tube=False)])
    widest = int(np.minimum(sides, sides[-1] // sides).max())
    return folding.folded_shape[-1] >= _SHORTEST_TUBE and _NARROWEST <= widest <= _WIDEST
