"""TensorLy-style estimators. Each stores the arguments of one function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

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
    transform: AnyTransform = "fft"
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
    transform: AnyTransform = "fft"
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
    transform: AnyTransform = "fft"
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
    transform: AnyTransform = "fft"
    svd: Svd = "auto"
    random_state: RandomState = None
    verbose: bool = False
