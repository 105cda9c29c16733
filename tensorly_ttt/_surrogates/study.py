"""All that a fit leaves behind, and its form as plain arrays for files and pickles."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._transforms import Learned, Unitary, resolve_transform
from .ensemble import Validation
from .expansion import Expansion
from .parameters import Parameter
from .statistics import Variances, variances_of
from .tables import Table

_PLAIN = ("channels", "ids", "factors", "offset")  # the fields of `Expansion` that are arrays


@dataclass(frozen=True, eq=False)
class Study:
    table: Table
    expansion: Expansion
    validation: Validation

    @property
    def response_shape(self) -> tuple[int, ...]:
        return tuple(self.table.Y.shape[1:])

    @functools.cached_property
    def variances(self) -> Variances:
        return variances_of(self.expansion)

    def error_at(self, points: Tensor) -> Tensor:
        """The standard deviation ``(points, channels, T)`` of the prediction's error.

        A share of its variance follows the members' spread at each point, and the rest has the
        profile in time of the held-out errors. Noise in the runs shows only in the latter.
        """
        deviations, disagreement = self.validation.deviations, self.validation.disagreement[:, None]
        sizes = np.hypot.reduce(deviations, axis=1, keepdims=True)
        both = np.hypot(disagreement, sizes)
        typical = _backend.constant((deviations / np.where(sizes, sizes, 1)) ** 2, points)
        share = _backend.constant((disagreement / np.where(both, both, 1)) ** 2, points)
        unit = _backend.constant(np.where(disagreement, disagreement, 1), points)
        departures = self.expansion.departures(points)
        local = sum(tl.abs(each / unit) ** 2 for each in departures) / len(departures)
        overall = 1 - share + share * tl.sum(local, axis=2)[..., None]
        variances = share * local + (1 - share) * overall * typical
        return tl.sqrt(variances) * _backend.constant(sizes, points)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Users keep these in their files: names may be added, but none may change its meaning."""
        expansion, transform = self.expansion, self.expansion.transform
        cores = [core for trains in expansion.trains for train in trains for core in train]
        layout = np.array([(*core.shape, np.iscomplexobj(core)) for core in cores], np.int64)
        arrays = {
            "names": np.array([each.name for each in expansion.parameters]),
            "quantiles": np.array([each.quantiles for each in expansion.parameters]),
            "transform": np.array(transform.name),
            "layout": layout.reshape(len(expansion.trains), -1, len(expansion.parameters), 4),
            "cores": np.concatenate([[], *(core.ravel().view(float) for core in cores)]),
        }
        if isinstance(transform, Unitary):
            arrays["basis"] = transform.rows
        arrays |= {name: getattr(self.table, name) for name in Table._fields[1:]}
        arrays |= {name: getattr(expansion, name) for name in _PLAIN}
        return arrays | self.validation._asdict()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Study:
        parameters = list(map(Parameter, arrays["names"].tolist(), arrays["quantiles"]))
        name, length = arrays["transform"].item(), arrays["offset"].shape[1]
        is_complex, rest = np.iscomplexobj(arrays["offset"]), arrays["cores"]
        with _backend.using("numpy"):
            transform = (
                Learned(length, is_complex, arrays["basis"])
                if name == "pca"
                else resolve_transform(arrays.get("basis", name), length, is_complex=is_complex)
            )

        def next_core(*shape: int) -> np.ndarray:
            nonlocal rest
            own, rest = np.split(rest, [math.prod(shape[:3]) * (1 + shape[3])])
            return own.view(complex if shape[3] else float).reshape(shape[:3])

        layout = arrays["layout"].tolist()
        trains = [[[next_core(*x) for x in train] for train in version] for version in layout]
        return cls(
            Table(parameters, *(arrays[name] for name in Table._fields[1:])),
            Expansion(parameters, transform, trains=trains, **{x: arrays[x] for x in _PLAIN}),
            Validation(*(arrays[name] for name in Validation._fields)),
        )
