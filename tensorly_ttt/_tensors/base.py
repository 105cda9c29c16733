"""What the tubal train and the tubal ring have in common: a chain of tubal cores."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._checks import check_axis, check_tensor, dense_for_numpy
from .._slices import trains
from .._slices.trains import Block
from .._transforms import Ids, Transform, resolve_transform
from .._types import FixedTransform
from .factors import Factors, as_factors
from .sliced import Sliced

Chain = TypeVar("Chain", bound="TubalCores")


class Stored(NamedTuple):
    """The tensors that a train or ring holds, and how to read them."""

    transform: Transform
    cores: list[Any]  # the tubal cores; with `ids`, a list of cores ``(1, r, I, r')`` for each
    ids: tuple[Ids, ...] | None = None  # the slices that are kept, if they have their own ranks


class TubalCores(ABC):
    """Cores of shape ``(R_{n-1}, I_n, R_n, T)``, joined by the t-product."""

    __array_ufunc__ = None  # makes a NumPy scalar leave `scalar * self` to us

    _cores: list[Tensor]
    _transform: Transform

    def __init__(self, factors: Iterable[Tensor], transform: FixedTransform = "fft") -> None:
        given = factors.factors if isinstance(factors, TubalCores) else factors
        cores = _checked_cores(given)
        self._check_ends(cores[0].shape[0], cores[-1].shape[2])
        resolved = resolve_transform(
            _carried_transform(given, transform),
            cores[0].shape[3],
            is_complex=_backend.is_complex(cores[0]),
        )
        self._hold(Stored(resolved, list(map(resolved.typed, cores))))

    @abstractmethod
    def _check_ends(self, first: int, last: int) -> None:
        """Refuse end ranks that this format does not have."""

    def _hold(self, stored: Stored) -> None:
        self._cores, self._transform = as_factors(stored.cores, stored.transform), stored.transform

    def _stored(self) -> Stored:
        return Stored(self._transform, list(self._cores))

    def _sliced(self) -> Sliced:
        """Not cached, since optimisers update the cores in place."""
        transform, cores, ids = self._stored()
        if ids is not None:
            blocks = [
                Block(one, list(map(_backend.as_tensor, train)))
                for one, train in zip(ids, cores, strict=True)
            ]
            return Sliced(blocks, transform, common_rank=False)
        stacks = [transform.forward(_backend.as_tensor(core)) for core in cores]
        blocks = [
            Block(group, [groups[n] for groups in stacks])
            for n, group in enumerate(transform.groups)
        ]
        return Sliced(blocks, transform, common_rank=True)

    def _kept_ranks(self) -> dict[int, tuple[int, ...]]:
        transform, cores, ids = self._stored()
        if ids is not None:
            return {one[0]: trains.ranks(train) for one, train in zip(ids, cores, strict=True)}
        rank = (cores[0].shape[0], *(core.shape[2] for core in cores))
        return {index: rank for group in transform.groups for index in group}

    @property
    def factors(self) -> list[Tensor]:
        """The cores, each of shape ``(R_{n-1}, I_n, R_n, T)``. Editing them edits the tensor.

        Where slices have ranks of their own, these are padded to the largest. An edit then
        turns the train into its `~TTTensor.to_common_rank`, which stores more numbers.
        """
        return self._cores

    @property
    @_backend.guarded
    def transform(self) -> FixedTransform:
        """``"fft"``, ``"dct"``, or the given or learned ``T x T`` matrix."""
        argument: FixedTransform = self._transform.argument
        return argument

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor, with the tube last."""
        _, cores, ids = self._stored()
        modes = [core.shape[1] for core in cores] if ids is None else trains.modes(cores[0])
        return (*modes, self.tube_length)

    @property
    def rank(self) -> tuple[int, ...]:
        """The ``N + 1`` ranks of `factors`."""
        return tuple(map(max, zip(*self._kept_ranks().values(), strict=True)))

    @property
    def tube_length(self) -> int:
        """The size ``T`` of the last axis."""
        return self._transform.length

    @property
    def slice_ranks(self) -> tuple[tuple[int, ...], ...]:
        """The ranks of each transformed slice, all 0 if it is dropped.

        Real data has ``T // 2 + 1`` Fourier slices; otherwise there are ``T``.
        """
        kept, dropped = self._kept_ranks(), (0,) * len(self.shape)
        return tuple(kept.get(n, dropped) for n in range(self._transform.n_slices))

    @property
    def n_params(self) -> int:
        """The real numbers needed to rebuild the tensor, a learned transform included."""
        transform, modes = self._transform, self.shape[:-1]
        return sum(
            transform.numbers_per_entry(index) * trains.n_entries(modes, rank)
            + transform.numbers_per_basis_tube
            for index, rank in self._kept_ranks().items()
        )

    @property
    def compression_ratio(self) -> float:
        """The real numbers in the dense tensor over `n_params`."""
        return math.prod(self.shape) * (2 if self._transform.is_complex else 1) / self.n_params

    @abstractmethod
    def to_tensor(self) -> Tensor:
        """Return the dense tensor."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return dense_for_numpy(self.to_tensor, dtype, copy=copy)

    def to(self, like: Tensor) -> Self:
        """Return the same tensor on the device and in the precision of the tensor `like`."""
        like = _backend.as_tensor(like)
        return self._with_tensors(lambda tensor: _backend.moved_to(tensor, like))

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Self:
        transform, cores, ids = self._stored()
        cores = _backend.mapped(convert, cores)
        return chain_of(type(self), Stored(transform.with_tensors(convert), cores, ids))

    @_backend.guarded
    def to_vec(self) -> Tensor:
        """Return the dense tensor as a vector."""
        return tl.tensor_to_vec(self.to_tensor())

    @_backend.guarded
    def to_unfolding(self, mode: int) -> Tensor:
        """Return the dense tensor, unfolded along `mode` as by `tensorly.unfold`."""
        return tl.unfold(self.to_tensor(), check_axis("mode", mode, len(self.shape)))

    def to_unfolded(self, mode: int) -> Tensor:
        """TensorLy's other spelling of `to_unfolding`."""
        return self.to_unfolding(mode)

    def __len__(self) -> int:
        return len(self.shape) - 1

    def __getitem__(self, index: int | slice) -> Tensor:
        if not isinstance(index, slice) and not hasattr(index, "__index__"):
            raise TypeError("t[n] is core n, as in TensorLy. For entries, use t.at[...].")
        return self.factors[index]

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.factors)

    def __repr__(self) -> str:
        kind = next(each for each in type(self).__mro__ if TubalCores in each.__bases__)
        rank = f"rank={self.rank}"
        if (ids := self._stored().ids) is not None:
            rank = f"{len(ids)} of {self._transform.n_slices} slices with own ranks, {rank} at most"
        return (
            f"{kind.__name__}(shape={self.shape}, {rank}, "
            f"transform={self._transform.name!r}, n_params={self.n_params})"
        )


