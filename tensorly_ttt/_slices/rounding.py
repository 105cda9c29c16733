"""Trains as a source for TT-SVD, which then rounds them (Oseledets, 2011).

The cores after a bond, as a matrix `B`, matter to its SVD only through a *root*: a small matrix `L`
with ``L @ L^H = B @ B^H``. So they need not be made orthonormal, which would take twice as long.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .._numerics.linalg import Spectrum
from . import trains
from .sources import Stacks
from .trains import Cores
from .truncation import Route, Solver


class Rooted(NamedTuple):
    """A stack of trains, with the root of each bond."""

    cores: Cores
    roots: list[Tensor]
    energies: list[float]  # of the trains from each core on, so the first is that of the whole

    @classmethod
    def of(cls, cores: Cores, root_of: Callable[[Tensor], Tensor]) -> Rooted:
        """`root_of` is `linalg.triangle`, which is exact, or `gram_root`."""
        with np.errstate(over="ignore", invalid="ignore"):  # the caller sees it in the energies
            cores, roots = trains.without_excess_ranks(cores), []
            weighted = cores[-1]
            for core in reversed(cores[:-1]):
                roots.append(root_of(trains.wide(weighted)))
                weighted = trains.as_core(
                    linalg.product(trains.tall(core), roots[-1]), core.shape[2]
                )
        roots.reverse()
        return cls(
            cores, roots, [_backend.sum_of_squares(weighted), *_backend.rough_energies(roots)]
        )


def gram_shift(core: Tensor) -> float:
    """More than rounding can take from an eigenvalue of its left bond's scaled Gram matrix."""
    rows: int = core.shape[1]
    return 4 * (rows + math.sqrt(math.prod(core.shape[2:]))) * _backend.eps(core)


def gram_root(wide: Tensor) -> Tensor:
    """Several times quicker than QR. It overstates the directions that it cannot resolve."""
    gram = linalg.gram(wide)
    # With rows of length 1, a small term of a sum is resolved as well as a large one.
    floor = float(_backend.finfo(wide).tiny) / _backend.eps(wide)
    lengths = tl.sqrt(tl.einsum("kii->ki", gram).real + floor)[..., None]
    shift = gram_shift(wide) * _backend.identity(gram.shape[1], gram)
    return lengths * _backend.cholesky(gram / lengths / linalg.transpose(lengths) + shift)


@dataclass(frozen=True)
class Trains(Stacks):
    """`stacks` have the singular values of what remains. They are `plain` times the roots."""

    plain: Sequence[Tensor] = ()  # what remains of the cores up to the bond
    rooted: Sequence[Rooted] = ()

    @classmethod
    def starting(cls, rooted: Sequence[Rooted]) -> Trains:
        first = [trains.wide(each.cores[0]) for each in rooted]
        return cls(first, (), 0, first, rooted)

    def unfold(self, size: int) -> Trains:
        mode, plain, stacks = self.mode, [], []
        for rest, (cores, roots, _) in zip(self.plain, self.rooted, strict=True):
            core = trains.carry_into(rest, cores[mode]) if mode else tl.copy(cores[0])
            plain.append(trains.tall(core))
            stacks.append(plain[-1] @ roots[mode] if mode < len(roots) else plain[-1])
        return Trains(stacks, (), mode + 1, plain, self.rooted)

    def cut(self, spectra: Sequence[Spectrum], ranks: Sequence[int]) -> tuple[list[Tensor], Trains]:
        bases = self._each(linalg.leading_basis, [spectrum.vectors for spectrum in spectra], ranks)
        rests = list(map(operator.matmul, map(linalg.adjoint, bases), self.plain))
        return bases, Trains(rests, (), self.mode, rests, self.rooted)


class MeasuringSolver(Solver):
    """Where Gram matrices are imprecise, it takes their eigenvectors and measures what each holds.

    That is several times quicker than an SVD, and the account of what is dropped is as exact. The
    vectors are the best to within a few eps of the energy, so more than that must be allowed to go.
    """

    def route(self, *, precise: bool) -> Route:
        return _measured_spectrum if precise else linalg.gram_spectrum


def _measured_spectrum(stack: Tensor, count: int) -> Spectrum:
    """The whole spectrum. Its squares stay on the host, where the budget reads them."""
    wide = stack if stack.shape[1] <= stack.shape[2] else linalg.adjoint(stack)
    vectors = _backend.leading_eigenpairs(linalg.gram(wide), count)[1]
    rows = (linalg.adjoint(vectors) @ wide).reshape(-1, 1, wide.shape[2])
    squares = _backend.to_host(_backend.squared_norms(rows)).reshape(-1, count)
    # The smallest may be out of order. Raising each to those after it errs on the safe side.
    squares = np.maximum.accumulate(squares[:, ::-1], axis=1)[:, ::-1]
    return Spectrum(squares, vectors, np.zeros(len(squares)))
