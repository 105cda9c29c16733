"""Arithmetic on tubal trains in the transformed domain. Nothing here builds the dense tensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.targets import ErrorTarget
from .._numerics import linalg, scaling
from .._slices import rounding, trains
from .._slices.rounding import Rooted
from .._slices.trains import Block, Cores
from .._slices.truncation import ErrorBudget, Solver
from .._slices.tt_svd import tt_svd
from .._transforms import Cosine, Fourier, Learned, Transform, Unitary
from . import magnitude
from .sliced import Sliced

# Rounding by Gram matrices overstates the energy. It stands if the excess is below this share of
# the allowed squared error, so that its ranks are as low as those of the exact way.
_MOST_EXCESS = 0.01
_HEADROOM = 10  # it is tried only if terms may cancel to this part of their energy, as many do
# In eps of the energy for each bond. Below this allowance, only an SVD finds the least ranks.
_LEAST_MEASURED = 32


def aligned(first: Sliced, second: Sliced) -> tuple[Sliced, Sliced]:
    """Both in one dtype, under one transform, and cut into blocks alike."""
    if first.like.dtype != second.like.dtype:
        first, second = first.matching(second.like), second.matching(first.like)
    if len(first.transform.groups[0]) < len(second.transform.groups[0]):
        return aligned(second, first)[::-1]  # the transform with more slices serves both
    joined = first.transform.joined_with(second.transform)
    if joined is None:
        raise ValueError(
            f"The trains have different transforms ({first.transform.name} and "
            f"{second.transform.name}). Decompose both with the same one; a learned transform "
            "can be reused as transform=t.transform."
        )
    transform, numbers = joined
    if numbers is not None:
        second = second.renumbered(transform, numbers)
    if first.common_rank and second.common_rank:
        return first, second
    return first.per_slice()._replace(transform=transform), second.per_slice()


def add(first: Sliced, second: Sliced) -> Sliced:
    """The sum of two `aligned` trains."""
    terms: dict[tuple[int, ...], list[Cores]] = {}
    for ids, cores in first.blocks + second.blocks:
        terms.setdefault(ids, []).append(cores)
    return first._replace(blocks=[Block(ids, trains.add(each)) for ids, each in terms.items()])


def scaled(train: Sliced, scalar: Tensor) -> Sliced:
    train = train.matching(scalar)
    return train.holding([[cores[0] * scalar, *cores[1:]] for _, cores in train.blocks])


def shifted(train: Sliced, scalar: Tensor) -> Sliced:
    """`scalar` added to every entry."""
    train = train.matching(scalar)
    transform, ones = train.transform, _backend.zeros((train.transform.length,), train.like) + 1
    if isinstance(transform, Learned) and (wider := transform.spanning(ones)) is not transform:
        train = train.per_slice()._replace(transform=wider)
    sizes, blocks = trains.modes(train.blocks[0].cores), []
    for ids, values in _slices_of(scalar * ones, train).blocks:
        first, *others = (_backend.zeros((len(ids), 1, size, 1), values[0]) + 1 for size in sizes)
        blocks.append(Block(ids, [values[0] * first, *others]))
    if isinstance(transform, (Fourier, Cosine)) and not train.common_rank:
        blocks = blocks[0].singles()[:1]  # their first wave is constant, so no other rank grows
    return add(*aligned(train, Sliced(blocks, train.transform, train.common_rank)))


def filtered(train: Sliced, tube: Tensor) -> Sliced:
    """The t-product of each tube with `tube`, which multiplies each slice by a number."""
    train = train.matching(tube)
    gains = _slices_of(tube, train)
    by_ids = dict((gains if train.common_rank else gains.per_slice()).blocks)
    return train.holding([[cores[0] * by_ids[ids][0], *cores[1:]] for ids, cores in train.blocks])


def _slices_of(tube: Tensor, train: Sliced) -> Sliced:
    """As a train of one core, in the dtype and under the transform of `train`."""
    tube = _backend.promote(tube, train.like)[0]
    return Sliced.of([tube.reshape(1, 1, 1, -1)], train.transform)


def entrywise(first: Sliced, second: Sliced) -> Sliced:
    """The entrywise product, under the transform of `first`."""
    if first.transform.length > 1:
        raise TypeError(
            "t * u is entrywise, which needs tubes of length 1. For the t-product of their tubes, "
            "use convolve(t, u). For the entrywise product, first make the tube a mode of each: "
            "TTTensor.from_tt(t.to_tt(), add_tube=True)."
        )
    first, second = first.matching(second.like), second.matching(first.like)
    if not second.transform.is_identity:  # under a 1 x 1 matrix, the slice is not yet the entries
        second = scaled(second, second.transform.basis((0,), second.like)[0, 0])
    return multiply(*aligned(first, second._replace(transform=first.transform)))


def multiply(first: Sliced, second: Sliced) -> Sliced:
    """The entrywise product of each slice of two `aligned` trains."""
    (first, ours), (second, theirs) = map(magnitude.cores_in_range, (first, second))
    partners = dict(second.blocks)
    blocks = [
        Block(ids, trains.multiply(cores, partners[ids]))
        for ids, cores in first.blocks
        if ids in partners
    ]
    if not blocks:  # the product is zero, but a train needs a slice
        ids, cores = first.blocks[0]
        blocks = [Block(ids, [0 * core[:, :1, :, :1] for core in cores])]
    return magnitude.restored_train(first._replace(blocks=blocks), ours + theirs, "The product")


def inner(first: Sliced, second: Sliced) -> Tensor:
    """The inner product of two `aligned` trains."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = _unscaled_inner(first, second)
    if _backend.is_abstract(total) or 0 < abs(complex(_backend.detach(total))) < math.inf:
        return total
    (first, ours), (second, theirs) = map(magnitude.in_range, (first, second))
    return magnitude.restored(_unscaled_inner(first, second), ours + theirs, "The inner product")


