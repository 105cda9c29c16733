"""Principal components under the t-product, as a scikit-learn transformer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.estimators import Transformer, check_columns, not_fitted, remember_columns
from .._common.types import AnyTransform
from .._numerics import linalg, scaling
from .._numerics.sums import mean_of_rows
from .._transforms import fit_transform


@dataclass(eq=False)
class TubalPCA(Transformer):
    """Project samples ``(samples, I1, ..., IN, T)`` on the strongest directions of all slices.

    Each slice of the centred samples gets a PCA of its own. A complex direction gives two real
    features, which compete on their own.

    Parameters
    ----------
    n_components : int
        The number of features.
    tube_transform : "fft", "dct", "pca" or matrix
        The transform of the last axis. A complex matrix makes the data complex.

    Attributes
    ----------
    mean_ : tensor
        The mean sample.
    components_ : tensor
        ``(n_components, I1, ..., IN, T)``, strongest first. They are orthonormal under the real
        part of the inner product, and each lies in one slice.
    explained_variance_ratio_ : tensor
        The share of the samples' variance that each feature holds.
    feature_names_in_ : numpy.ndarray
        The columns, if the samples were a DataFrame. Later ones must have the same, in order.

    Examples
    --------
    >>> samples = np.random.default_rng(0).standard_normal((30, 5, 8))
    >>> ttt.TubalPCA(4).fit(samples[:20]).transform(samples[20:]).shape
    (10, 4)
    """

    n_components: int
    tube_transform: AnyTransform = "fft"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Tensor, y: object = None) -> Self:
        """Learn the components from the samples `X`, and return the estimator. `y` is ignored."""
        count = checks.check_count("n_components", self.n_components)
        fitted = _fit(X, count, self.tube_transform)
        self.mean_, self.components_, self.explained_variance_ratio_ = fitted
        remember_columns(self, X)
        return self

    @property
    def n_features_in_(self) -> int:
        """The length of the samples' second axis, as in scikit-learn."""
        return int(self.mean_.shape[0])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return "tubalpca0", "tubalpca1" and so on. `input_features` is only checked."""
        self._check_fitted()
        if input_features is not None:
            given = list(input_features)
            if given != list(getattr(self, "feature_names_in_", given)):
                raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
            if len(given) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to the number of features, "
                    f"{self.n_features_in_}; got {len(given)}."
                )
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{n}" for n in range(self.components_.shape[0])], dtype=object)

    def fit_transform(self, X: Tensor, y: object = None) -> Tensor:
        """Return ``fit(X).transform(X)``."""
        return self.fit(X).transform(X)

    @_backend.guarded
    def transform(self, X: Tensor) -> Tensor:
        """Return the real features ``(samples, n_components)`` of the samples `X`."""
        check_columns(self, X)
        samples, mean, rows = self._beside(X)
        if samples.ndim == mean.ndim + 1 and samples.shape[1] != mean.shape[0]:
            raise ValueError(
                f"X has {samples.shape[1]} features, but {type(self).__name__} is expecting "
                f"{mean.shape[0]} features as input. Pass samples of shape {tuple(mean.shape)}."
            )
        _check_each_has_shape(samples, mean.shape, "samples")
        if _backend.is_complex(samples) and not _backend.is_complex(mean):
            raise ValueError("The samples are complex, but the fit was real. Fit complex samples.")
        centred = tl.reshape(samples - mean, (samples.shape[0], -1))
        features = tl.matmul(centred, linalg.adjoint(rows)).real
        return self._as_output(features, X)

    @_backend.guarded
    def inverse_transform(self, X: Tensor) -> Tensor:
        """Return the samples that the features `X` stand for."""
        features, mean, rows = self._beside(X)
        _check_each_has_shape(features, rows.shape[:1], "features")
        return tl.reshape(tl.matmul(*_backend.promote(features, rows)), (-1, *mean.shape)) + mean

    def _check_fitted(self) -> None:
        if not hasattr(self, "components_"):
            raise not_fitted(self)

    def _beside(self, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`data` as a tensor, with the mean and the flat components in its precision and place."""
        self._check_fitted()
        data = _checked(data, min_ndim=0)
        checks.check_all_finite(data)
        mean, components = (_backend.moved_to(x, data) for x in (self.mean_, self.components_))
        return data, mean, tl.reshape(components, (components.shape[0], -1))


