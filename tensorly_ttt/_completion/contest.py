"""Which models are tried, and in what order. One that is exact, or far ahead, spares the others."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common.types import is_named
from .._folding import Folding
from .._numerics import linalg
from .gaps import Kind
from .models import (
    common_rank,
    interpolation,
    projection,
    slopes,
    smoothing,
    surroundings,
    traces,
    tubes,
    wavenumbers,
)
from .models.projection import Model
from .problem import Fit, Problem

_SMALL = 2**16  # up to this many entries, there is time to try every model in full
_SMOOTHNESS_IN_PROJECTION = 0.005  # trying ten times as much too gains 0.2% at most
_SMOOTHNESS_AFTER_A_FIT = (0.002, 0.02, 0.2)  # to try in turn, for as long as more of it helps
_ROUGH = 2e-4  # single precision resolves a squared error above this share of the mean square
_SAFE_IN_SINGLE = 1e10  # sums of squares stay in range if the mean square is this near to 1
_BASES_SMOOTHED = 2  # smoothing more of the best quick fits takes 40% longer, and gains nothing
# A race keeps its best iterate, which flatters it where only a few holes or slices are held back.
# There it counts only if its squared error is below this share of the best one so far.
_CLEAR_WIN = 0.8
# Smoothing is tried within the projection only if, alone, it comes within this factor of the
# projection's squared error. Further behind, it has nothing to add.
_CONTENDER = 1.3
# Smoothing closes no more of a gap than this. So large data is spared the slower models if that
# of missing traces has less than this share of the squared error of the quick fits.
_FAR_AHEAD = 0.7

_error = operator.attrgetter("error")


@dataclass(frozen=True)
class Options:
    """What the user's arguments leave open."""

    models: Sequence[Model]
    smoothness: float | None  # None is "auto"
    learns_basis: bool  # a "pca" tube on the last axis, with free ranks, is allowed
    may_drop_tube: bool  # a plain TT, or another transform, is allowed
    has_traces: bool  # the tubes look like traces, and any Fourier model of them is allowed

    @property
    def is_free(self) -> bool:
        """Whether smoothing may do without a low-rank model."""
        return self.smoothness is None and self.models[0].rank is None


