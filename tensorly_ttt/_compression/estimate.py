"""What TATCU would reach on one folding, judged from its first sweeps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _backend
from .._backend import Tensor
from .._decomposition.tatcu.allocation import Costs, Plan, plan_for
from .._decomposition.tatcu.optimiser import Optimiser
from .._folding import Folding
from .._numerics import scaling
from .._slices.sources import source_of
from .._slices.truncation import UNLIMITED
from .._targets import SizeTarget, TradeOff
from .._transforms import fit_transform
from .._types import AnyTransform
from .layouts import merged

# Near a typical target, the error falls like this power of the size. That turns a forecast that
# misses its target, or has bonds to spare, into a cost that can be compared.
_ERROR_PER_SIZE = 0.3
# Errors below these are rounding noise. With a floor, exact trains are still ranked by their size.
_ERROR_FLOOR, _TARGET_FLOOR = 1e-7, 1e-6
# At least this share of the error is taken to lie outside the padding, as a first look is rough.
_LEAST_VISIBLE = 0.1


class Estimate(NamedTuple):
    cost: float  # This is the size at a given error, or the error at a given size.
    folding: Folding  # It lacks the bonds that cost more than they save.


def estimate(
    array: Tensor, folding: Folding, transform: AnyTransform, target: TradeOff
) -> Estimate:
    resolved, tensor = fit_transform(transform, _backend.contiguous(folding.fold(array)))
    modes = folding.folded_shape[:-1]
    pieces = [{0: stack[..., None]} for stack in source_of(tensor, resolved).in_memory().stacks]
    caps = [UNLIMITED] * (len(modes) - 1)
    optimiser = Optimiser(pieces, modes, resolved, caps, common_rank=False)
    energy = _backend.sum_of_squares(array)
    if isinstance(target, SizeTarget) and target.n_params < optimiser.least_params:
        return Estimate(2.0 + optimiser.least_params, folding)  # No error is this bad.

    def with_padding(visible: float) -> TradeOff:
        """The target for the folded tensor, if this share of its squared error is not padding."""
        if isinstance(target, SizeTarget):
            return target
        return target.with_share(target.share * energy / (optimiser.energy or 1.0) / visible)

    visible = 1.0
    now = optimiser.first_look(optimiser.svd_start(with_padding(visible)), with_padding(visible))
    if folding.padded != folding.shape and now.outcome.squared_error > 0:
        seen = _backend.sum_of_squares(array - folding.unfold(optimiser.train(now, 0).to_tensor()))
        visible = max(seen / now.outcome.squared_error, _LEAST_VISIBLE)
    forecast = optimiser.forecast(optimiser.step(now, with_padding(visible)).states)
    plan = plan_for(with_padding(visible), forecast)
    size = optimiser.costs.total_size(plan)
    least, kept_bonds = _best_merge(optimiser.costs, plan)
    error = scaling.root_ratio(visible * float(forecast.errors(plan).sum()), energy)
    if isinstance(target, SizeTarget):
        cost = (error + _ERROR_FLOOR) * (least / size) ** _ERROR_PER_SIZE
    else:
        miss = max(1.0, error / max(target.rel_error, _TARGET_FLOOR))
        cost = least * miss ** (1 / _ERROR_PER_SIZE)
    return Estimate(cost, merged(folding, kept_bonds))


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
