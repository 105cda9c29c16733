"""The truncations, which pick the rank of each bond in `tt_svd` so that a target is met."""

from __future__ import annotations

import functools
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_choice, random_generator
from .._common.targets import ErrorTarget, RankTarget, Target
from .._common.types import RandomState, Svd
from .._numerics import linalg
from .._numerics.linalg import Spectrum
from .._transforms import Ids, Transform
from .sources import Source

Route: TypeAlias = Callable[[Tensor, int], Spectrum]
Split: TypeAlias = tuple[list[Tensor], Source]

UNLIMITED = sys.maxsize
# If every kept eigenvalue of a Gram matrix is at least this share of the largest, its eigenvectors
# are as good as an SVD's, to within about 30 eps.
_WELL_CONDITIONED = 1e-3
_FIRST_SKETCH = 16  # for a bound, a sketch starts at this rank, and doubles until it sees enough


@dataclass(frozen=True)
class Solver:
    """The argument ``svd=``, and the random numbers that it may need."""

    method: str = "auto"
    generator: Any = None
    is_rough: bool = False  # whether Gram matrices serve even where they may be imprecise

    @classmethod
    def of(cls, svd: Svd, random_state: RandomState) -> Solver:
        method = check_choice("svd", svd, ("auto", "truncated_svd", "randomized_svd"))
        # A generator without a seed takes as long to make as a small SVD.
        is_unused = random_state is None and method != "randomized_svd"
        return cls(method, None if is_unused else random_generator(random_state))

    def sketches(self, source: Source, count: int) -> bool:
        return self.method == "randomized_svd" and linalg.sketch_pays(source.shapes[0], count)

    def sketch(self, *, in_single: bool) -> Route:
        seed = int.from_bytes(self.generator.bytes(8), "little")
        return functools.partial(linalg.randomized_spectrum, seed=seed, in_single=in_single)

    def route(self, *, precise: bool) -> Route:
        if self.method == "truncated_svd":
            return functools.partial(linalg.svd_spectrum, qr_first=False)
        return linalg.svd_spectrum if precise and not self.is_rough else linalg.gram_spectrum


_EXACT = Solver()


class Truncation(ABC):
    """Splits a source at one bond into orthonormal columns and a remainder."""

    @abstractmethod
    def split(self, source: Source, bond: int) -> Split:
        """Bond `n` lies between the cores `n` and ``n + 1``."""

    def is_finer_than(self, resolution: float, discarded: float) -> bool:
        """Whether shares of the energy below `resolution` matter, once this share is gone."""
        return discarded < resolution


def _keep_all(source: Source) -> Split:
    """No rank is lost, so the identity serves as the basis and the data stays untouched."""
    bases = [
        linalg.identities(count, rows, like)
        for (count, rows, _), like in zip(source.shapes, source.likes, strict=True)
    ]
    return bases, source


def _resolution(source: Source) -> float:
    return linalg.gram_resolution(max(min(shape[1:]) for shape in source.shapes), source.likes[0])


@dataclass
class FixedRanks(Truncation):
    """The given rank at each bond, or the most that the unfolding has."""

    inner_ranks: Sequence[int]
    solver: Solver = Solver()

    def split(self, source: Source, bond: int) -> Split:
        _, rows, columns = source.shapes[0]
        rank = min(self.inner_ranks[bond], rows, columns)
        return _keep_all(source) if rank == rows else self.singular_vectors(source, rank)

    def singular_vectors(self, source: Source, rank: int) -> Split:
        ranks = [rank] * len(source.shapes)
        if not self.solver.sketches(source, rank):
            return source.cut(self._exact_spectra(source, rank), ranks)
        # A sketch in single precision is quickest. It serves if far more than its noise is lost.
        source = source.in_memory()
        sketched = source.spectra(self.solver.sketch(in_single=True), rank)
        side = min(source.shapes[0][1:])
        resolution = linalg.gram_resolution(side, _backend.as_single(source.likes[0][:0]))
        exact = functools.partial(self._exact_spectra, source, rank)
        spectra = _backend.branch(_discards_more(sketched, resolution), lambda: sketched, exact)
        return source.cut(spectra, ranks)

    def _exact_spectra(self, source: Source, rank: int) -> list[Spectrum]:
        fast = source.spectra(self.solver.route(precise=False), rank)
        if self.solver.method == "truncated_svd":
            return fast
        return _backend.branch(
            _gram_suffices(fast, _resolution(source)),
            lambda: fast,
            lambda: source.spectra(linalg.svd_spectrum, rank),
        )


