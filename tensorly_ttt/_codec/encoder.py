"""Meet a target with the fewest bytes: choose a folding, find the step, code, and verify."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _backend
from .._errors import TooFineError, UnreachableTargetError
from .._folding import Folding
from .._numerics import scaling
from . import contenders
from .contenders import Sketch, safe_step
from .corrections import Corrections, WholeNumbers, plane_axis
from .draft import Draft, Drafter
from .original import Original
from .payload import Decoded, Quantised, read_payload, write_quantised, write_verbatim

# Another BLAS decodes slightly other floats. The bounds leave this much room for it.
_SLACK = 2.0**-20  # of the bound
_ROUNDING = 2.0**-36  # of the largest entry

_CLOSE_ENOUGH = 0.996  # of the allowed squared error; nearer would save under 0.1% of the bytes
_FULL_ENOUGH = 0.985  # of max_bytes
_DRIFT = 1.2  # if the first core's step strays further from that of the bases, draft again
_MAX_DRAFTS, _MAX_ATTEMPTS = 6, 10
_REFILL_STEPS = (32, 16, 8, 4, 2, 1.4, 1, 1)  # times the final one; coarse steps reach further
_ERROR_OVER_RMSE = 3.3  # where the search for a bound on every entry starts
_NOISY = 1.5  # bits for each entry, from which far coarser trains are worth a try
_DENSE = 3.0  # bits for each entry, from which storing them verbatim is worth a try


class Coded(NamedTuple):
    payload: bytes
    decoded: Decoded  # from the payload, so this is what a reader will get
    rel_error: float


class Encoder:
    """Codes one array. `tick` is called now and then, with the name of the stage."""

    def __init__(
        self, original: Original, folding: Folding | None, tick: Callable[[str], None]
    ) -> None:
        self._original, self._given, self._tick = original, folding, tick

    # The three targets

    def within_squared_error(self, allowed: float) -> Coded:
        original = self._original
        room = math.sqrt(allowed) * (1 - _SLACK) - _ROUNDING / 256 * math.sqrt(original.energy)
        if original.energy == 0:
            room = 1.0  # any step codes zeros exactly
        if room <= 0:
            return self._verbatim()
        allowed = room**2
        try:
            step = self._plan(allowed / max(original.count, 1))
            quantised = self._fitted(step, allowed)
        except TooFineError:
            quantised = None
        return self._verified(
            quantised, lambda array: max(original.squared_errors(array)) <= allowed
        )

    def within_max_error(self, bound: float, room: float, avoided: float) -> Coded:
        """`room` is the part of `bound` that saving leaves to us. Both are in the array's units.

        Whole numbers never decode to the value `avoided`.
        """
        original, whole = self._original, None
        if original.energy == 0:
            return self.within_squared_error(0.0)
        room = min(room, 2.0 * original.peak * 2.0**original.exponent)
        reach = original.scaled(room) - _backend.eps(original.array) * original.peak
        if (span := original.whole_range()) is not None and original.exponent == 0:
            is_inside = span[0] < avoided < span[1] and room >= 1
            whole = WholeNumbers(*span, avoided if is_inside else math.nan)
            # Rounding takes the half away again, and stepping over a value can add 1.
            reach = math.floor(room) - is_inside + 0.5
        reach = reach * (1 - 2**-12) - _ROUNDING * original.peak
        try:
            quantised = self._corrected(reach, whole) if reach > 0 else None
        except TooFineError:
            quantised = None
        return self._verified(
            quantised, lambda array: original.largest_error(array) <= original.scaled(bound)
        )

    def within_bytes(self, budget: int, overhead: Callable[[Folding], int]) -> Coded:
        """`overhead` gives the bytes of a file with this folding and no payload."""
        original = self._original
        if 8 * budget > _DENSE * original.array.size or original.energy == 0:
            exact = self.within_squared_error(0.0)
            if len(exact.payload) + overhead(exact.decoded.folding) <= budget:
                return exact
        mean_square = 1e-4 * (original.energy or 1.0) / max(original.count, 1)
        for _ in range(2):  # the folding depends on the error, and that on the folding
            self._plan(mean_square, refill=False)
            step = self._sketch.step_for_bits(8 * budget)
            mean_square = max(
                self._sketch.at(step).squared_error / original.array.size, self._finest**2
            )
        step = self._plan(mean_square)
        payload, least = self._filling(step, budget - overhead(self._folding))
        if payload is None:
            raise UnreachableTargetError(
                f"A budget of {budget} bytes is too small: the minimum for this array, with its "
                f"mask and metadata, is about {least + overhead(self._folding)}. Raise max_bytes."
            )
        return self._read_back(payload, self._folding)[0]

    # Planning

    @property
    def _finest(self) -> float:
        return _ROUNDING * (math.sqrt(self._original.energy) or 1.0)

    def _plan(self, mean_square: float, *, refill: bool = True) -> float:
        """Choose the folding, and return the step that should give this error for each entry."""
        original = self._original
        mean_square = min(mean_square, original.peak**2 or 1.0)
        self._tick("folding")
        self._folding = self._given or contenders.best_folding(original.values, mean_square)

        def step() -> float:
            self._drafter = Drafter(original.values, self._folding)
            self._sketch = Sketch(self._drafter, safe_step(mean_square))
            found = self._sketch.step_for(mean_square * self._drafter.flat.size)
            return min(
                found, 4 * math.sqrt(original.energy) or 1.0
            )  # beyond it, all is zero anyway

        planned = step()
        if original.valid is None or not refill:
            return planned
        for factor in _REFILL_STEPS:
            self._tick("gaps")
            draft = Drafter(original.values, self._folding).draft(factor * planned)
            original.refill(self._decoded(self._quantised(draft, 1.0)).plain())
        return step()

    def _draft(self, step: float) -> Draft:
        self._tick("quantising")
        return self._drafter.draft(step)

    def _quantised(self, draft: Draft, scale: float) -> Quantised:
        return Quantised(draft.cores(scale), draft.step * scale, self._original.exponent)

    def _decoded(self, quantised: Quantised) -> Decoded:
        return Decoded.of(quantised, self._folding, self._original.dtype)

    # A bound on the sum of squares

    def _fitted(self, step: float, allowed: float) -> Quantised | None:
        """Draft until the bases leave the first core about the step that they had themselves."""
        best = None
        inflation = (
            self._drafter.flat.size / self._original.count if self._original.valid is None else 1
        )
        for _ in range(_MAX_DRAFTS):
            draft = self._draft(step)
            scale = _scale_for(draft, allowed * inflation, 1.0, tolerance=0.02)
            if 1 / _DRIFT < scale < _DRIFT or best is not None:
                found, scale = self._adjusted(draft.refined(), allowed, scale)
                best = found or best
                if found is not None:
                    break
            elif scale > 1:  # it meets the bound, so it is the fallback
                best = self._adjusted(draft, allowed, scale)[0]
            step *= min(max(scale, 0.4), 4) ** 0.6 if scale > 1 / _DRIFT**2 else 0.6
        return best

    def _adjusted(
        self, draft: Draft, allowed: float, scale: float
    ) -> tuple[Quantised | None, float]:
        """The coarsest first core that is measured to be within the bound, and its scale.

        The draft's own estimate of the error is quick, and each measurement corrects it.
        """
        best, fits, fails, correction = None, 0.0, math.inf, 1.0
        aim = allowed * (1 + _CLOSE_ENOUGH) / 2
        for attempt in range(_MAX_ATTEMPTS):
            scale = _scale_for(draft, aim / correction, scale, tolerance=0.001)
            if not fits < scale < fails:
                scale = math.sqrt(fits * fails) if fits > 0 and fails < math.inf else fails * 0.8
            if scale == math.inf or fails < 1.002 * fits:
                break
            quantised = self._quantised(draft, scale)
            error = max(self._original.squared_errors(self._decoded(quantised).array()))
            if error <= allowed:
                best, fits = quantised, scale
                if error >= allowed * (_CLOSE_ENOUGH - 0.004 * attempt):
                    break
            else:
                fails = scale
            correction = (error or allowed / 4) / (draft.squared_error(scale) or allowed)
        return best, fits or scale

    # A bound on every entry

    def _corrected(self, reach: float, whole: WholeNumbers | None) -> Quantised:
        """The train and its corrections trade bits, so search for the step with the fewest."""
        spacing = 2 * reach / math.sqrt(1 + (self._original.dtype.kind == "c"))
        step = self._plan((reach / _ERROR_OVER_RMSE) ** 2)
        tried: dict[float, tuple[float, Draft]] = {}

        def bits_at(step: float) -> float:
            if step not in tried:
                draft = self._draft(step)
                integers = self._corrections(self._quantised(draft, 1.0), spacing).integers
                tried[step] = (
                    draft.other_bits + draft.first.cost.bits.sum() + plane_axis(integers)[1],
                    draft,
                )
            return tried[step][0]

        # Where much of the noise must be kept, the corrections may hold it more cheaply.
        is_dense = bits_at(step) > _NOISY * self._original.array.size
        starts = [step * factor for factor in (1, 4, 16)[: 3 if is_dense else 1]]
        best = _descend(bits_at, min(starts, key=bits_at))
        draft = tried[best][1].refined()
        tried.clear()
        quantised = self._quantised(draft, 1.0)
        corrections = self._corrections(quantised, spacing)
        return quantised._replace(
            corrections=corrections if corrections.integers.any() else None, whole=whole
        )

    def _corrections(self, quantised: Quantised, spacing: float) -> Corrections:
        original = self._original
        residual = self._decoded(quantised).plain()
        residual -= original.values
        residual *= -1 / spacing
        if original.valid is not None:
            residual *= original.valid
        parts = (
            np.stack([residual.real, residual.imag])
            if original.dtype.kind == "c"
            else residual[None]
        )
        np.rint(parts, out=parts)
        largest = max(parts.max(), -parts.min())
        if not largest < 2**42:
            raise TooFineError
        return Corrections(spacing, parts.astype(np.min_scalar_type(-int(largest) - 1), order="C"))

    # A budget of bytes

    def _filling(self, step: float, budget: int) -> tuple[bytes | None, int]:
        """The largest payload found within the budget, and the size of the smallest tried."""
        best, least, fits, fails = None, math.inf, math.inf, 0.0
        draft = None
        for _ in range(2 * _MAX_ATTEMPTS):
            try:
                if draft is None or not 1 / _DRIFT < step / draft.step < _DRIFT:
                    draft = self._draft(step).refined()
                payload = self._written(self._quantised(draft, step / draft.step))
            except TooFineError:
                fails, step = step, math.sqrt(step * fits) if best else 16 * step
                continue
            least = min(least, len(payload))
            if len(payload) <= budget:
                best, fits = payload, step
                if len(payload) >= _FULL_ENOUGH * budget or step < self._finest:
                    break
            else:
                fails = step
            if fits < 1.003 * fails or fails > 64 * math.sqrt(self._original.energy):
                break
            wanted = self._sketch.at(step).bits * (1 + _FULL_ENOUGH) / 2 * budget / len(payload)
            step = self._sketch.step_for_bits(wanted)
            if not fails < step < fits:
                step = math.sqrt(fits * fails) if best and fails else 2 * fails or fits / 2
            step = min(step, 128 * math.sqrt(self._original.energy) or 1.0)
        return best, int(min(least, 2**62))

    # The result

    def _written(self, quantised: Quantised) -> bytes:
        self._tick("coding")
        return write_quantised(quantised, is_complex=self._original.dtype.kind == "c")

    def _read_back(self, payload: bytes, folding: Folding) -> tuple[Coded, np.ndarray]:
        self._tick("verifying")
        decoded = read_payload(payload, folding, self._original.dtype)
        array = decoded.array()
        error = scaling.root_ratio(self._original.squared_errors(array)[0], self._original.energy)
        return Coded(payload, decoded, error), array

    def _verbatim(self) -> Coded:
        original = self._original
        array = original.array
        if (
            original.valid is not None
        ):  # a constant deflates best, and this one fits the data's type
            array = np.where(original.valid, array, array.flat[int(original.valid.argmax())])
        folding = contenders.folding_of(array.shape, [range(array.ndim)])
        return self._read_back(write_verbatim(array), folding)[0]

    def _verified(self, quantised: Quantised | None, holds: Callable[[np.ndarray], bool]) -> Coded:
        """The coded train if its decoding meets the target, unless verbatim is smaller."""
        if quantised is None:
            return self._verbatim()
        del self._drafter, self._sketch  # they may hold a copy of the array
        coded, array = self._read_back(self._written(quantised), self._folding)
        if not holds(array):
            return self._verbatim()
        if 8 * len(coded.payload) < _DENSE * array.size and array.size > 4096:
            return coded
        return min(coded, self._verbatim(), key=lambda each: len(each.payload))


def _scale_for(draft: Draft, squared_error: float, scale: float, tolerance: float) -> float:
    """The scale of the first core's step at which the draft expects this error."""
    wanted, power = squared_error - draft.lost, 1.3
    if wanted <= 0:
        return scale / 2
    error = draft.squared_error(scale) - draft.lost
    for _ in range(5):
        if error <= 0 or abs(error - wanted) <= tolerance * squared_error:
            break
        factor = min(max((wanted / error) ** (1 / power), 0.25), 4)
        scale, before = scale * factor, error
        error = draft.squared_error(scale) - draft.lost
        power = min(max(math.log((error or before) / before) / math.log(factor), 0.4), 2.5)
    return scale


def _descend(cost_at: Callable[[float], float], start: float) -> float:
    """Walk from `start` by a fixed factor while the cost falls, with longer strides as it goes."""
    best = start
    for factor in (1.35, 1 / 1.35):
        while cost_at(best * factor) < cost_at(best):
            best, factor = best * factor, factor**1.25
        if best != start:
            break
    return best