def transform_of(chain: TubalCores) -> Transform:
    return chain._stored().transform


def sliced_of(chain: TubalCores) -> Sliced:
    return chain._sliced()


def stored_of(chain: TubalCores) -> Stored:
    return chain._stored()


def chain_of(kind: type[Chain], stored: Stored) -> Chain:
    """Without checks, since JAX rebuilds trees from placeholders."""
    chain = kind.__new__(kind)
    chain._hold(stored)
    return chain


def _carried_transform(factors: object, argument: FixedTransform) -> FixedTransform | Transform:
    """The cores' own transform, unless the caller names another one than the default."""
    if isinstance(factors, Factors) and isinstance(argument, str):
        carried = factors.tube_transform
        return carried if argument in ("fft", carried.name) else argument
    return argument


@_backend.guarded
def _checked_cores(factors: Iterable[Tensor]) -> list[Tensor]:
    is_collection = isinstance(factors, Iterable) and not hasattr(factors, "ndim")
    factors = list(factors) if is_collection else []
    if not factors:
        raise ValueError("factors must be a list of cores of shape (R_{n-1}, I_n, R_n, T).")
    cores = _backend.promote(*(check_tensor(core, min_ndim=0) for core in factors))
    shapes = [tuple(core.shape) for core in cores]
    if any(len(shape) != 4 for shape in shapes):
        raise ValueError(
            f"Each core needs 4 axes, (R_{{n-1}}, I_n, R_n, T); got shapes {shapes}. "
            "For a TensorLy TT, use TTTensor.from_tt."
        )
    for n in range(len(cores) - 1):
        if shapes[n][2:] != (shapes[n + 1][0], shapes[n + 1][3]):
            raise ValueError(
                f"Cores {n} and {n + 1} must agree in the rank between them and in the tube "
                f"length; got shapes {shapes[n]} and {shapes[n + 1]}."
            )
    return cores
