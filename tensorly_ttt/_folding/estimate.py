"""What TATCU would reach on one folding, judged from its first sweeps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _backend
from .._common.targets import ErrorTarget, SizeTarget, TradeOff
from .._common.types import AnyTransform
from .._decomposition.tatcu.allocation import Costs, Plan, plan_for
from .._decomposition.tatcu.optimiser import Optimiser, may_be_rough
from .._numerics import linalg, scaling
from .._numerics.threads import parallel_map
from .._slices.sources import source_of
from .._slices.truncation import UNLIMITED
from .._transforms import fit_transform
from .folding import Folding
from .layouts import merged
from .samples import Sample

# Near a typical target, the error falls like this power of the size. That turns a forecast that
# misses its target, or has bonds to spare, into a cost that can be compared.
_ERROR_PER_SIZE = 0.3
_ERROR_FLOOR = 1e-7  # It is added to an error, so that exact trains are still ranked by their size.
_TARGET_FLOOR = 1e-6  # A finer target counts as this one, since the rest would be rounding noise.
# At least this share of the error is taken to lie outside the padding, as a first look is rough.
_LEAST_VISIBLE = 0.1


class Choice(NamedTuple):
    folding: Folding
    transform: AnyTransform


class Estimate(NamedTuple):
    cost: float  # This is the size at a given error, or the error at a given size.
    folding: Folding  # It lacks the bonds that cost more than they save.


class _Trial:
    """TATCU on one folding of a sample, which has got as far as its start from TT-SVD."""

    def __init__(self, sample: Sample, choice: Choice) -> None:
        (array, target, self.share), (folding, transform) = sample, choice
        if may_be_rough(target):
            (array,), _ = scaling.in_single([array])
        self._array, self._folding, self._target = array, folding, target
        self._energy = _backend.sum_of_squares(array)
        resolved, tensor = fit_transform(transform, _backend.contiguous(folding.fold(array)))
        modes = folding.folded_shape[:-1]
        pieces = [{0: stack[..., None]} for stack in source_of(tensor, resolved).in_memory().stacks]
        caps = [UNLIMITED] * (len(modes) - 1)
        self._optimiser = Optimiser(
            pieces, modes, resolved, caps, common_rank=False, is_rough=may_be_rough(target)
        )
        self._start = self._optimiser.svd_start(self._with_padding(1.0))

    def _with_padding(self, visible: float) -> TradeOff:
        """The target for the folded tensor, if this share of its squared error is not padding."""
        if isinstance(self._target, SizeTarget):
            return self._target
        unpadded = self._energy / (self._optimiser.energy or 1.0)
        return self._target.with_share(self._target.share * unpadded / visible)

    def start_size(self) -> int:
        return _best_merge(self._optimiser.costs, self._optimiser.plan_of(self._start))[0]

    def estimate(self) -> Estimate:
        optimiser, folding, target = self._optimiser, self._folding, self._target
        if isinstance(target, SizeTarget) and target.n_params < optimiser.least_params:
            return Estimate(2.0 + optimiser.least_params, folding)  # No error is this bad.
        now, visible = optimiser.first_look(self._start, self._with_padding(1.0)), 1.0
        if folding.padded != folding.shape and now.outcome.squared_error > 0:
            decoded = folding.unfold(optimiser.train(now, 0).to_tensor())
            seen = _backend.sum_of_squares(self._array - decoded)
            visible = max(seen / now.outcome.squared_error, _LEAST_VISIBLE)
        forecast = optimiser.forecast(optimiser.step(now, self._with_padding(visible)).states)
        plan = plan_for(self._with_padding(visible), forecast)
        size = optimiser.costs.total_size(plan)
        least, kept_bonds = _best_merge(optimiser.costs, plan)
        error = scaling.root_ratio(visible * float(forecast.errors(plan).sum()), self._energy)
        if isinstance(target, SizeTarget):
            cost = (error + _ERROR_FLOOR) * (least / size) ** _ERROR_PER_SIZE
        else:
            miss = max(1.0, error / max(target.rel_error, _TARGET_FLOOR))
            cost = least * miss ** (1 / _ERROR_PER_SIZE)
        return Estimate(cost, merged(folding, kept_bonds))


def estimates(sample: Sample, choices: Sequence[Choice]) -> list[Estimate]:
    entries = len(choices) * linalg.size(sample.array)
    return parallel_map(lambda choice: _Trial(sample, choice).estimate(), choices, entries)


def screened_costs(candidates: Sequence[tuple[Sample, Choice]]) -> list[float]:
    """What each would cost on the whole array, which is only guessed if it starts far behind.

    Sweeps shrink the smallest start by some factor. Another start is swept only if it would win
    by shrinking that much twice over.
    """
    entries = sum(linalg.size(sample.array) for sample, _ in candidates)
    if not any(isinstance(sample.target, ErrorTarget) for sample, _ in candidates):
        # The start for a budget is far above it, and says little.
        return parallel_map(lambda each: _Trial(*each).estimate().cost, candidates, entries)

    def swept_size(trial: _Trial) -> float:
        return trial.estimate().cost / trial.share

    trials = parallel_map(lambda each: _Trial(*each), candidates, entries)
    starts = {trial: trial.start_size() / trial.share for trial in trials}
    leader = min(trials, key=starts.__getitem__)
    sizes = {leader: swept_size(leader)}
    gain = starts[leader] / sizes[leader]
    reach = starts[leader] * gain
    close = [trial for trial in trials if trial is not leader and starts[trial] <= reach]
    sizes.update(zip(close, parallel_map(swept_size, close, entries), strict=True))
    return [sizes.get(trial, starts[trial] / gain) for trial in trials]


def _best_merge(costs: Costs, plan: Plan) -> tuple[int, list[int]]:
    """The least size if neighbouring cores may be multiplied out, and the bonds that stay."""
    ranks = np.pad(plan.ranks[plan.live], ((0, 0), (1, 1)), constant_values=1)
    weights, modes = costs.numbers_per_entry[plan.live], costs.modes.tolist()

    def core_size(start: int, stop: int) -> int:
        return math.prod(modes[start:stop]) * int(weights @ (ranks[:, start] * ranks[:, stop]))

    # ``best[n]`` is the answer for the first n modes. Its last core may start at any earlier mode.
    best: list[tuple[int, list[int]]] = [(int(costs.overheads[plan.live].sum()), [])]
    for stop in range(1, len(modes) + 1):
        options = enumerate(best)
        best.append(min((size + core_size(n, stop), [*at, stop - 1]) for n, (size, at) in options))
    return best[-1][0], best[-1][1][:-1]
