"""What the tubal train and the tubal ring have in common: a chain of tubal cores."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_axis, check_tensor, dense_for_numpy
from .._common.types import FixedTransform
from .._slices import trains
from .._slices.dense import tubes_from
from .._slices.entries import Indexer
from .._slices.trains import Block
from .._transforms import Ids, Transform, resolve_transform
from . import magnitude
from .factors import OWN_OR_FFT, Factors, as_factors, carried_transform
from .sliced import Sliced

Chain = TypeVar("Chain", bound="TubalCores")


class Stored(NamedTuple):
    """The tensors that a train or ring holds, and how to read them."""

    transform: Transform
    cores: list[Any]  # the tubal cores; with `ids`, a list of cores ``(1, r, I, r')`` for each
    ids: tuple[Ids, ...] | None = None  # the slices that are kept, if they have their own ranks

    @property
    def first_core(self) -> Tensor:
        return self.cores[0] if self.ids is None else self.cores[0][0]

    def sliced(self) -> Sliced:
        if self.ids is None:
            return Sliced.of(_backend.as_tensors(self.cores), self.transform)
        blocks = list(map(Block, self.ids, map(_backend.as_tensors, self.cores)))
        return Sliced(blocks, self.transform, common_rank=False)


class TubalCores(ABC):
    """Cores of shape ``(R_{n-1}, I_n, R_n, T)``, joined by the t-product."""

    __array_ufunc__ = None  # makes a NumPy scalar leave `scalar * self` to us

    _cores: list[Tensor]
    _transform: Transform

    def __init__(self, factors: Iterable[Tensor], transform: FixedTransform = OWN_OR_FFT) -> None:
        given = factors.factors if isinstance(factors, TubalCores) else factors
        self._hold(self._checked(given, carried_transform(given, transform)))

    def _checked(self, factors: Iterable[Tensor], transform: FixedTransform | Transform) -> Stored:
        is_collection = isinstance(factors, Iterable) and not hasattr(factors, "ndim")
        return _checked(list(factors) if is_collection else [], transform, self._check_ends)

    @abstractmethod
    def _check_ends(self, first: int, last: int) -> None:
        """Refuse end ranks that this format does not have."""

    def _hold(self, stored: Stored) -> None:
        self._cores, self._transform = as_factors(stored.cores, stored.transform), stored.transform

    def _keep_list(self, cores: list[Tensor]) -> None:
        """Hold our cores in a list that was handed out, so that later edits to it still apply."""
        cores[:] = self._cores
        if isinstance(cores, Factors):
            cores.tube_transform = self._transform
        self._cores = cores

    def _held(self) -> Stored:
        return Stored(self._transform, list(self._cores))

    def _stored(self) -> Stored:
        """What is held, for every use but that of JAX, which also handles batches."""
        if batch := self._batch_shape(stored := self._held()):
            raise ValueError(
                f"This is a batch of shape {batch}, as jax.vmap returns it. Pass it to jax.vmap "
                "again, or pick one with jax.tree.map(lambda leaf: leaf[0], batch)."
            )
        return stored

    @staticmethod
    def _batch_shape(stored: Stored) -> tuple[int, ...]:
        """The axes before the four of a core."""
        return tuple(getattr(stored.first_core, "shape", ())[:-4])

    def _as_train(self) -> Sliced:
        """The slices as trains that start and end with rank 1, in the form quickest to read."""
        return self._sliced()

    def _sliced(self) -> Sliced:
        """Not cached, since optimisers update the cores in place."""
        return self._stored().sliced()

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

        ``t[n] = core`` and ``t.factors = cores`` check the new cores, and keep the transform.
        """
        return self._handed_out()

    @factors.setter
    def factors(self, cores: Iterable[Tensor]) -> None:
        transform = transform_of(self)
        cores = cores.factors if isinstance(cores, TubalCores) else cores
        if isinstance(cores, Factors) and transform.joined_with(cores.tube_transform) is None:
            raise ValueError(
                f"These cores belong to another transform ({cores.tube_transform.name}) than this "
                f"one ({transform.name}). Build a new train or ring from them, or assign "
                "list(cores) to read them under this one."
            )
        self._hold(self._checked(cores, transform.completed()))

    def _handed_out(self) -> list[Tensor]:
        return self._cores

    @property
    @_backend.guarded
    def transform(self) -> FixedTransform:
        """``"fft"``, ``"dct"``, or the given or learned ``T x T`` matrix."""
        argument: FixedTransform = transform_of(self).argument
        return argument

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor, with the tube last."""
        _, cores, ids = self._stored()
        modes = [core.shape[1] for core in cores] if ids is None else trains.modes(cores[0])
        return (*modes, self._transform.length)

    @property
    def ndim(self) -> int:
        """The number of axes of the dense tensor, the tube included."""
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        """The dtype of the dense tensor."""
        stored = self._stored()
        core = stored.first_core[:0]  # a slice of real data can be complex
        return (core if stored.transform.is_complex else core.real).dtype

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

    @property
    def at(self) -> Indexer:
        """Entries by NumPy's indexing rules, without building the whole: ``t.at[3, :, 0]``."""
        return Indexer(self.shape, self._entries, self._tube)

    @_backend.lending
    def _entries(self, positions: list[np.ndarray]) -> Tensor:
        return self._as_train().entries(positions)

    @_backend.lending
    def _tube(self, index: Sequence[int]) -> Tensor:
        """The definition: the trace of the t-product of one lateral slice of each core."""
        transform, cores, ids = self._stored()
        if ids is None:  # these slices are all that needs to be transformed
            cores = _backend.as_tensors(cores)
            blocks = Sliced.of(
                [c[:, n] for c, n in zip(cores, index, strict=True)], transform
            ).blocks
        else:
            blocks = [
                Block(ids, [core[:, :, n] for core, n in zip(cores, index, strict=True)])
                for ids, cores in self._as_train().blocks
            ]
        return tubes_from([(ids, trains.trace(each)) for ids, each in blocks], transform)

    @_backend.guarded
    def norm(self) -> Tensor:
        """Return the Frobenius norm. It stays accurate for a difference of two close trains."""
        return magnitude.norm(self._as_train())

    def to(self, like: Tensor | str) -> Self:
        """Return the same tensor on the device and in the precision of the tensor `like`.

        `like` can also be a device or its name, such as ``"cpu"``. That keeps the precision.
        """
        if isinstance(like, str) or type(like).__name__.lower() == "device":
            device = _backend.device_named(like)
            return self._with_tensors(lambda tensor: _backend.to_device(tensor, device))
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
        return self.factors[_core_index(index)]

    def __setitem__(self, index: int | slice, core: Tensor) -> None:
        handed_out = self.factors
        cores = list(handed_out)
        cores[_core_index(index)] = core
        self.factors = cores
        self._keep_list(handed_out)

    def __iter__(self) -> Iterator[Tensor]:
        """The cores. ``list(t)`` forgets the transform, and is read as "fft" unless you name it.

        ``t.factors`` and ``t[:]`` remember it.
        """
        return iter(self.factors)

    def __repr__(self) -> str:
        kind = next(each for each in type(self).__mro__ if TubalCores in each.__bases__)
        if batch := self._batch_shape(self._held()):
            return f"<a batch of {kind.__name__} of shape {batch}, for jax.vmap>"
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


def _core_index(index: Any) -> Any:
    if not isinstance(index, slice) and not hasattr(index, "__index__"):
        raise TypeError("t[n] is core n, as in TensorLy. To read entries, use t.at[...].")
    return index


@_backend.guarded
def _checked(
    factors: list[Tensor],
    transform: FixedTransform | Transform,
    check_ends: Callable[[int, int], None],
) -> Stored:
    cores = _checked_cores(factors)
    check_ends(cores[0].shape[0], cores[-1].shape[2])
    length = cores[0].shape[3]
    resolved = resolve_transform(transform, length, is_complex=_backend.is_complex(cores[0]))
    if resolved.length != length:
        raise ValueError(
            f"The transform is for tubes of length {resolved.length}, but the cores have "
            f"{length}. For another length, build a new train or ring from list(cores)."
        )
    return Stored(resolved, list(map(resolved.typed, cores)))


def _checked_cores(factors: list[Tensor]) -> list[Tensor]:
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