def _checked(data: Any, min_ndim: int) -> Tensor:
    """As `check_tensor`, with scikit-learn's rules and words for tables."""
    if hasattr(data, "columns"):
        data = np.asarray(data)
    if isinstance(data, np.ndarray) and data.dtype == object:  # as from pandas' nullable columns
        data = data.astype(float)
    tensor = _backend.as_tensor(data)
    if 0 in tensor.shape[1:]:
        raise ValueError(
            f"The samples are empty: they have 0 feature(s) (shape={tuple(tensor.shape)}) while a "
            "minimum of 1 is required."
        )
    return checks.check_tensor(tensor, min_ndim)


def _check_each_has_shape(batch: Tensor, shape: tuple[int, ...], what: str) -> None:
    if tuple(batch.shape[1:]) != tuple(shape):
        raise ValueError(
            f"The fit needs {what} of shape (samples, {', '.join(map(str, shape))}); got "
            f"{tuple(batch.shape)}. Reshape your data: for a single sample, pass x[None]."
        )


@_backend.lending
def _fit(data: Tensor, count: int, argument: AnyTransform) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the components, and their shares of the variance."""
    samples = _backend.detach(_checked(data, min_ndim=2))
    if _backend.is_abstract(samples):
        raise ValueError("fit picks slices by the values of the data. Call it outside jit or vmap.")
    samples, exponent = scaling.normalise(samples)
    mean = mean_of_rows(samples)
    transform, centred = fit_transform(argument, samples - mean)

    candidates: list[tuple[int, Tensor, int]] = []  # a slice, its directions, and one's number
    energies = []
    for ids, stack in zip(transform.groups, transform.forward(centred), strict=True):
        directions, squares = _directions(tl.reshape(stack, (*stack.shape[:2], -1)))
        energies.append(_backend.to_host(squares).ravel() * transform.energy_weight(ids[0]))
        for index, each in zip(ids, directions, strict=True):
            candidates += [(index, each, n) for n in range(each.shape[0])]
    if count > len(candidates):
        raise ValueError(
            f"Samples of shape {tuple(samples.shape)} have {len(candidates)} components; got "
            f"n_components={count}. Ask for fewer."
        )

    energy = np.concatenate(energies)
    strongest = np.argsort(-energy, kind="stable")[:count]
    components = []
    for index, directions, n in (candidates[each] for each in strongest):
        tube = transform.basis((index,), centred) / math.sqrt(transform.energy_weight(index))
        component = directions[n][:, None] * tube
        components.append(component if transform.is_complex else component.real)
    return (
        transform.typed(scaling.rescale(mean, exponent)),
        tl.reshape(tl.stack(components), (count, *mean.shape)),
        _backend.constant(energy[strongest] / (energy.sum() or 1), mean),
    )


def _directions(stack: Tensor) -> tuple[Tensor, Tensor]:
    """For slices ``(k, samples, entries)``: directions as rows, and their features' energies."""
    columns, rank = linalg.transpose(stack), min(stack.shape[1:])
    basis, scores = linalg.cut(columns, linalg.svd_spectrum(columns, rank).vectors, rank)
    rows = linalg.transpose(basis)
    if _backend.is_complex(stack):
        # A direction's phase is free. This one gives the real part all the energy that it can.
        squares = tl.sum(scores * scores, axis=2)[..., None]
        squares = squares + (tl.abs(squares) < _backend.finfo(stack).tiny)
        phase = tl.sqrt(squares / tl.abs(squares))
        rows, scores = rows * phase, scores / phase
        rows = tl.concatenate([rows, 1j * rows], axis=1)
        scores = tl.concatenate([scores.real, scores.imag], axis=1)
    # The sign is free too. Fixing it gives the same features on every backend.
    skew = tl.sum(scores * tl.abs(scores), axis=2)[..., None]
    return tl.where(skew < 0, -rows, rows), tl.sum(scores**2, axis=2)