def _unscaled_inner(first: Sliced, second: Sliced) -> Tensor:
    partners = dict(second.blocks)
    total = _backend.zeros((), first.like)
    for ids, cores in first.blocks:
        if ids in partners:
            total = total + first.transform.energy_weight(ids[0]) * trains.inner(
                cores, partners[ids]
            )
    return total if first.transform.is_complex else total.real


def conjugate(train: Sliced) -> Sliced:
    """The train of the complex conjugate. A given or learned matrix is conjugated with it."""
    transform = train.transform
    if not transform.is_complex:
        return train.holding([list(map(tl.copy, cores)) for _, cores in train.blocks])
    train = train.holding([[tl.copy(tl.conj(core)) for core in cores] for _, cores in train.blocks])
    if isinstance(transform, Unitary):
        return train._replace(transform=replace(transform, rows=transform.rows.conj()))
    if not isinstance(transform, Fourier):
        return train
    # Slice k of the conjugate is the conjugate of slice -k.
    mirrored = [-index % transform.length for index in range(transform.length)]
    if train.common_rank:
        ((_, cores),) = train.blocks
        return train.holding([[core[_backend.indices(mirrored, core)] for core in cores]])
    return train.renumbered(transform, mirrored)


def mode_dot(train: Sliced, matrix: Tensor, mode: int) -> Sliced:
    train = train.matching(matrix)
    changed = []
    for _, cores in train.blocks:
        core = tl.matmul(*_backend.promote(matrix, cores[mode]))
        changed.append([*cores[:mode], core, *cores[mode + 1 :]])
    return train.holding(changed)


def drop_mode(train: Sliced, mode: int) -> Sliced:
    """Merge a mode of size 1 into a neighbour."""
    first = max(mode - 1, 0)
    return train.holding(
        [
            [*cores[:first], trains.merge(cores[first : first + 2]), *cores[first + 2 :]]
            for _, cores in train.blocks
        ]
    )


def orthogonalise(train: Sliced, centre: int) -> Sliced:
    train, exponent = magnitude.in_range(train)
    result = [trains.orthogonalise(cores, centre) for _, cores in train.blocks]
    for cores in result:
        cores[centre] = magnitude.restored(cores[centre], exponent, "The centre core")
    return train.holding(result)


def round_to(train: Sliced, target: ErrorTarget, max_ranks: Sequence[int]) -> tuple[Sliced, float]:
    """TT-SVD of the train itself. Returns it, and the relative error."""
    share = target.with_margin(train.like).share
    cores = [core for block in train.blocks for core in block.cores]
    # Repeated eigenvalues, which a sum of trains often has, leave eigenvectors without a gradient.
    may_square = not any(map(_backend.is_recorded, cores))
    if may_square and (quick := _rounded_by_grams(train, share, max_ranks)) is not None:
        return quick
    rooted, exponent = _rooted(train, linalg.triangle), 0
    if not _is_in_range(rooted):
        train, exponent = magnitude.balanced(train)
        rooted = _rooted(train, linalg.triangle)
    may_square &= share > _LEAST_MEASURED * _backend.eps(train.like) * len(max_ranks)
    solver = rounding.MeasuringSolver() if may_square else Solver()
    train, budget = _truncated(train, rooted, share, max_ranks, solver)
    train = train.rescaled(exponent) if exponent else train
    return train, scaling.root_ratio(budget.spent, budget.energy)


