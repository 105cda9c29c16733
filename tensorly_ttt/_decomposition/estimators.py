"""TensorLy-style estimators. Each stores the arguments of one function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Generic, Literal, NoReturn, Self, TypeVar

import numpy as np

from .._backend import Tensor
from .._common.estimators import Estimator
from .._common.types import Allocation, AnyTransform, IntRank, RandomState, Rank, Svd
from .._tensors import TTTensor, TubalTRTensor
from .cross.cross import tubal_tensor_train_cross
from .cross.runs import Cache
from .ring import tubal_tensor_ring
from .tatcu.tatcu import tatcu
from .ttt_svd import tubal_tensor_train

Result = TypeVar("Result")


class _NotAMethod:
    """scikit-learn's pipelines take our argument ``transform`` for a method, and call it."""

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "A decomposition has no transform method: it describes only the tensor that it was "
            "fitted to, and its `transform` is the argument for the tube. Read decomposition_, or "
            "use TubalPCA to turn new samples into features."
        )


class _Name(_NotAMethod, str):
    def __reduce__(self) -> Any:
        return str, (str(self),)


class _Matrix(_NotAMethod, np.ndarray):
    """What is computed or pickled from it is a plain array."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _TransformField:
    """Stores the argument as it was given, and reads it as a value that explains a call."""

    def __get__(self, estimator: object, owner: type) -> Any:
        if estimator is None:
            return "fft"  # this is how a dataclass asks for the default
        value = vars(estimator)["transform"]
        if type(value) is np.ndarray:
            return value.view(_Matrix)
        return _Name(value) if isinstance(value, str) else value

    def __set__(self, estimator: object, value: Any) -> None:
        vars(estimator)["transform"] = value


_FFT: Any = _TransformField()


@dataclass(eq=False)
class _Estimator(Estimator, Generic[Result]):
    _decompose: ClassVar[Any]

    def fit_transform(self, tensor: Tensor, y: object = None) -> Result:
        """Decompose `tensor`, keep the result in ``decomposition_``, and return it.

        `y` is ignored. It is there for scikit-learn's pipelines.
        """
        self.decomposition_: Result = self._decompose(tensor, **self.get_params())
        return self.decomposition_

    def fit(self, tensor: Tensor, y: object = None) -> Self:
        """As `fit_transform`, but return the estimator."""
        self.fit_transform(tensor)
        return self


@dataclass(eq=False)
class TubalTensorTrain(_Estimator[TTTensor]):
    """TTT-SVD as an estimator. The arguments are those of `tubal_tensor_train`.

    Examples
    --------
    >>> ttt.TubalTensorTrain(rank=2).fit(np.ones((4, 5, 3))).decomposition_.rank
    (1, 2, 1)
    """

    _decompose = staticmethod(tubal_tensor_train)

    rank: Rank | None = None
    _: KW_ONLY
    rel_error: float | None = None
    max_rank: IntRank | None = None
    transform: AnyTransform = _FFT
    svd: Svd = "auto"
    random_state: RandomState = None
    verbose: bool = False


@dataclass(eq=False)
class TATCU(_Estimator[TTTensor]):
    """Alternating two-core updates as an estimator. The arguments are those of `tatcu`."""

    _decompose = staticmethod(tatcu)

    rank: Rank | None = None
    _: KW_ONLY
    rel_error: float | None = None
    max_params: int | None = None
    max_rank: IntRank | None = None
    mask: Tensor | None = None
    common_rank: bool = False
    allocation: Allocation = "optimal"
    transform: AnyTransform = _FFT
    init: Literal["svd"] | TTTensor = "svd"
    n_iter_max: int = 30
    tol: float = 1e-4
    callback: Callable[[TTTensor, float], object] | None = None
    random_state: RandomState = None
    verbose: bool = False


@dataclass(eq=False)
class TubalTensorTrainCross(_Estimator[TTTensor]):
    """Cross approximation as an estimator. The arguments are those of `tubal_tensor_train_cross`.

    `fit` takes its `source`: a function, an array or a train. It also sets ``n_evaluations_``,
    ``n_sweeps_``, ``validation_error_`` and ``converged_``, as in the function's ``info``.
    """

    shape: Sequence[int] | None = None
    _: KW_ONLY
    rel_error: float = 1e-4
    max_rank: IntRank | None = None
    max_evaluations: int | None = None
    transform: AnyTransform = _FFT
    cache: Cache | None = None
    callback: Callable[[TTTensor, float], object] | None = None
    random_state: RandomState = None
    verbose: bool = False

    def _decompose(self, source: Any, **options: Any) -> TTTensor:
        train: TTTensor
        train, info = tubal_tensor_train_cross(source, return_info=True, **options)
        vars(self).update({f"{name}_": value for name, value in info.items()})
        return train


@dataclass(eq=False)
class TubalTensorRing(_Estimator[TubalTRTensor]):
    """The tubal ring as an estimator. The arguments are those of `tubal_tensor_ring`."""

    _decompose = staticmethod(tubal_tensor_ring)

    rank: Rank
    mode: int = 0
    _: KW_ONLY
    transform: AnyTransform = _FFT
    svd: Svd = "auto"
    random_state: RandomState = None
    verbose: bool = False
