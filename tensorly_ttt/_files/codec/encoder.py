"""Meet a target with the fewest bytes: choose a folding, find the step, code, and verify.

The *step* is the spacing of the values that a core's entries are rounded to. A coarser step gives
fewer bytes and a larger error, so each kind of target is a search for a step. `planning` predicts
where to start. A *draft* (see `draft`) then fixes all cores but the first, which is slow. The
first core can still be rounded at any *scale* times the draft's step, which is quick.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import _backend
from ..._common.errors import TooFineError, UnreachableTargetError
from ..._common.progress import Tick
from ..._decomposition.filling import REFILL_FACTORS
from ..._folding import Folding
from ..._numerics import scaling
from ..._numerics.bracketing import Bracket
from ..values.extremes import Extremes
from .contest import Contest, Winner
from .corrections import Corrections, WholeNumbers, plane_axis
from .draft import Draft, Drafter
from .entry_bound import EntryBound
from .original import Original, Runs, in_one_run
from .payload import Decoded, Quantised, read_payload, write_quantised, write_verbatim
from .planning import Sketch, folding_of, safe_step
from .slice_draft import SliceDrafter
from .slice_planning import SliceSketch
from .verbatim import LOSSLESS_SAMPLE, may_take_less

# Another BLAS decodes to slightly different floats, and the bounds must hold there too.
_NORM_SLACK = 2.0**-20  # So a bound on the norm is tightened by this share of itself,
_NORM_ROUNDING = 2.0**-44  # and by this share of the array's norm.
_ENTRY_SLACK = 2.0**-12  # A bound on every entry is tightened by this share of itself,
_ENTRY_ROUNDING = 2.0**-36  # and by this share of the largest entry.

# A search ends once it has used this share of the allowed squared error, since coming nearer would
# save under 0.1% of the bytes. Each further attempt settles for that much less again.
_CLOSE_ENOUGH = 0.996
_FULL_ENOUGH = 0.985  # A search for `max_bytes` ends at this share, since each try codes the file.
_SAME_STEP = 1.002  # Steps within this factor give nearly the same file, so a search ends there.
_MAX_DRAFTS = 6  # The error is not smooth in the step, so a search for a draft may never settle.
_MAX_ATTEMPTS = 10  # Nor may one for a scale, whose tries are quicker.
# One step for all cores gives the fewest bytes. If the first core needs a step that differs from
# that of the others by more than this factor, the train is drafted again.
_DRIFT = 1.3
_USUAL_POWER = 1.2  # The error of a draft grows like this power of its step, until two tell better.
_POWERS = (0.2, 2.0)  # An estimate of the power outside this range comes from a jump in rank.
_LONGEST_MOVE = 3.0  # The power holds only nearby, so the step moves by at most this factor.
# The error jumps where a rank changes. A jump is located once two drafts are within this factor.
_SAME_DRAFT = 1.05
_SCALE_STRIDE = 1.25  # When a scale fails and none is known to fit, the next is this much finer.
_ROUGH_TOLERANCE = 0.02  # A scale that only judges a draft may miss the error by this share.
_FINE_TOLERANCE = 0.001  # One that is kept must land within the window of `_CLOSE_ENOUGH`.
_ALL_ZERO = 4  # A step of this many times the array's norm rounds everything to zero.
_HOPELESS = 64  # At this many, the file can shrink no further, and a search for a budget gives up.
# After a step whose integers overflow, the search for a budget tries one this much coarser.
_OVERFLOW_JUMP = 16
# A budget does not tell the error, so its first plan assumes this share of the energy: 1% error.
_TYPICAL_LOSS = 1e-4

# The search for a bound on every entry starts where the bound is this many standard deviations of
# the error. If that is Gaussian, one entry in a thousand then needs a correction.
_ERROR_OVER_RMSE = 3.3
# A train takes about this many times the bits that its draft estimates. With 1, it is preferred to
# corrections too often, which made a file of rainfall 4.5% larger.
_UNDERSTATED = 1.12
_NOISY = 1.5  # Above this many bits an entry, corrections may hold the noise more cheaply,
_COARSER_STARTS = (4, 16)  # so steps this much coarser are tried too. That saves 4% on pure noise.
_STRIDE = 1.35  # The bits are flat near their minimum, so that search moves the step by this much.
_STRIDE_GROWTH = 1.25  # Each gain raises the stride to this power, to reach a far minimum quickly.

# Storing the entries as they are is slow to try, so it is tried only where it can win:
_DENSE = 3.0  # above this many bits an entry,
_TINY = 4096  # or up to this many entries, where the headers of a train count.
_LOSSY_SAMPLE = 2**16  # This many entries tell whether it may, unless the result is lossless.


class Coded(NamedTuple):
    payload: bytes
    decoded: Decoded  # It is read back from the payload, so it is what a reader will get.
    train_error: float  # relative, over the array's unit, and before any clipping
    rel_error: float  # of what the user gets
    extremes: Extremes | None  # None for complex entries, and if the payload keeps its range


class Encoder:
    """Codes one array. Errors and steps are in the units of ``original.values``, unless stated."""

    def __init__(
        self, original: Original, folding: Folding | None, tick: Tick, *, is_fourier: bool = False
    ) -> None:
        """A Fourier tube needs a `folding`."""
        self._drafter_of = SliceDrafter if is_fourier else Drafter
        self._original, self._given, self._tick = original, folding, tick
        self._norm = math.sqrt(original.energy)
        self._contest: Contest | None = None
        self._finest = _ENTRY_ROUNDING * (self._norm or 1.0)  # A finer step is lost in decoding.

    # The three targets

    def within_squared_error(self, allowed: float) -> Coded:
        original, room = self._original, self._room(allowed)
        if original.energy == 0 and not _has_sign(original.array):
            room = 1.0  # Any step codes zeros exactly.
        if room <= 0:
            return self._verbatim()
        return self._verified(
            lambda: self._fitted(room**2), lambda runs: original.squared_error(runs) <= room**2
        )

    def within_max_error(self, wanted: EntryBound) -> Coded:
        """Keep every entry within its bound, also after it is rounded to the type of its file."""
        original = self._original
        if original.energy == 0:
            return self.within_squared_error(0.0)
        # The train plus its corrections must come within `reach` of each entry.
        reach = original.scaled(wanted.reach)
        if wanted.whole is None:
            reach = min(reach, 2 * original.peak) - _backend.eps(original.array) * original.peak
        reach = min(reach, 2 * original.peak) * (1 - _ENTRY_SLACK) - _ENTRY_ROUNDING * original.peak
        return self._verified(
            lambda: [self._corrected(reach, wanted.whole)] if reach > 0 else [],
            functools.partial(original.is_within, wanted.bound),
        )

    def within_bytes(self, budget: int, overhead: Callable[[Folding], int]) -> Coded:
        """`overhead` gives the bytes of a file with this folding and no payload."""
        original = self._original
        if 8 * budget > _DENSE * original.array.size or original.energy == 0:
            exact = self.within_squared_error(0.0)
            if len(exact.payload) + overhead(exact.decoded.folding) <= budget:
                return exact
        # The best folding depends on the error, and the error on the folding, so plan in rounds.
        mean_square = _TYPICAL_LOSS * (original.energy or 1.0) / max(original.count, 1)
        for _ in range(2):
            self._plan(mean_square, roughly=True)
            sketch = self._sketch(mean_square)
            expected = sketch.at(sketch.step_for_bits(8 * budget)).squared_error
            mean_square = max(expected / original.array.size, self._finest**2)
        step = self._plan(mean_square)
        payload = self._filling(self._sketch(mean_square), step, budget - overhead(self._folding))
        if (size := len(payload) + overhead(self._folding)) > budget or not payload:
            raise UnreachableTargetError(
                f"A budget of {budget} bytes is too small: the minimum for this array, with its "
                f"mask, metadata and exact entries, is about {size}. Raise max_bytes, or lower "
                "ratio."
            )
        return self._read_back(payload, self._folding)[0]

    # Planning

    def expected_bytes(self, allowed: float) -> float:
        """A quick estimate for `within_squared_error`, without a given folding."""
        room = self._room(allowed)
        return self._held(room**2 / self._original.count).expected_bits() / 8 if room > 0 else 0.0

    def _room(self, allowed: float) -> float:
        return math.sqrt(allowed) * (1 - _NORM_SLACK) - _NORM_ROUNDING * self._norm

    def _held(self, mean_square: float) -> Contest:
        if self._contest is None or self._contest.mean_square != mean_square:
            self._contest = Contest(self._original.values, mean_square)
        return self._contest

    def _plan(self, mean_square: float, *, roughly: bool = False) -> float:
        """Choose the folding, and return the step that should give this error for each entry."""
        original = self._original
        mean_square = min(mean_square, original.peak**2 or 1.0)
        self._tick("folding")
        self._folding, known, self._tried = (
            Winner(self._given) if self._given else self._held(mean_square).winner(roughly=roughly)
        )
        self._contest = None  # It holds a sample of the array, whose gaps may change.

        def step(known: float | None) -> float:
            self._drafter = self._drafter_of(original.values, self._folding)
            wanted = mean_square * self._drafter.flat.size
            found = known or self._sketch(mean_square).step_for(wanted)
            return min(found, _ALL_ZERO * self._norm or 1.0)

        planned = step(known)
        if original.valid is None or roughly:
            return planned
        for factor in REFILL_FACTORS:  # Coarse drafts carry the data furthest into a gap.
            self._tick("gaps")
            draft = self._drafter_of(original.values, self._folding).draft(factor * planned)
            original.refill(self._decoded(self._quantised(draft)).plain())
        self._tried = None  # The gaps have changed, so that draft and its step are out of date.
        return step(None)

    def _sketch(self, mean_square: float) -> Sketch:
        drafter, guess = self._drafter, safe_step(min(mean_square, self._original.peak**2 or 1.0))
        if isinstance(drafter, SliceDrafter):
            return SliceSketch.of(drafter, guess)
        return Sketch(drafter, guess)

    def _draft(self, step: float, allowed: float = math.inf) -> Draft:
        self._tick("quantising")
        tried, self._tried = self._tried, None
        if tried is not None and tried.step == step:
            return tried
        drafter = self._drafter
        return drafter.draft(step, allowed) if isinstance(drafter, Drafter) else drafter.draft(step)

    def _quantised(self, draft: Draft, scale: float = 1.0) -> Quantised:
        cores, exponent = draft.cores(scale), self._original.exponent
        return Quantised(cores, draft.step * scale, exponent, slice_ranks=draft.slice_ranks)

    def _decoded(self, quantised: Quantised) -> Decoded:
        return Decoded.of(quantised, self._folding, self._original.dtype)

    # A bound on the sum of squares

    def _fitted(self, allowed: float) -> list[Quantised]:
        """Draft again until the first core meets the bound at about the step of the others.

        The bracket lies between steps whose drafts had error to spare, and those whose drafts had
        not. A later draft may be worse, so all that meet the bound are coded in the end.
        """
        original = self._original
        step = self._plan(allowed / max(original.count, 1))
        # A draft's estimate includes the error in the padding, which the bound does not count.
        with_padding = self._drafter.flat.size / original.count if original.valid is None else 1
        wanted, found, steps = allowed * with_padding, list[Quantised](), Bracket()
        errors = dict[float, float]()  # For each step so far, its error over the wanted one.
        for _ in range(_MAX_DRAFTS):
            draft = self._draft(step, wanted)
            scale = draft.scale_for(wanted, 1.0, _ROUGH_TOLERANCE)
            if draft.lost < wanted and (scale > 1 / _DRIFT**2 or errors):
                quantised, scale = self._adjusted(draft.refined(), allowed, scale)
                found += [quantised] if quantised else []
                if quantised and 1 / _DRIFT < scale < _DRIFT:
                    break
            has_room = scale > 1 and bool(found)
            if has_room:
                steps.low = step
            else:
                steps.high = step
            if steps.is_within(_SAME_DRAFT * _SAME_STEP):
                break
            errors[step] = draft.squared_error(1.0) / wanted or 1.0  # Zero tells no ratio.
            move = _move(errors)
            step = steps.safeguarded(step * move if has_room else step / move)
        return found

    def _adjusted(
        self, draft: Draft, allowed: float, scale: float
    ) -> tuple[Quantised | None, float]:
        """The coarsest first core that is measured to be within the bound, and its scale.

        The draft's own estimate of the error is quick, and each measurement corrects it. The
        bracket lies between the scales that are known to meet the bound and those known to miss it.
        """
        best, scales, correction = None, Bracket(), 1.0
        aim = allowed * (1 + _CLOSE_ENOUGH) / 2
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            scale = draft.scale_for(aim / correction, scale, _FINE_TOLERANCE)
            if scale <= scales.low and scales.high == math.inf:
                break  # Nothing has failed, and the estimate sees nothing coarser that fits.
            scale = scales.safeguarded(scale, _SCALE_STRIDE)
            if scales.is_within(_SAME_STEP):
                break
            quantised = self._quantised(draft, scale)
            error = self._original.squared_error(self._decoded(quantised).runs())
            if error <= allowed:
                best, scales.low = quantised, scale
                if error >= allowed * (1 - attempt * (1 - _CLOSE_ENOUGH)):
                    break
            else:
                scales.high = scale
            # An error of exactly zero tells no ratio, so it counts as well within the bound.
            correction = (error or allowed / 4) / (draft.squared_error(scale) or allowed)
        return best, scales.low or scale

    # A bound on every entry

    def _corrected(self, reach: float, whole: WholeNumbers | None) -> Quantised:
        """A coarser train needs more corrections, so search for the step with the least sum."""
        original = self._original
        # Rounding to this spacing errs by at most `reach`, also in both parts of a complex number.
        spacing = 2 * reach / math.sqrt(1 + (original.dtype.kind == "c"))
        step = self._plan((reach / _ERROR_OVER_RMSE) ** 2)
        best: list[tuple[float, Draft]] = []  # A draft may be large, so only the best one is kept.

        def corrections_of(quantised: Quantised) -> Corrections:
            residuals = original.residuals(self._decoded(quantised).plain_runs())
            return Corrections.of(residuals, original.array.shape, spacing)

        @functools.cache
        def bits_at(step: float) -> float:
            draft = self._draft(step)
            integers = corrections_of(self._quantised(draft)).integers
            bits = _UNDERSTATED * draft.bits + plane_axis(integers)[1]
            if not best or bits < best[0][0]:
                best[:] = [(bits, draft)]
            return bits

        if bits_at(step) > _NOISY * original.array.size:
            step = min(step, *(step * factor for factor in _COARSER_STARTS), key=bits_at)
        _descend(bits_at, step)
        quantised = self._quantised(best.pop()[1].refined())
        corrections = corrections_of(quantised)
        needed = corrections if corrections.integers.any() else None
        return quantised._replace(corrections=needed, whole=whole, unit=original.unit)

    # A budget of bytes

    def _filling(self, sketch: Sketch, step: float, budget: int) -> bytes:
        """The finest payload found within the budget or, if there is none, the smallest tried.

        The bracket lies between the steps that are known to exceed the budget, and those within
        it. The sketch proposes each next step, corrected by how far off it was at the last.
        """
        best, draft, steps = b"", None, Bracket()  # No real payload is empty.
        for _ in range(2 * _MAX_ATTEMPTS):
            try:
                if draft is None or not 1 / _DRIFT < step / draft.step < _DRIFT:
                    draft = self._draft(step).refined()
                payload = self._written(self._quantised(draft, step / draft.step))
            except TooFineError:
                steps.low = step
                step = steps.middle(_OVERFLOW_JUMP)
                continue
            if len(payload) <= budget:
                best, steps.high = payload, step
                if len(payload) >= _FULL_ENOUGH * budget or step < self._finest:
                    break
            else:
                best, steps.low = min(best or payload, payload, key=len), step
            if steps.is_within(_SAME_STEP) or steps.low > _HOPELESS * self._norm:
                break
            wanted = sketch.at(step).bits * (1 + _FULL_ENOUGH) / 2 * budget / len(payload)
            step = steps.safeguarded(sketch.step_for_bits(wanted))
            step = min(step, 2 * _HOPELESS * self._norm or 1.0)
        return best

    # The result

    def _written(self, quantised: Quantised) -> bytes:
        self._tick("coding")
        return write_quantised(quantised, is_complex=self._original.dtype.kind == "c")

    def _read_back(self, payload: bytes, folding: Folding) -> tuple[Coded, np.ndarray]:
        self._tick("verifying")
        original = self._original
        decoded = read_payload(payload, folding, original.dtype)
        array = decoded.array()
        runs = in_one_run(array)
        error = scaling.root_ratio(original.squared_error(runs, also_saved=False), original.energy)
        # The range is stored also where it does not bind, or a looser bound could cost its bytes.
        ends = None if decoded.is_verbatim or decoded.whole else original.extremes
        if ends:
            np.clip(array, *ends, out=array)
        reached = original.rel_error(runs) if ends or original.unit is not None else error
        return Coded(payload, decoded, error, reached, ends), array

    def _verbatim(self) -> Coded:
        """Every entry exactly, which meets any bound."""
        array, valid = self._original.array, self._original.valid
        if valid is not None:
            # A constant in the gaps deflates best, and one of the data needs no wider type.
            array = np.where(valid, array, array.flat[int(valid.argmax())])
        folding = folding_of(array.shape, [range(array.ndim)])
        return self._read_back(write_verbatim(array), folding)[0]

    def _verified(
        self, search: Callable[[], list[Quantised]], holds: Callable[[Runs], bool]
    ) -> Coded:
        """Code what `search` finds, decode the shortest, and check that the bound `holds` there.

        If anything fails, or if that is smaller, the entries are stored verbatim instead.
        """
        try:
            found = search()
        except TooFineError:
            found = []
        if not found:
            return self._verbatim()
        del self._drafter, self._tried  # They may hold a copy of the array.
        payload = min(map(self._written, found), key=len)
        del found
        coded, array = self._read_back(payload, self._folding)
        if not holds(in_one_run(array)):
            return self._verbatim()
        is_lossless, nbytes = coded.train_error == 0 < self._original.energy, len(coded.payload)
        sample = LOSSLESS_SAMPLE if is_lossless else _LOSSY_SAMPLE
        if array.size > _TINY and not (
            (is_lossless or 8 * nbytes > _DENSE * array.size)
            and may_take_less(self._original.array, nbytes, sample)
        ):
            return coded
        # A Fourier tube may still win, and is judged at the error that the target allows a train.
        verbatim = self._verbatim()._replace(train_error=coded.train_error)
        return min(coded, verbatim, key=lambda each: len(each.payload))


def _has_sign(array: np.ndarray) -> bool:
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return any(np.signbit(part).any() for part in parts)


def _move(errors: dict[float, float]) -> float:
    """The factor, above 1, by which to change the last of these steps so that its error is 1."""
    steps, logs = np.log(list(errors.items())[-2:]).T
    power = np.clip(np.diff(logs) / np.diff(steps), *_POWERS)[0] if len(logs) > 1 else _USUAL_POWER
    move = abs(logs[-1]) / power
    return math.exp(np.clip(move, math.log(_SAME_DRAFT), math.log(_LONGEST_MOVE)))


def _descend(cost_at: Callable[[float], float], start: float) -> None:
    """Walk up from `start`, or else down, for as long as the cost falls."""
    best = start
    for factor in (_STRIDE, 1 / _STRIDE):
        while cost_at(best * factor) < cost_at(best):
            best, factor = best * factor, factor**_STRIDE_GROWTH
        if best != start:
            break