def _rounded_by_grams(
    train: Sliced, share: float, max_ranks: Sequence[int]
) -> tuple[Sliced, float] | None:
    """The quick way to round, or None if the result cannot be shown to keep the bound.

    Roots from Gram matrices overstate the energy, by much if large terms cancel. The result is an
    orthogonal projection of the train, and its last core has its true energy. So the difference
    between the two is at least the squared error.
    """
    least_excess = max(sum(map(rounding.gram_shift, cores)) for _, cores in train.blocks)
    if _HEADROOM * least_excess > _MOST_EXCESS * share:
        return None
    rooted = _rooted(train, rounding.gram_root)
    if not all(_is_in_range([each]) for each in rooted):
        return None
    train, budget = _truncated(train, rooted, share, max_ranks, Solver())
    kept = _weighted(train, [_backend.sum_of_squares(cores[-1]) for _, cores in train.blocks])
    lost, allowed = budget.energy - float(kept.sum()), share * budget.energy
    keeps_bound = lost <= allowed or budget.overspent  # only `max_ranks` can make it overspend
    if keeps_bound and abs(lost - budget.spent) <= _MOST_EXCESS * allowed:
        return train, scaling.root_ratio(budget.spent, budget.energy)
    return None


def _rooted(train: Sliced, root_of: Callable[[Tensor], Tensor]) -> list[Rooted]:
    return [Rooted.of(cores, root_of) for _, cores in train.blocks]


def _is_in_range(rooted: Sequence[Rooted]) -> bool:
    totals = list(map(sum, zip(*(each.energies for each in rooted), strict=True)))
    return scaling.are_safe(totals, rooted[0].cores[0])


def _weighted(train: Sliced, squares: Sequence[float]) -> np.ndarray:
    """The energy of each block, from its sum of squares."""
    return np.multiply([train.transform.energy_weight(ids[0]) for ids, _ in train.blocks], squares)


def _truncated(
    train: Sliced, rooted: list[Rooted], share: float, max_ranks: Sequence[int], solver: Solver
) -> tuple[Sliced, ErrorBudget]:
    """TT-SVD of a train with these roots, and the account of what it lost."""
    modes = trains.modes(train.blocks[0].cores)
    energies = _weighted(train, [each.energies[0] for each in rooted])
    energy, spent = float(energies.sum()), 0.0
    if not train.common_rank:  # the weakest slices may go altogether, but one must stay
        weakest = np.argsort(energies)[:-1]
        dropped = weakest[np.cumsum(energies[weakest]) <= share * energy / len(modes)]
        kept = [n for n in range(len(rooted)) if n not in dropped]
        train = train._replace(blocks=[train.blocks[n] for n in kept])
        rooted, spent = [rooted[n] for n in kept], float(energies[dropped].sum())
    budget = ErrorBudget(
        train.transform,
        [block.ids for block in train.blocks],
        max_ranks,
        share,
        common_rank=train.common_rank,
        solver=solver,
        energy=energy,
        spent=spent,
    )
    return train.holding(tt_svd(rounding.Trains.starting(rooted), modes, budget)), budget


def to_tt_cores(train: Sliced) -> Cores:
    """An ordinary train with the tube as its last mode."""
    return [core[0] for core in _backend.promote(*trains.add(tt_terms(train)))]


def tt_terms(train: Sliced) -> list[Cores]:
    """Each slice times its basis tube, as ordinary trains that add up to the tensor."""
    terms = []
    for ids, cores in train.per_slice().blocks:
        tube = train.transform.basis(ids, cores[0])[:, None, :, None]
        if train.transform.multiplicity(ids[0]) == 1:
            terms.append([*cores, tube])
            continue
        # The row (Re a, Im a) times [[Re b, Im b], [-Im b, Re b]] is (Re ab, Im ab).
        middle = [
            tl.concatenate(
                [train.transform.planar(ids, part, 3) for part in (core, 1j * core)], axis=1
            )
            for core in cores[1:]
        ]
        first = train.transform.planar(ids, cores[0], 3)
        terms.append([first, *middle, train.transform.planar_partner(ids, tube, 1)])
    return terms


def from_tt_cores(cores: Cores, transform: Transform) -> Cores:
    """Tubal cores for an ordinary train whose last mode is the tube."""
    *leading, before_tube, tube = cores
    unit = transform.unit(tube)
    last = tl.matmul(before_tube, tube[..., 0])[:, :, None, :]
    return [*(core[..., None] * unit for core in leading), last]