def _discards_more(spectra: Sequence[Spectrum], share: float) -> Tensor:
    kept = sum(spectrum.squares.sum() for spectrum in spectra)
    return sum(spectrum.rest.sum() for spectrum in spectra) > share * kept


@_backend.compiled()
def _gram_suffices(spectra: Sequence[Spectrum], resolution: float) -> Tensor:
    """Gram noise is harmless if much is discarded anyway, or all that is kept is large."""
    is_well_conditioned = True
    for squares, _, _ in spectra:
        is_well_conditioned &= (squares[:, -1] >= _WELL_CONDITIONED * squares[:, 0]).all()
    return _discards_more(spectra, resolution) | is_well_conditioned


@dataclass
class _Budget(Truncation):
    """Keeps the singular values that buy the most energy for the numbers they take."""

    transform: Transform
    ids: Sequence[Ids]
    max_ranks: Sequence[int]
    _: KW_ONLY
    common_rank: bool = True

    def _gains(self, squares: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The energy of each rank in each unit, from the summed squares of each block."""
        gains = [
            self.transform.energy_weight(ids[0]) * each
            for ids, each in zip(self.ids, squares, strict=True)
        ]
        return [sum(gains[1:], gains[0])] if self.common_rank else gains

    def _prices(self, source: Source) -> list[int]:
        """What one more rank adds to this core, in the same order."""
        prices = [
            self.transform.numbers_per_entry(ids[0]) * count * rows
            for ids, (count, rows, _) in zip(self.ids, source.shapes, strict=True)
        ]
        return [sum(prices)] if self.common_rank else prices

    def _offers(
        self, gains: list[np.ndarray], source: Source, bond: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the gain of each rank from the second to the cap, best value first."""
        optional = [gain[1 : self.max_ranks[bond]] for gain in gains]
        if len(optional) == 1:  # its ranks have one price, and are in order
            return np.zeros(len(optional[0]), int), optional[0]
        owner = np.repeat(np.arange(len(gains)), [len(gain) for gain in optional])
        gain, price = np.concatenate(optional), np.array(self._prices(source))[owner]
        order = np.argsort(-gain / price, kind="stable")
        return owner[order], gain[order]

    def _cut(self, source: Source, spectra: Sequence[Spectrum], owners: np.ndarray) -> Split:
        """Cut at rank 1, plus one for each time that `owners` lists a unit."""
        if self.common_rank:
            ranks = [1 + len(owners)] * len(self.ids)
        else:
            ranks = (1 + np.bincount(owners, minlength=len(self.ids))).tolist()
        if ranks == [shape[1] for shape in source.shapes]:
            return _keep_all(source)
        return source.cut(spectra, ranks)


@dataclass
class ErrorBudget(_Budget):
    """Discards at most `share` of the energy. What a bond leaves unspent passes to later ones.

    The squared errors of the steps add up (Theorem 1 of the paper), hence the guarantee.
    """

    share: float
    _: KW_ONLY
    bond_weights: Sequence[float] = ()  # how the bonds divide the share; by default, equally
    solver: Solver = Solver()
    energy: float = math.nan  # of the data; the first step measures it if it is not given
    spent: float = 0.0
    last_squares: Sequence[np.ndarray] = ()  # of each block, at the bond that was split last

    @property
    def overspent(self) -> bool:
        return self.spent > self.share * self.energy

    def is_finer_than(self, resolution: float, discarded: float) -> bool:
        return self.share / len(self.max_ranks) < resolution

    def split(self, source: Source, bond: int) -> Split:
        weights = self.bond_weights or [1.0] * len(self.max_ranks)
        portion = weights[bond] / sum(weights[bond:])
        unspent = self.share - (self.spent / self.energy if self.spent else 0.0)
        share = max(unspent, 0.0) * portion
        precise = share < _resolution(source)
        count = _FIRST_SKETCH
        while True:
            if not precise and self.solver.sketches(source, count):
                spectra = source.spectra(self.solver.sketch(in_single=False), count)
            else:
                count = UNLIMITED
                spectra = source.spectra(self.solver.route(precise=precise), count)
            self.last_squares = list(map(linalg.summed_squares, spectra))
            gains = self._gains(self.last_squares)
            unseen = 0.0 if count == UNLIMITED else self._unseen(spectra)
            if math.isnan(self.energy):
                self.energy = unseen + sum(float(gain.sum()) for gain in gains)
            if unseen <= share * self.energy or count >= self.max_ranks[bond]:
                break
            count *= 2
        # The cap on the rank forces some loss. Then drop the worst offers while the share lasts.
        cap = self.max_ranks[bond]
        forced = unseen + sum(float(gain[cap:].sum()) for gain in gains if len(gain) > cap)
        owner, gain = self._offers(gains, source, bond)
        losses = forced + gain[::-1].cumsum()
        dropped = int(np.count_nonzero(losses <= share * self.energy))
        self.spent += float(losses[dropped - 1]) if dropped else forced
        return self._cut(source, spectra, owner[: len(owner) - dropped])

    def _unseen(self, spectra: Sequence[Spectrum]) -> float:
        """The energy beyond the singular values that a sketch has found."""
        return sum(
            self.transform.energy_weight(ids[0])
            * max(float(_backend.to_host(each.rest).sum()), 0.0)
            for ids, each in zip(self.ids, spectra, strict=True)
        )


@dataclass
class SizeBudget(_Budget):
    """Lets no core take more than `n_params` numbers: a generous start for a size target."""

    n_params: int

    def split(self, source: Source, bond: int) -> Split:
        spectra = source.spectra(linalg.gram_spectrum, UNLIMITED)
        gains = self._gains(list(map(linalg.summed_squares, spectra)))
        owner, _ = self._offers(gains, source, bond)
        price = np.array(self._prices(source))[owner]
        return self._cut(source, spectra, owner[np.cumsum(price) <= self.n_params])


@dataclass
class NoiseFloor(_Budget):
    """Keeps the singular values that noise of this variance in each entry would not reach."""

    variance: float
    resolution: float = 0.0  # what is below this share of a block's largest gain is rounding error

    def split(self, source: Source, bond: int) -> Split:
        spectra = source.spectra(linalg.gram_spectrum, UNLIMITED)
        counts, gains = [], self._gains(list(map(linalg.summed_squares, spectra)))
        for ids, gain, shape in zip(self.ids, gains, source.shapes, strict=True):
            # The largest squared singular value of a matrix of unit noise (Marchenko and Pastur).
            edge = (math.sqrt(shape[1]) + math.sqrt(shape[2])) ** 2
            floor = self.variance * edge * self.transform.multiplicity(ids[0])
            floor = max(floor, self.resolution * gain[0])
            counts.append(np.count_nonzero(gain[1 : self.max_ranks[bond]] > floor))
        return self._cut(source, spectra, np.repeat(np.arange(len(counts)), counts))


def truncation_for(
    target: Target,
    transform: Transform,
    max_ranks: Sequence[int],
    solver: Solver = _EXACT,
    *,
    ids: Sequence[Ids] | None = None,
    common_rank: bool = True,
) -> Truncation:
    """The truncation that meets `target` on the blocks `ids`; by default, on the whole tensor."""
    if isinstance(target, RankTarget):
        return FixedRanks(list(map(min, target.inner_ranks, max_ranks)), solver)
    blocks = transform, ids or transform.groups, max_ranks
    if isinstance(target, ErrorTarget):
        return ErrorBudget(*blocks, target.share, common_rank=common_rank, solver=solver)
    return SizeBudget(*blocks, target.n_params, common_rank=common_rank)
