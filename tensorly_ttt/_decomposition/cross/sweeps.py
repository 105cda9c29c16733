"""The search: sweeps on whole tubes, with pivots that all slices share.

A *pivot* of a bond is a choice of indices for all the modes on one side of it. The *fibres* of a
mode are the tubes at all its indices, between the pivots on its left and those on its right.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import progress
from ..._common.targets import ErrorTarget
from ..._common.types import AnyTransform
from ..._numerics import scaling
from ..._numerics.threads import own_threads
from ..._slices import trains
from ..._slices.trains import Block, Cores
from ..._tensors import Sliced, TTTensor, arithmetic, train_of
from .pivots import choose_rows, column_space, interpolation, is_nonzero
from .runs import Runs
from .validation import TOLERANCE, Estimate, Validation, advance, partial_products

# The fibres may lose this share of the present error. It does not depend on rel_error, so a finer
# target continues the search for a looser one. At 0.02, a cable took 30% more runs.
_TRUNCATION = 0.1
# The first sweep has no error to go by. At 0.01, delays needed a second one, and far more runs.
_FIRST_TRUNCATION = 3e-4
# The first pivots span this share of the sample's energy. The largest tubes alone resemble each
# other, and took up to 50% more runs.
_START_QUANTILE = 0.9
# Ranks grow through this many pivots beyond the rank. No choice of pivots suits all slices.
_OVERSAMPLING = 3
# A lone slice gets the pivots that suit it best, and needs only one more.
_SCALAR_OVERSAMPLING = 1
# Stalls raise the oversampling up to this; the runs of a sweep grow with its square.
_MAX_OVERSAMPLING = 8
# A sweep has stalled if it leaves more than this share of the error.
_STALL_RATIO = 0.85
# The search ends after this many stalls in a row. Jumps stall it until their rank is reached.
_PATIENCE = 4
# A jump is found in a few rounds of tests that fail grossly. With failed runs they never end.
_MAX_REFUTATIONS = 3
# Above this error the train is of no use and may be short of a high rank, so patience doubles.
_BASELINE_ERROR = 0.5
# Interpolation magnifies noise, so noise explains an error of up to this multiple of it.
_NOISE_GAIN = 8
# Such an error has settled once it has not halved while the runs grew by this factor.
_PLATEAU_LENGTH = 3.5


class End(enum.Enum):
    """Why a search is over."""

    REACHED = enum.auto()
    BUDGET = enum.auto()
    STALL = enum.auto()
    CALLBACK = enum.auto()


class Search:
    """Sweeps from left to right. After each, the modes are put in reverse order."""

    def __init__(
        self,
        runs: Runs,
        transform: AnyTransform,
        rel_error: float,
        caps: Sequence[int],
        generator: np.random.Generator,
    ) -> None:
        self.runs, self.rel_error, self.caps, self.generator = runs, rel_error, caps, generator
        modes = runs.shape[:-1]
        self.sample = Validation(runs, transform, generator)
        self.is_thin = self.sample.is_thin
        self.order = np.arange(len(modes))
        self.is_mirrored = False
        # The pivots on either side of each mode, and the cores, which start as a train of zeros.
        self.left = [np.zeros((int(n == 0), n), np.int64) for n in self.order]
        self.right = self.left[::-1]
        slices = self.sample.slices
        self.cores = [_backend.zeros((slices.shape[0], 1, size, 1), slices) for size in modes]
        self.best, self.error = list(self.cores), Estimate(math.inf, math.inf)
        self.is_tested = False  # whether `error` rests on tubes that had no part in `best`
        self.has_failed_test = False
        self.history: list[tuple[int, float]] = []  # the runs and the error after each sweep
        self.n_sweeps = self.stalls = self.refutations = 0
        self.noise = math.inf  # the lowest bound that any fibres have put on it
        is_scalar = self.sample.count_slices() <= 1
        self.oversampling = _SCALAR_OVERSAMPLING if is_scalar else _OVERSAMPLING
        self.first_oversampling = self.oversampling
        # If the usual first sweep is too dear, one with a single pivot still gives a train.
        start = max(self.oversampling, 2)
        self.sweep_cost = start * (start + self.oversampling) * sum(modes)
        self.is_tight = runs.left_over < self.sweep_cost
        self._pivot_on_typical_tubes(1 if self.is_tight else start)

    @property
    def status(self) -> str:
        return f"{self.runs.count:,} runs, estimated error {self.error.likely:.2g}"

    @property
    def goal(self) -> float:
        """The share of `rel_error` that the rounding errors of the result leave to the search."""
        floor = self.runs.rounding_error
        return math.sqrt(self.rel_error**2 - floor**2) if floor < self.rel_error else floor

    def sweep(self, tick: progress.Tick) -> End | None:
        """Renew each core in turn, unless the search ends on the way."""
        self.n_sweeps += 1
        points, heads, tails = self._sides(0)
        for n, mode in enumerate(self.order):
            size = self.runs.shape[mode]
            rows = _pairs(self.left[n], np.arange(size)[:, None])
            indices = _pairs(rows, self.right[n])[:, self.order]
            if self._is_on_plateau(self.runs.n_used + self.runs.count_new(indices)):
                return End.STALL
            if not self.runs.can_afford(indices, reserve=self.sample.reserve):
                self.runs.pay_instalment(indices, reserve=self.sample.reserve)
                return End.BUDGET
            tubes = self.runs(indices)
            with own_threads(math.prod(tubes.shape)):
                fibres = tl.reshape(
                    self.sample.slices_of(tubes), (-1, len(rows), len(self.right[n]))
                )
                # The fibres are the core between two sides that interpolate from their pivots.
                self.cores[n] = trains.as_core(fibres[..., : tails[n].shape[2]], size)
                self._judge(tl.sum(advance(heads, self.cores[n], points[:, n]) * tails[n], axis=2))
            tick(self.status)
            # A near miss must not lead to another test at every core.
            if (self.error.upper if self.has_failed_test else self.error.midway) <= self.goal:
                if self._passes_test():
                    return End.REACHED
                # Single tubes that stand out would have to be found one by one, all over the grid.
                if self.refutations > (0 if self.sample.has_outliers else _MAX_REFUTATIONS):
                    return End.STALL
                points, heads, tails = self._sides(n)
            if n < len(self.order) - 1:
                with own_threads(math.prod(tubes.shape)):
                    self.cores[n] = trains.as_core(self._interpolate(fibres, rows, n), size)
                    heads = advance(heads, self.cores[n], points[:, n])
        self._turn_round()
        return self._adapt()

    def finish(self) -> None:
        """Measure the best train on fresh tubes, if the search has ended without doing so."""
        if not self.is_tested:
            error, self.is_tested = self.sample.test(self.best, self.goal)
            self.error = self.sample.contradiction(self.best, max(error.likely, self.goal)) or error

    def _sides(self, n: int) -> tuple[np.ndarray, Tensor, list[Tensor]]:
        """The sample's indices, and there the products of the cores before `n` and after each."""
        points = self.sample.indices[:, self.order]
        heads = partial_products(self.cores, points)[n]
        return points, heads, partial_products(trains.mirror(self.cores), points[:, ::-1])[-2::-1]

    def _turn_round(self) -> None:
        self.left, self.right = (
            [p[:, ::-1] for p in side[::-1]] for side in (self.right, self.left)
        )
        self.cores, self.caps = trains.mirror(self.cores), self.caps[::-1]
        self.order, self.is_mirrored = self.order[::-1], not self.is_mirrored
        self.is_tight = False

    def _judge(self, predicted: Tensor) -> None:
        if (error := self.sample.estimate(predicted)).upper <= self.error.upper:
            self.error = error
            self.best = trains.mirror(self.cores) if self.is_mirrored else list(self.cores)

    def _passes_test(self) -> bool:
        """If not, the tubes that showed it join the sample, and the search goes on."""
        error, is_tested = self.sample.test(self.best, self.goal)
        if error.likely <= self.goal:
            error = self.sample.contradiction(self.best, self.goal) or error
        if error.likely <= self.goal:
            self.error, self.is_tested = error, is_tested
            return True
        self.error = self.sample.error_of(self.best)
        self.history, self.stalls = [], 0  # those errors were too low to measure progress against
        self.has_failed_test = True
        if error.likely > TOLERANCE * self.goal:
            self.refutations += 1
            self.sample.enlarge_tests(self.refutations)
            self._pivot_on_worst_tubes(self.oversampling)
        return False

    def _interpolate(self, fibres: Tensor, rows: np.ndarray, bond: int) -> Tensor:
        """Choose the bond's pivots among `rows`. Returns what rebuilds all rows from those."""
        accuracy = _TRUNCATION * min(self.error.likely, 1)
        if self.n_sweeps == 1:
            accuracy = _FIRST_TRUNCATION
        accuracy = max(accuracy * self.first_oversampling / self.oversampling, 4 * self.runs.eps)
        share = accuracy**2 / len(self.order)
        bases, rank, noise, has_outlier = column_space(
            fibres, self.sample.weights, share, self.caps[bond]
        )
        self.noise = min(self.noise, noise)
        self.sample.has_outliers |= has_outlier
        old = set(map(tuple, self.left[bond + 1].tolist()))
        is_paid = np.array([tuple(row) in old for row in rows.tolist()])
        count = 1 if self.is_tight else rank + self.oversampling
        chosen = choose_rows(bases, count, is_paid, self.generator)
        self.left[bond + 1] = rows[chosen]
        return interpolation(bases, chosen)

    def _is_on_plateau(self, n_runs: int) -> bool:
        """Whether noise explains the error, and `n_runs` are far more than it took to reach it."""
        error = self.error.likely
        if not error < min(_NOISE_GAIN * self.noise, _BASELINE_ERROR):
            return False
        # The cheap first sweeps of a tight budget have too few pivots to tell signal from noise.
        return any(
            _PLATEAU_LENGTH * max(count, self.sweep_cost / 2) <= n_runs and earlier < 2 * error
            for count, earlier in self.history
        )

    def _adapt(self) -> End | None:
        """After a stall, look more widely, and where the error is largest."""
        before = self.history[-1][1] if self.history else math.inf
        has_stalled = not self.error.likely < _STALL_RATIO * before
        if self.sample.keep_pace():
            self.error = self.sample.error_of(self.best)
        self.history.append((self.runs.n_used, self.error.likely))
        if not has_stalled:
            self.stalls = 0
            return None
        self.stalls += 1
        if self.stalls >= _PATIENCE * (2 if self.error.likely > _BASELINE_ERROR else 1):
            return End.STALL
        self.oversampling = min(self.oversampling + max(1, 2 * self.stalls - 3), _MAX_OVERSAMPLING)
        if self.stalls > 1:  # a single one is common, and more pivots are the cheaper cure
            self._pivot_on_worst_tubes(self.oversampling // 2)
            self.sample.extend()  # tubes that have become pivots flatter the estimate
            self.error = self.sample.error_of(self.best)
            self.history[-1] = (self.runs.n_used, self.error.likely)
        return None

    def _pivot_on_typical_tubes(self, count: int) -> None:
        """From the largest tube of the sample down to a small one that still matters."""
        energies = self.sample.energies(self.sample.slices)
        descending = np.argsort(-energies)
        totals = np.cumsum(energies[descending])
        places = np.searchsorted(totals, np.linspace(0, _START_QUANTILE, count) * totals[-1])
        self._pivot_on(self.sample.indices[descending[places]])

    def _pivot_on_worst_tubes(self, count: int) -> None:
        points = self.sample.indices[:, self.order]
        misfits = self.sample.misfits(partial_products(self.cores, points)[-1][..., 0])
        self._pivot_on(points[np.argsort(-misfits)[:count]])

    def _pivot_on(self, points: np.ndarray) -> None:
        for n, pivots in enumerate(self.right[:-1]):
            joined = np.concatenate([pivots, points[:, n + 1 :]])
            self.right[n] = joined[np.sort(np.unique(joined, axis=0, return_index=True)[1])]

    def result(self) -> tuple[TTTensor, float]:
        """The best train, rounded with what is left of the error, and the estimate of both."""
        transform = self.sample.transform
        blocks: list[Block] = []
        is_used = np.all([is_nonzero(core) for core in self.best], axis=0)
        for n, index in enumerate(index for group in transform.groups for index in group):
            is_real = transform.numbers_per_entry(index) == 1
            cores = [core[n : n + 1] for core in self.best]
            cores = [core.real if is_real else _backend.as_complex(core) for core in cores]
            if is_used[n] or not blocks:
                blocks.append(Block((index,), cores))
        likely = self.error.likely
        allowance = math.sqrt(max(self.goal**2 - self.error.midway**2, 0))
        if likely > self.goal:  # the target is missed, and a tenth of the error adds 0.5% to it
            allowance = min(likely, 1) / 10
        target = ErrorTarget(allowance or self.runs.rounding_error / 10)
        caps = self.caps[::-1] if self.is_mirrored else self.caps
        with own_threads(sum(math.prod(core.shape) for core in self.best)):
            rounded, lost = arithmetic.round_to(
                Sliced(blocks, transform, common_rank=False), target, caps
            )
        rounded = rounded.holding([_equilibrated(cores) for _, cores in rounded.blocks])
        error = math.hypot(likely, lost, self.runs.rounding_error)
        return self.runs.hand_over(train_of(rounded)), error


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each row of `first`, followed by each row of `second`."""
    return np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])


def _equilibrated(cores: Cores) -> Cores:
    """The same train, with its size shared among the cores.

    Rounding leaves the whole norm in one core, and that of a large grid overflows float32.
    """
    gains = [scaling.length(core) / math.sqrt(math.prod(core.shape[2:])) for core in cores]
    if not all(gains):
        return cores
    logs = np.log2(gains)
    exponents = np.diff(np.round(np.cumsum(logs.mean() - logs)), prepend=0)
    return [scaling.rescale(core, int(e)) for core, e in zip(cores, exponents, strict=True)]
