"""Alternating two-core updates of one block of slices, at given ranks.

With all other cores orthonormal, the best pair of neighbouring cores is the truncated SVD of the
data projected on those others. So an update at unchanged ranks never raises the error.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import linalg
from ..._slices import trains
from ..._slices.sources import Pieces
from ..._slices.trains import Cores

# The energy minus what a sweep kept is a cheap measure of the error, but it cancels. Below this
# many times the root of eps, as a share of the energy, the error is computed directly instead.
_CANCELLATION = 100
# A plan can raise a rank only as far as singular values were seen. So a sweep finds this many
# times as many as the rank.
_OVERSAMPLING_FACTOR = 2
_OVERSAMPLING = 4  # it finds this many more, so that a small rank has room to grow too


class State(NamedTuple):
    """A train whose cores are left-orthonormal, as stored."""

    stored: Cores
    is_mirrored: bool  # sweeps run left to right, and turn the train round to come back
    squared_error: float
    squares: list[np.ndarray]  # for each bond, squared singular values of the two-core problem
    # How far the last sweep's squared error was from what the spectra before it had foretold.
    # If that is little, the cores have stopped moving, and another sweep would find the same.
    surprise: float = math.inf

    @property
    def cores(self) -> Cores:
        return trains.mirror(self.stored) if self.is_mirrored else self.stored

    @property
    def inner_ranks(self) -> tuple[int, ...]:
        return trains.ranks(self.stored)[1:-1][:: -1 if self.is_mirrored else 1]

    def error_at(self, inner_ranks: Sequence[int]) -> float:
        """The squared error at other ranks, if no core had to adapt to its neighbours."""
        bonds = zip(self.squares, self.inner_ranks, inner_ranks, strict=False)
        changes = (squares[new:old].sum() - squares[old:new].sum() for squares, old, new in bonds)
        return self.squared_error + float(sum(changes))


class BlockData:
    """The data of one block, which the sweeps approximate."""

    def __init__(self, pieces: Pieces, modes: Sequence[int]) -> None:
        self.pieces, self.modes = pieces, tuple(modes)
        starts = sorted(pieces)
        self._spans = list(zip(starts, [*starts[1:], len(modes)], strict=True))

    @functools.cached_property
    def energy(self) -> float:
        return _backend.sum_of_squares(self.pieces[0])  # the rest is right-orthonormal

    @functools.cached_property
    def _mirrored(self) -> BlockData:
        """The same data with its modes in reverse order, for the sweeps that come back."""
        pieces = {}
        for start, stop in self._spans:
            piece = self.pieces[start]
            count, before, _, after = piece.shape
            sizes = [size for size in self.modes[start:stop] if size > 1]
            axes = tl.reshape(piece, (count, before, *sizes, after))
            turned = _backend.contiguous(tl.transpose(axes, (0, *range(axes.ndim - 1, 0, -1))))
            pieces[len(self.modes) - stop] = tl.reshape(turned, (count, after, -1, before))
        return BlockData(pieces, self.modes[::-1])

    def squared_error(self, cores: Cores) -> float:
        ours = [trains.merge(cores[start:stop]) for start, stop in self._spans]
        theirs = [self.pieces[start] for start, _ in self._spans]
        if len(ours) == 1:
            return _backend.sum_of_squares(ours[0] - theirs[0])
        difference = trains.add([theirs, [-ours[0], *ours[1:]]])
        return _backend.sum_of_squares(trains.condense(difference))

    def _projection_error(self, cores: Cores, data: BlockData) -> float:
        """Of a left-orthonormal projection of `data`, which is this or its mirror image."""
        error = self.energy - _backend.sum_of_squares(cores[-1])
        cancels = error < math.sqrt(_backend.eps(cores[0])) * _CANCELLATION * self.energy
        return data.squared_error(cores) if cancels else error

    def start_from(self, cores: Cores, *, is_projection: bool = False) -> State:
        error = self._projection_error(cores, self) if is_projection else self.squared_error(cores)
        return State(cores, is_mirrored=False, squared_error=error, squares=[])

    def sweep(self, state: State, inner_ranks: Sequence[int], *, precise: bool) -> State:
        """Update every pair of cores once, against the direction of the last sweep."""
        is_mirrored = not state.is_mirrored
        data, order = (self._mirrored, -1) if is_mirrored else (self, 1)
        cores, squares = data.one_pass(
            trains.mirror(state.stored), inner_ranks[::order], precise=precise
        )
        error = self._projection_error(cores, data)
        surprise = abs(error - state.error_at(inner_ranks))
        return State(cores, is_mirrored, error, squares[::order], surprise)

    def _right_contractions(self, cores: Cores) -> dict[int, Tensor]:
        """From each mode on: the conjugate train, contracted with the pieces that it covers."""
        contractions = {len(cores): _backend.zeros((cores[0].shape[0], 1, 1), cores[0]) + 1}
        for mode in range(len(cores) - 1, 1, -1):
            contractions[mode] = _extend(cores[mode], contractions[mode + 1], self.pieces.get(mode))
        return contractions

    def one_pass(
        self, cores: Cores, inner_ranks: Sequence[int], *, precise: bool
    ) -> tuple[Cores, list[np.ndarray]]:
        """From left to right: the new cores, and the spectrum of each bond."""
        rights = self._right_contractions(cores)
        left = last = trains.wide(self.pieces[0])  # the data, contracted with the new cores so far
        updated, squares = [], []
        for bond, wanted in enumerate(inner_ranks):
            piece = self.pieces.get(bond + 1)
            pair = _pair(left, piece, rights.pop(bond + 2), self.modes[bond : bond + 2])
            side = min(pair.shape[1:])
            rank, seen = min(wanted, side), min(_OVERSAMPLING_FACTOR * wanted + _OVERSAMPLING, side)
            # A bond that loses nothing needs no singular vectors: the identity serves as its core.
            keeps_all = rank == pair.shape[1]
            if precise:
                spectrum = linalg.svd_spectrum(pair, seen)
            else:
                spectrum = linalg.gram_spectrum(pair, seen, 1 if keeps_all else rank)
            if keeps_all:
                basis, last = linalg.identities(pair.shape[0], rank, pair), pair
            else:
                basis, last = linalg.cut(pair, spectrum.vectors, rank)
            updated.append(trains.as_core(basis, self.modes[bond]))
            squares.append(linalg.summed_squares(spectrum))
            if bond + 1 < len(inner_ranks):
                left = tl.reshape(left, (*pair.shape[:2], -1))
                left = _advance(None if keeps_all else basis, left, piece)
        updated.append(last[..., None])
        return updated, squares


@_backend.compiled()
def _extend(core: Tensor, contraction: Tensor, piece: Tensor | None) -> Tensor:
    """The right contraction, taken one core further to the left."""
    extended = linalg.product(tl.conj(trains.tall(core)), contraction)
    extended = tl.reshape(extended, (*core.shape[:2], -1))
    return extended if piece is None else tl.matmul(extended, linalg.transpose(trains.wide(piece)))


@_backend.compiled("sizes")
def _pair(left: Tensor, piece: Tensor | None, right: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The best product of two cores, as matrices ``(r I, I' r')``."""
    count, rows = left.shape[0], left.shape[1] * sizes[0]
    exposed = tl.reshape(left if piece is None else piece, (count, -1, right.shape[2]))
    projected = linalg.product(exposed, linalg.transpose(right))
    if piece is None:
        return tl.reshape(projected, (count, rows, -1))
    projected = tl.reshape(projected, (*piece.shape[:2], -1))
    return tl.matmul(tl.reshape(left, (count, rows, -1)), projected)


@_backend.compiled()
def _advance(basis: Tensor | None, left: Tensor, piece: Tensor | None) -> Tensor:
    """The data on the left, projected on one more new core, which is None for the identity."""
    left = left if basis is None else linalg.product(linalg.adjoint(basis), left)
    return left if piece is None else tl.matmul(left, trains.wide(piece))