class Contest:
    """Fits models to a problem with held-back entries, for gaps of the given kinds."""

    def __init__(
        self, problem: Problem, kinds: Sequence[Kind], in_holes: np.ndarray, options: Options
    ) -> None:
        self._problem, self._kinds, self._options = problem, kinds, options
        self._in_holes = in_holes  # for each tube, whether it meets a wide hole
        self._has_holes = any(kind.is_wide for kind in kinds)
        self._is_scattered = not any(kind.is_wide or kind.is_slices for kind in kinds)
        self._has_few = any(kind.is_rare or kind.is_slices for kind in kinds)
        self._only_slices = all(kind.is_slices for kind in kinds)
        self._lacks_tubes = any(kind.lacks_tubes for kind in kinds)
        self._is_small = linalg.size(problem.values) <= _SMALL
        # Without an order there is nothing to smooth, so only the slow models are left.
        self._tries_all = self._is_small or not problem.ordered_axes
        self._searches_ranks = self._tries_all and not options.smoothness
        self._smooths = bool(problem.ordered_axes) and options.smoothness != 0
        self._best: Fit | None = None
        self._smooth: Fit | None = None

    def winner(self) -> Fit:
        problem = self._problem
        for fit in self._fits():
            if self._best is None or fit.error < self._best.error:
                self._best = fit
            is_exact = self._best.train is not None and problem.is_exact(self._best.error)
            if is_exact or problem.progress.stopped:
                break
        assert self._best is not None
        return self._best

    def _fits(self) -> Iterator[Fit]:
        """The fits, made on demand: each stage looks at the best of those before it."""
        if self._lacks_tubes and self._options.has_traces:
            return self._for_traces()
        return self._for_other_data()

    def _for_other_data(self) -> Iterator[Fit]:
        """Trains come first, since an exact one ends the contest."""
        if self._searches_ranks:
            yield from self._trains()
        bases = list(self._bases())
        yield from bases
        yield from self._interpolations()
        yield from self._refined(bases)
        if self._lacks_tubes and not self._searches_ranks and self._best is not None:
            yield from self._train_from(self._best)
        yield from self._projections(bases)

    def _for_traces(self) -> Iterator[Fit]:
        """The models of traces come before the slow ones, which they usually make needless."""
        bases = list(self._bases())
        yield from bases
        lines = list(self._interpolations())
        yield from lines
        baseline = self._least_error()
        yield from self._of_traces(lines)
        if not self._is_small and self._least_error() < _FAR_AHEAD * baseline:
            return
        if self._searches_ranks:
            yield from self._trains()
        yield from self._refined(bases)
        yield from self._projections(bases)

    def _least_error(self) -> float:
        problem = self._problem
        return problem.error(problem.with_means()) if self._best is None else self._best.error

    def _interpolations(self) -> Iterator[Fit]:
        """Along each axis in which missing tubes have neighbours."""
        axes = sorted({n for kind in self._kinds if kind.lacks_tubes for n in kind.axes})
        # Between plateaus, they can be exact by luck. A train that is nearly exact is no luck.
        if self._problem.relative(self._least_error()) < common_rank.NEARLY_EXACT:
            return
        for axis in axes if self._options.is_free else ():
            yield interpolation.fit(self._problem, [axis, *axes, self._problem.values.ndim - 1])

    def _of_traces(self, lines: Sequence[Fit]) -> Iterator[Fit]:
        """The best of each model of delayed signals, and the mean of the two leaders."""
        problem, kinds = self._problem, [kind for kind in self._kinds if kind.lacks_tubes]
        # Across these axes, the gaps leave the other axes nothing to tell, or they alias.
        axes = sorted(
            {n for kind in kinds for n in (kind.axes if kind.is_slices else kind.periods)}
        )
        fits = [min(lines, key=_error)] if lines else []
        if axes and self._options.is_free:
            fits.append(min(slopes.fits(problem, axes[::-1]), key=_error))
            yield fits[-1]
        yield (waves := traces.fit(problem))
        fits.append(waves)
        # The last fit of `waves` is more careful than this one, so a near tie goes to it.
        yield from (fit for fit in self._train_from(waves) if fit.error < _CLEAR_WIN * waves.error)
        if self._options.is_free and wavenumbers.suits(problem):
            fits.append(wavenumbers.fit(problem))
            yield fits[-1]
        if len(fits) > 1:
            yield smoothing.mean_of(problem, sorted(fits, key=_error)[:2])

    def _refined(self, bases: Sequence[Fit]) -> Iterator[Fit]:
        """The quick fits with their holes filled from the surroundings, and then smoothed."""
        problem = self._problem
        if bases and self._options.learns_basis and surroundings.suits(problem, self._in_holes):
            bases = [*bases, surroundings.refitted(problem, bases[-1], self._in_holes)]
            yield bases[-1]
        if self._smooths:
            yield from self._smoothed(bases)

    def _smoothed(self, bases: Sequence[Fit]) -> Iterator[Fit]:
        # Among scattered gaps, a little smoothing after a fit shows whether more could win.
        may_win = self._is_small or not bases or not self._is_scattered
        for base in sorted(bases, key=_error)[:_BASES_SMOOTHED]:
            for fit in smoothing.after(self._problem, base, _SMOOTHNESS_AFTER_A_FIT):
                may_win |= fit.smoothness == _SMOOTHNESS_AFTER_A_FIT[-1]
                yield fit
        if may_win:
            self._smooth = smoothing.alone(self._problem)
        if self._smooth is not None and self._options.is_free:
            leader = self._best
            yield self._smooth
            if self._has_holes and bases and leader is not None:
                yield smoothing.mean_of(self._problem, [leader, self._smooth])

    def _trains(self) -> Iterator[Fit]:
        """Trains of a common rank. In data that has no order, one is likely to be exact."""
        problem, first = self._problem, self._options.models[0]
        is_likely = not problem.ordered_axes
        transforms = [] if is_named(first.transform, "pca") else [first.transform]
        if first.rank is not None:
            for transform in transforms:
                yield common_rank.at_rank(problem, first.folding, transform, first.rank)
            return
        families = [(first.folding, each) for each in transforms]
        if self._options.may_drop_tube and is_likely and first.folding.folded_shape[-1] > 1:
            plain = Folding.with_tube(first.folding.shape, None)
            families += [(first.folding, "dct"), (plain, "fft")]
        for folding, transform in families:
            yield from common_rank.by_growing_rank(problem, folding, transform, is_likely=is_likely)

    def _train_from(self, leader: Fit) -> Iterator[Fit]:
        first = self._options.models[0]
        if first.rank is None and not (
            self._options.smoothness or is_named(first.transform, "pca")
        ):
            yield from common_rank.from_leader(
                self._problem, first.folding, first.transform, leader
            )

    def _bases(self) -> Iterator[Fit]:
        """Quick fits, which smoothing may then improve."""
        problem, options = self._problem, self._options
        last = problem.values.ndim - 1
        if options.learns_basis and not self._only_slices and tubes.suits(problem):
            yield tubes.fit(problem, self._in_holes)
        across = {kind.axes[0] for kind in self._kinds} if self._only_slices else {last}
        # These gaps have known slices on both sides, so they can be interpolated.
        is_bounded = self._only_slices or any(k.is_wide and last in k.axes for k in self._kinds)
        if options.is_free and is_bounded and across <= set(problem.ordered_axes):
            yield interpolation.fit(problem, sorted(across))

    def _projections(self, bases: Sequence[Fit]) -> Iterator[Fit]:
        """The slowest model. Large data gets it only if no quick fit has beaten smoothing."""
        smoothing_leads = not self._has_few and self._best is self._smooth
        if self._tries_all or not bases or smoothing_leads:
            for fit in self._races():
                is_clear = self._best is None or fit.error < _CLEAR_WIN * self._best.error
                if not self._has_few or is_clear:
                    yield fit

    def _races(self) -> Iterator[Fit]:
        problem, given, smooth = self._problem, self._options.smoothness, self._smooth
        models, weight = self._options.models, given or _SMOOTHNESS_IN_PROJECTION
        if smooth is not None and not self._is_small and models[0].rank is None:
            # Large data cannot afford a race from scratch, so all start from the smooth estimate.
            # The last model is the most adaptive: shifted, and with "pca", where those are allowed.
            is_in_range = 1 / _SAFE_IN_SINGLE < problem.mean_square < _SAFE_IN_SINGLE
            is_rough = is_in_range and smooth.error > _ROUGH * problem.mean_square
            entrants = [replace(models[-1], smoothness=weight, in_single_precision=is_rough)]
            entrants += [model for model in models if not (given or model.shifted_axes)][-1:]
            yield projection.race(problem, entrants, smooth, projection.QUICK)
            return
        if not given:
            plain = projection.race(problem, models)
            yield plain
            if smooth is None or smooth.error >= _CONTENDER * plain.error:
                return
            models = [
                m for m in models if m.folding is plain.folding and m.transform is plain.transform
            ]
        entrants = [replace(model, smoothness=weight) for model in models]
        yield projection.race(problem, entrants, smooth)
