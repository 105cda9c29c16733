"""The fitted surrogate: a train of polynomial coefficients for each slice of each channel."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._decomposition.filling import real_like
from .._numerics.threads import parallel_map, spans
from .._slices.trains import Block
from .._tensors import Sliced, TTTensor, train_of
from .._transforms import Transform
from .bases import Bases
from .parameters import Parameter
from .series import Cores, added

_GROUPS = 4  # Slices of like size are padded and evaluated together; more groups take more calls.
_CACHE_SHARE = 4  # The products of a batch of points take the cache over this, being complex.


def stacked(trains: list[Cores]) -> Cores:
    """Cores ``(trains, rank, terms, rank)``, padded with zeros."""
    stacks, dtype = [], np.result_type(*{core.dtype for cores in trains for core in cores})
    for column in zip(*trains, strict=True):
        shape = np.max([core.shape for core in column], axis=0)
        stacks.append(np.zeros((len(column), *shape), dtype))
        for room, core in zip(stacks[-1], column, strict=True):
            room[tuple(map(slice, core.shape))] = core
    return stacks


def by_size(trains: list[Cores]) -> np.ndarray:
    return np.argsort([sum(core.size for core in cores) for cores in trains])


class _Group(NamedTuple):
    numbers: np.ndarray  # of its trains
    matrices: Cores  # the cores as (trains, next rank, rank * terms)
    n_terms: list[int]

    @classmethod
    def of(cls, trains: list[Cores], numbers: np.ndarray) -> _Group:
        cores = stacked([trains[n] for n in numbers])
        matrices = [x.reshape(len(x), -1, x.shape[3]).swapaxes(1, 2).copy() for x in cores]
        return cls(numbers, matrices, [core.shape[2] for core in cores])

    def at(self, polynomials: Tensor) -> Tensor:
        """The values ``(trains, points)``."""
        matrices = [_backend.from_host(each, polynomials) for each in self.matrices]
        if np.iscomplexobj(self.matrices[0]):
            polynomials = _backend.as_complex(polynomials)

        def batch(span: slice) -> Tensor:
            rows = matrices[0] @ polynomials[0, : self.n_terms[0], span]
            for n, matrix in enumerate(matrices[1:], start=1):
                pairs = rows[:, :, None] * polynomials[n, : self.n_terms[n], span]
                rows = matrix @ pairs.reshape(len(matrix), matrix.shape[2], -1)
            return rows[:, 0]

        count, widest = polynomials.shape[2], max(len(x) * x.shape[2] for x in matrices)
        batches = spans(count, _backend.cache_entries(polynomials) // (_CACHE_SHARE * widest))
        return tl.concatenate(parallel_map(batch, batches, count * widest), axis=1)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A response is `offset`, plus the value of each slice times its factor and its basis tube."""

    parameters: list[Parameter]
    transform: Transform
    channels: np.ndarray  # of each slice, in rising order
    ids: np.ndarray  # its number under the transform
    factors: np.ndarray
    offset: np.ndarray  # (channels, T)
    trains: list[list[Cores]]  # those of all slices; and then the same for each member

    @functools.cached_property
    def bases(self) -> Bases:
        return Bases(self.parameters)

    @functools.cached_property
    def tubes(self) -> np.ndarray:
        """``(slices, T)``. Real responses are the real part of what these add up to."""
        with _backend.using("numpy"):
            rows = [self.transform.basis((index,), self.factors)[0] for index in self.ids]
        return np.reshape(rows, (len(rows), self.transform.length)) * self.factors[:, None]

    def slices_of(self, channel: int) -> slice:
        return slice(*np.searchsorted(self.channels, [channel, channel + 1]).tolist())

    def about(self, levels: np.ndarray) -> Expansion:
        """The expansion that gives our `offset` where the slices have these values."""
        return replace(self, offset=self.offset - self.variation(levels[:, None])[0])

    def variation(self, values: Tensor) -> Tensor:
        """From the values ``(slices, points)`` to ``(points, channels, T)``, without the offset."""
        offset = _backend.from_host(self.offset, values)
        rows, tubes = _backend.promote(tl.transpose(values), _backend.from_host(self.tubes, values))
        spans = map(self.slices_of, range(len(offset)))
        return tl.stack([real_like(rows[:, own] @ tubes[own], offset) for own in spans], axis=1)

    def responses(self, values: Tensor) -> Tensor:
        return self.variation(values) + _backend.from_host(self.offset, values)

    @functools.cached_property
    def _groups(self) -> list[list[_Group]]:
        return [
            [
                _Group.of(trains, part)
                for part in np.array_split(by_size(trains), _GROUPS)
                if len(part)
            ]
            for trains in self.trains
        ]

    def values(self, points: Tensor, version: int = 0) -> Tensor:
        """Of the slices, ``(slices, points)``. The members are the versions from 1 on."""
        if not (groups := self._groups[version]):
            return tl.transpose(points[:, :0])
        n_terms = max(max(group.n_terms) for group in groups)
        polynomials = self.bases.values(self.bases.coordinates(points), n_terms)
        back = _backend.indices(np.argsort(np.concatenate([x.numbers for x in groups])), points)
        return tl.concatenate(_backend.promote(*(x.at(polynomials) for x in groups)))[back]

    def at(self, points: Tensor) -> Tensor:
        """The responses ``(points, channels, T)``."""
        return self.responses(self.values(points))

    def departures(self, points: Tensor) -> list[Tensor]:
        """For each member, its responses less ours."""
        ours = self.values(points)
        return [self.variation(self.values(points, n) - ours) for n in range(1, len(self.trains))]

    def train(self, channel_shape: tuple[int, ...]) -> TTTensor:
        """The coefficients ``(*terms, *channels, T)``, on NumPy."""
        transform, units = self.transform, [np.eye(size) for size in channel_shape]
        offsets = [x for stack in transform.forward(transform.typed(self.offset)) for x in stack]
        constant, sums = [np.ones((1, 1, 1))] * len(self.parameters), {}

        def term(cores: Cores, factor: complex, channel: int) -> Cores:
            index = np.unravel_index(channel, channel_shape) if channel_shape else ()
            picks = [unit[None, n, :, None] for unit, n in zip(units, index, strict=True)]
            return [factor * cores[0], *cores[1:], *picks]

        for index, levels in zip(np.concatenate(transform.groups), offsets, strict=True):
            terms = [term(constant, level, channel) for channel, level in enumerate(levels)]
            for n in np.flatnonzero(self.ids == index):
                terms.append(term(self.trains[0][n], self.factors[n], self.channels[n]))
            sums[int(index)] = added(terms)
        modes = np.max([[core.shape[1] for core in cores] for cores in sums.values()], axis=0)

        def block(index: int, cores: Cores) -> Block:
            dtype = complex if transform.numbers_per_entry(index) == 2 else float
            widths = [
                [(0, 0), (0, size - x.shape[1]), (0, 0)]
                for x, size in zip(cores, modes, strict=True)
            ]
            return Block((index,), [x[None].astype(dtype) for x in map(np.pad, cores, widths)])

        return train_of(
            Sliced([block(*each) for each in sums.items()], transform, common_rank=False)
        )
