"""What the tubal train and the tubal ring have in common: a chain of tubal cores."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._checks import check_axis, check_tensor
from .._slices import trains
from .._slices.trains import Block
from .._transforms import Transform, resolve_transform


class Factors(list[Tensor]):
    """A list of cores that remembers their transform, so that it cannot be left behind."""

    def __init__(self, cores: Iterable[Tensor], transform: Transform) -> None:
        super().__init__(cores)
        self._transform = transform


def as_factors(cores: Sequence[Tensor], transform: Transform) -> list[Tensor]:
    return list(cores) if transform.name == "fft" else Factors(cores, transform)


class TubalCores(ABC):
    """Cores of shape ``(R_{n-1}, I_n, R_n, T)``, joined by the t-product."""

    __array_ufunc__ = None  # makes a NumPy scalar leave `scalar * self` to us

    def __init__(self, factors: Sequence[Tensor], transform: Any = "fft") -> None:
        if isinstance(factors, (TubalCores, Factors)):
            transform = _carried_transform(factors._transform, transform)
        cores = _checked_cores(factors)
        self._check_ends(cores[0].shape[0], cores[-1].shape[2])
        resolved = resolve_transform(transform, cores[0].shape[3], _backend.is_complex(cores[0]))
        self._transform: Transform = resolved
        self._cores = as_factors(list(map(resolved.typed, cores)), resolved)

    @abstractmethod
    def _check_ends(self, first: int, last: int) -> None:
        """Refuse end ranks that this format does not have."""

    @classmethod
    def _of_cores(cls, cores: Sequence[Tensor], transform: Transform) -> Self:
        """Without checks: JAX rebuilds trees from placeholders."""
        chain = cls.__new__(cls)
        chain._cores, chain._transform = as_factors(cores, transform), transform
        return chain

    @classmethod
    def _of_blocks(cls, blocks: Sequence[Block], transform: Transform) -> Self:
        """From one block for each group of the transform."""
        columns = zip(*(block.cores for block in blocks), strict=True)
        return cls._of_cores([transform.inverse(stacks) for stacks in columns], transform)

    def _blocks(self) -> list[Block]:
        """The transformed cores. Not cached, since optimisers update the cores in place."""
        stacks = [self._transform.forward(_backend.as_tensor(core)) for core in self._cores]
        return [
            Block(ids, [groups[n] for groups in stacks])
            for n, ids in enumerate(self._transform.groups)
        ]

    @property
    def factors(self) -> list[Tensor]:
        """The cores, each of shape ``(R_{n-1}, I_n, R_n, T)``."""
        return self._cores

    @property
    def transform(self) -> Any:
        """``"fft"``, ``"dct"``, or the given or learned ``T x T`` matrix."""
        return self._transform.argument

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor, with the tube last."""
        return (*(core.shape[1] for core in self._cores), self.tube_length)

    @property
    def rank(self) -> tuple[int, ...]:
        """The ``N + 1`` ranks of `factors`."""
        return (self._cores[0].shape[0], *(core.shape[2] for core in self._cores))

    @property
    def tube_length(self) -> int:
        """The size ``T`` of the last axis."""
        return self._transform.length

    @property
    def slice_ranks(self) -> tuple[tuple[int, ...], ...]:
        """The ranks of each transformed slice, all 0 if it is dropped.

        Real data has ``T // 2 + 1`` Fourier slices; otherwise there are ``T``.
        """
        kept = self._kept_ranks()
        return tuple(kept.get(n, (0,) * len(self.shape)) for n in range(self._transform.n_slices))

    def _kept_ranks(self) -> dict[int, tuple[int, ...]]:
        rank = self.rank
        return {index: rank for ids in self._transform.groups for index in ids}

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

    def to_vec(self) -> Tensor:
        """Return the dense tensor as a vector."""
        return tl.tensor_to_vec(self.to_tensor())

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
        return (
            f"{kind.__name__}(shape={self.shape}, rank={self.rank}, "
            f"transform={self._transform.name!r}, n_params={self.n_params})"
        )


def _carried_transform(carried: Transform, argument: Any) -> Any:
    """The cores' own transform, unless the caller names another one than the default."""
    return carried if isinstance(argument, str) and argument in ("fft", carried.name) else argument


def _checked_cores(factors: Any) -> list[Tensor]:
    if not isinstance(factors, (Sequence, TubalCores)) or len(factors) == 0:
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
