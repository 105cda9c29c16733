"""A quick proof that no tubal train of a tensor is both this small and this close.

A train of a slice errs at least as much as the best matrix of its rank does at any one bond
(Eckart and Young). So singular values alone give the least ``error² + price * size`` that a slice
can have. If their sum is above that of the goal at any price, the goal is out of reach. Every slice
only adds to the sum, so for data that suits the format badly, the strongest few settle it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.types import AnyTransform
from .._numerics import linalg
from .._transforms import Transform, fit_transform

# The prices to try, in units of the goal's squared error per number. Any price gives a valid proof.
_PRICES = np.geomspace(1e-3, 1e5, 65)
_BATCH_ENTRIES = 2**15  # Small slices are taken together up to this size, to save calls.
# A large matrix is dealt into bands of at least this many rows, and of at least this many times the
# highest rank that the goal can afford. Narrower ones would be quicker, but prove less.
_FEWEST_ROWS, _ROWS_PER_RANK = 256, 8


def is_out_of_reach(tensor: Tensor, transform: AnyTransform, size: float, share: float) -> bool:
    """True only if every train of at most `size` numbers loses over this `share` of the energy."""
    energy = _backend.sum_of_squares(tensor)
    allowed = max(share, _backend.eps(tensor) ** 2) * energy
    prices, least = _PRICES * allowed / size, np.zeros(len(_PRICES))
    resolved, tensor = fit_transform(transform, tensor)
    for index, slices in _strongest_first(tensor, resolved):
        errors, entries = _trade_offs(slices, tensor.shape[:-1], size)
        numbers = entries * resolved.numbers_per_entry(index)
        costs = resolved.energy_weight(index) * errors + prices[:, None, None] * numbers
        least += costs.min(axis=2).sum(axis=1)
        if (least > allowed + prices * size).any():
            return True
    return False


def _strongest_first(tensor: Tensor, transform: Transform) -> Iterator[tuple[int, Tensor]]:
    """Batches of slices ``(k, 1, entries)``, each with the number of a slice of its group."""
    tubes = tl.reshape(tensor, (1, -1, transform.length))
    step = max(_BATCH_ENTRIES * transform.length // linalg.size(tensor), 1)
    for ids, stack in zip(transform.groups, transform.forward(tubes), strict=True):
        order = np.argsort(-_backend.to_host(_backend.squared_norms(stack)))
        for start in range(0, len(ids), step):
            yield ids[0], stack[_backend.indices(order[start : start + step], stack)]


def _trade_offs(slices: Tensor, modes: Sequence[int], size: float) -> tuple[np.ndarray, np.ndarray]:
    """For each slice, the squared errors that it could have, and the fewest entries for each."""
    count, tails, bonds = slices.shape[0], [], []
    for bond in range(1, len(modes)):
        matrices = tl.reshape(slices, (count, math.prod(modes[:bond]), -1))
        squares = _energies(matrices, size / (modes[bond - 1] + modes[bond]))
        tails.append(np.cumsum(squares[:, :0:-1], axis=1))  # What ranks from 1 on would lose.
        bonds += [bond] * tails[-1].shape[1]
    # Start at rank 1, and always raise the rank of the bond that loses most, until none loses any.
    losses = np.concatenate([*tails, np.zeros((count, 1))], axis=1)
    order = np.argsort(-losses, axis=1, kind="stable")
    is_raised = np.array([*bonds, -1])[order][..., None] == np.arange(len(modes) + 1)
    ranks = 1 + np.cumsum(is_raised, axis=1) - is_raised
    entries = (ranks[..., :-1] * np.array(modes) * ranks[..., 1:]).sum(axis=2)
    # A slice may also be dropped, which stores nothing and loses all of it.
    errors = [
        _backend.to_host(_backend.squared_norms(slices)),
        np.take_along_axis(losses, order, 1),
    ]
    return np.column_stack(errors), np.column_stack([np.zeros(count), entries])


def _energies(matrices: Tensor, highest_rank: float) -> np.ndarray:
    """Squared singular values, summed over bands of rows. No tail is above the whole matrix's.

    An approximation of some rank has at most that rank in each band, so it errs at least as much.
    """
    if matrices.shape[1] > matrices.shape[2]:
        matrices = tl.transpose(matrices, (0, 2, 1))
    rows = matrices.shape[1]
    n_bands = max(int(rows / max(_FEWEST_ROWS, _ROWS_PER_RANK * highest_rank)), 1)
    bands = (matrices[:, first : rows - rows % n_bands : n_bands] for first in range(n_bands))
    values = [_backend.to_host(_backend.singular_values(band)) for band in bands]
    return np.sum(np.square(values, dtype=float), axis=0)
