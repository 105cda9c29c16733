"""The error of a cross approximation, from three kinds of tubes.

The *sample* steers: it supplies pivots and picks the best train, so it flatters that train. A
*test* is drawn once the train is fixed, and gives the estimate. Both may miss a rare fault, so all
the tubes that were paid for are searched for *counterexamples*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common.types import AnyTransform
from ..._numerics import scaling
from ..._slices.trains import Cores
from ..._transforms import fit_transform
from .runs import Runs, in_groups

# The sample only has to tell better trains from worse ones.
_SAMPLE_SIZE = 64
# It keeps to this share of the runs, since a stall that is only a sampling error costs far more.
_SAMPLE_SHARE = 0.03
# Even the smallest budget must leave this many tubes for it. A smaller test confirms nothing.
_MIN_SAMPLE_SIZE = 16
# If fewer tubes than this hold the sample's energy, it says little.
_MIN_EFFECTIVE_SIZE = 8
# It then grows, up to this size, in search of that many.
_MAX_SAMPLE_SIZE = 2000
# The sample and the last test each get at most this share of a budget.
_BUDGET_SHARE = 0.1
# On a smooth source, a test of this size gives the error to about 15%.
_TEST_SIZE = 120
# After a long search, a test of this share of its runs adds little to the cost.
_TEST_SHARE = 0.04
# This many tubes meet a fault on 0.5% of the grid 99 times in 100. After a short search, the test
# makes up that number.
_DETECTION_SIZE = 920
# A loose target is tested less: with no more tubes in all than this, divided by the target.
_DETECTION_FACTOR = 5
# Random tubes never reach the corners of the grid, where a simulator is most apt to misbehave.
_CORNERS = 32
# Pivots lie at the extremes, so on its own tubes a sound train may miss its target by this factor.
TOLERANCE = 3
# This many of the worst tubes join the sample, enough to supply the pivots of several sweeps.
_COUNTEREXAMPLES = 32
# The next check looks around this many of them; the others are mostly on the same fault.
_PROBED_COUNTEREXAMPLES = 4
# It takes this many neighbours of each, which in all cost about as much as a small test.
_NEIGHBOURS = 32
# Tubes are compared in batches of this size, which bounds the memory.
_BATCH_SIZE = 1024


class Estimate(NamedTuple):
    """A relative error, and the same with two standard errors of the sample added."""

    likely: float
    upper: float

    @property
    def midway(self) -> float:
        """With about one standard error added."""
        return math.sqrt(self.likely * self.upper)


class Validation:
    """The sample, its `slices` ``(k, tubes)``, and the transform, which "pca" learns from it."""

    def __init__(self, runs: Runs, transform: AnyTransform, generator: np.random.Generator) -> None:
        modes = runs.shape[:-1]
        first_sweep = sum(modes) - len(modes) + 1  # at the least: the fibres through one point
        if runs.limit < (fewest := min(first_sweep + _MIN_SAMPLE_SIZE, math.prod(modes))):
            raise ValueError(
                f"max_evaluations={runs.limit} is too few for shape {runs.shape}: to build and "
                f"check even a train of rank 1 takes {fewest} runs. Allow several times as many."
            )
        self._runs, self._modes, self._grid_size = runs, modes, math.prod(modes)
        # With a stream of their own, the draws do not disturb the choice of pivots.
        self._generator = np.random.default_rng(list(generator.bytes(8)))
        self._random = self._counterexamples = np.zeros((0, len(modes)), np.int64)
        self._corners = _corners(modes, self._generator)
        self._searched_energy = 1.0  # of the tubes that held the counterexamples, in mean tubes
        self.has_outliers = False  # whether the train has fitted single tubes that stand out
        self._test_size = _TEST_SIZE

        spare_runs = runs.left_over - first_sweep
        allowed = max(_BUDGET_SHARE * spare_runs, _MIN_SAMPLE_SIZE)
        self.reserve = 0  # the runs that the search must leave for a test
        is_small = self._grid_size <= min(_SAMPLE_SIZE + _TEST_SIZE, runs.limit)
        self.extend(self._grid_size if is_small else int(min(_SAMPLE_SIZE, allowed)))
        while self.is_thin and len(self._random) < min(_MAX_SAMPLE_SIZE, 2 * allowed):
            self.extend(int(min(_SAMPLE_SIZE, allowed)))
        if not self.is_whole and spare_runs < math.inf:
            self.reserve = int(max(min(_TEST_SIZE, allowed, runs.left_over - first_sweep), 0))
        self.transform, _ = fit_transform(transform, scaling.normalise(self._tubes)[0])
        ids = [index for group in self.transform.groups for index in group]
        self.weights = np.array([self.transform.energy_weight(index) for index in ids])

    def extend(self, count: int = _SAMPLE_SIZE) -> None:
        """Add random tubes if the budget allows. A grid that is no larger is taken whole."""
        indices = self._draw(count)
        if self._grid_size <= len(self._random) + count:
            indices = self._draw(self._grid_size)
        if self._runs.can_afford(indices, reserve=self.reserve):
            self._add(indices)

    def keep_pace(self) -> bool:
        """Grow the sample with the cost of the search. Returns whether it has grown."""
        size = len(self._random)
        if (wanted := int(_SAMPLE_SHARE * self._runs.n_used)) > size:
            self.extend(wanted - size)
        return len(self._random) > size

    def _draw(self, count: int) -> np.ndarray:
        if count >= self._grid_size:
            return np.array(list(np.ndindex(*self._modes)), np.int64)
        return self._generator.integers(self._modes, size=(count, len(self._modes)))

    def _add(self, indices: np.ndarray) -> None:
        if len(indices) == self._grid_size:
            self._random, self._counterexamples = indices, indices[:0]
        elif not self.is_whole:
            self._random = np.concatenate([self._random, indices])
        self.indices = np.concatenate([self._random, self._counterexamples])
        self._tubes = self._runs(self.indices)
        self._unit = float(tl.max(tl.abs(self._tubes))) or 1.0

    @property
    def is_whole(self) -> bool:
        return len(self._random) == self._grid_size

    @property
    def is_thin(self) -> bool:
        """Whether a few tubes hold nearly all the energy, so that their like may be missed."""
        tubes = scaling.normalise(self._tubes[: len(self._random)])[0]
        energies = _backend.to_host(tl.sum(tl.abs(tubes) ** 2, axis=1))
        shares = energies / (energies.sum() or 1)
        return not self.is_whole and not 0 < np.sum(shares**2) * _MIN_EFFECTIVE_SIZE <= 1

    def slices_of(self, tubes: Tensor) -> Tensor:
        """All groups in one stack. Real slices stay real, although their dtype may be complex."""
        return tl.concatenate(
            _backend.promote(*self.transform.forward(self.transform.typed(tubes)))
        )

    @property
    def slices(self) -> Tensor:
        return self.slices_of(self._tubes)

    def count_slices(self) -> int:
        """Those that hold more than rounding errors."""
        energies = _backend.to_host(tl.sum(tl.abs(scaling.normalise(self.slices)[0]) ** 2, axis=1))
        return int(np.sum(energies > self._runs.eps * energies.sum()))

    def misfits(self, predicted: Tensor) -> np.ndarray:
        """The squared error of each tube of the sample."""
        return self.energies(predicted - self.slices)

    def estimate(self, predicted: Tensor) -> Estimate:
        """The error on the sample. It is high for as long as a counterexample stands."""
        random, counterexamples = np.split(self.misfits(predicted), [len(self._random)])
        energy = self._mean_energy
        likely, upper = _estimate(random, energy, is_whole=self.is_whole)
        floor = scaling.root_ratio(counterexamples.sum(), self._searched_energy * energy)
        return Estimate(*(math.hypot(each, floor / TOLERANCE) for each in (likely, upper)))

    def error_of(self, cores: Cores) -> Estimate:
        return self.estimate(partial_products(cores, self.indices)[-1][..., 0])

    def test(self, cores: Cores, goal: float) -> tuple[Estimate, bool]:
        """The error on fresh tubes, which then join the sample; and whether enough were left."""
        if self.is_whole:
            return self.error_of(cores), True
        on_sample, n_used = self.error_of(cores), self._runs.n_used
        count = max(self._test_size, _TEST_SHARE * n_used)
        if on_sample.likely <= goal:  # to confirm a failure takes no more
            wanted = min(_DETECTION_SIZE, _DETECTION_FACTOR / goal)
            count = max(count, wanted - n_used)
            if self.has_outliers:  # if the search met one, as many fresh tubes meet its like
                count = max(count, _DETECTION_SIZE, n_used)
        indices = self._draw(int(count))
        if not self._runs.can_afford(indices):
            affordable = int(self._runs.limit) - self._runs.count
            indices = self._generator.permutation(indices)[:affordable]
        if len(indices) < min(_MIN_SAMPLE_SIZE, self._grid_size):
            return on_sample, False
        self._add(indices)
        misfits, _ = self._compare(cores, indices)
        return _estimate(misfits, self._mean_energy, is_whole=self.is_whole), True

    def enlarge_tests(self, refutations: int) -> None:
        """Among several tests of one size, one would miss a rare fault."""
        self._test_size = refutations * _DETECTION_SIZE

    def contradiction(self, cores: Cores, claim: float) -> Estimate | None:
        """The error on all tubes so far, if it is far above `claim`. The worst join the sample."""
        if self.is_whole:
            return None
        probes = np.concatenate([self._corners, self._neighbours()])
        if self._runs.can_afford(probes, reserve=self.reserve):
            self._runs(probes)
        indices, typical = self._runs.used, self._mean_energy
        misfits, energies = self._compare(cores, indices)
        energy = max(energies.mean(), typical)
        error = scaling.root_ratio(misfits.mean(), energy)
        if error <= TOLERANCE * claim:
            return None
        self._counterexamples = indices[np.argsort(-misfits)[:_COUNTEREXAMPLES]]
        self._searched_energy = len(indices) * (energy / typical if typical else 1)
        self._add(indices[:0])
        return Estimate(error, error)

    def _neighbours(self) -> np.ndarray:
        """Of the worst counterexamples. A train may have learned only those, not their fault."""
        centres = np.repeat(self._counterexamples[:_PROBED_COUNTEREXAMPLES], _NEIGHBOURS, axis=0)
        steps = self._generator.integers(-1, 2, size=centres.shape)
        return np.clip(centres + steps, 0, np.array(self._modes) - 1)

    @property
    def _mean_energy(self) -> float:
        return float(self.energies(self.slices)[: len(self._random)].mean())

    def _compare(self, cores: Cores, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared error and the energy of each of these tubes."""
        misfits, energies = [], []
        for part in np.array_split(indices, math.ceil(len(indices) / _BATCH_SIZE)):
            slices = self.slices_of(self._runs(part))
            misfits.append(self.energies(partial_products(cores, part)[-1][..., 0] - slices))
            energies.append(self.energies(slices))
        return np.concatenate(misfits), np.concatenate(energies)

    def energies(self, slices: Tensor) -> np.ndarray:
        """That of each tube, in units of the sample's largest entry, so that none overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = tl.abs(slices / self._unit) ** 2
            squares = _backend.constant(self.weights, squares) @ squares
        return np.fmin(_backend.to_host(squares), np.finfo(np.float32).max, dtype=float)


def _estimate(misfits: np.ndarray, energy: float, *, is_whole: bool) -> Estimate:
    margin = 0 if is_whole else 2 * misfits.std() / math.sqrt(len(misfits))
    mean = misfits.mean()
    return Estimate(scaling.root_ratio(mean, energy), scaling.root_ratio(mean + margin, energy))


def _corners(modes: Sequence[int], generator: np.random.Generator) -> np.ndarray:
    """Corners of the grid: all of them, or the lowest, the highest and a random choice."""
    if 2 ** len(modes) <= _CORNERS:
        is_high = np.array(list(np.ndindex((2,) * len(modes))))
    else:
        is_high = generator.integers(2, size=(_CORNERS, len(modes)))
        is_high[0], is_high[1] = 0, 1
    return is_high * (np.array(modes) - 1)


def advance(heads: Tensor, core: Tensor, indices: np.ndarray) -> Tensor:
    """Multiply each row of ``(k, tubes, r)`` by the core's matrix at that tube's index."""
    return in_groups(
        indices,
        lambda index, tubes: (
            _backend.contiguous(heads[:, _backend.indices(tubes, heads)])
            @ _backend.contiguous(core[:, :, index])
        ),
        axis=1,
    )


def partial_products(cores: Cores, points: np.ndarray) -> list[Tensor]:
    """Of no core, of the first, of the first two and so on, at these rows of indices."""
    products = [_backend.zeros((cores[0].shape[0], len(points), 1), cores[0]) + 1]
    for core, indices in zip(cores, points.T, strict=True):
        products.append(advance(products[-1], core, indices))
    return products
