"""Choose the folding: sketches rule out most candidates, and the close ones are really coded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import _backend
from ..._common.errors import TooFineError
from ..._folding import Folding
from ..._numerics.reduced import mosaic
from .draft import Draft, Drafter
from .payload import Decoded, Quantised, write_quantised
from .planning import Plan, ranked_plans
from .rates import bits_to_reach

_SAMPLE_ENTRIES = 2**21  # A far larger array is judged by a sample this large, to bound the time.
# Two sketches can be wrong about each other by this factor, so candidates that close to the best
# are coded. That seldom changes the choice, but has saved 5% on weather and 21% on a small clip.
_CLOSE = 1.14
_CLOSE_BITS = 300  # In a tiny file, headers make them wrong by this many bits more.
_MOST_TRIALS = 3  # Each trial adds a fifth to the time.


class Winner(NamedTuple):
    """If the whole array was judged, this also has the step and any draft that was made for it."""

    folding: Folding
    step: float | None = None
    draft: Draft | None = None


class Contest:
    """Finds the candidate with the fewest bytes at this error for each entry."""

    def __init__(self, array: np.ndarray, mean_square: float) -> None:
        self.mean_square, self._array = mean_square, array
        self._sample = mosaic(array, _SAMPLE_ENTRIES)
        self._plans = ranked_plans(self._sample, mean_square, array.shape)

    def expected_bits(self) -> float:
        """Those of the whole array, by the best sketch."""
        return self._plans[0].bits * self._array.size / self._sample.size

    def winner(self, *, roughly: bool = False) -> Winner:
        """`roughly` codes no candidate."""
        sample, (best, *others) = self._sample, self._plans
        reach, draft = _CLOSE * best.bits + _CLOSE_BITS, None
        close = [plan for plan in others[: _MOST_TRIALS - 1] if plan.bits < reach]
        if close and not roughly:
            allowed = self.mean_square * sample.size
            trials = (_trial(sample, plan, allowed) for plan in (best, *close))
            best, draft = min(trials, key=lambda trial: trial[0].bits)
        if sample is self._array:
            return Winner(best.folding, best.step, draft)
        return Winner(Folding(self._array.shape, modes=best.folding.modes))


def _trial(array: np.ndarray, plan: Plan, allowed: float) -> tuple[Plan, Draft | None]:
    """The plan with the bits of a real payload, corrected for how far its error is off."""
    try:
        # Bases are refined already, so a single core would be at a loss if it were not.
        draft = Drafter(array, plan.folding).draft(plan.step, allowed).refined()
        quantised = Quantised(draft.cores(1.0), plan.step, 0)
    except TooFineError:
        return plan._replace(bits=np.inf), None
    runs = Decoded.of(quantised, plan.folding, array.dtype).plain_runs()
    error = sum(_backend.sum_of_squares(run - array[window]) for window, run in runs)
    payload = write_quantised(quantised, is_complex=np.iscomplexobj(array))
    missing = bits_to_reach(allowed, error, draft.floor, plan.step)
    return plan._replace(bits=8 * len(payload) + float(missing)), draft
