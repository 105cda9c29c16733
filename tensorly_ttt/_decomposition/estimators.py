"""TensorLy-style estimators. Each stores the arguments of one function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

from .._backend import Tensor
from .._formats.train import TTTensor
from .ring import tubal_tensor_ring
from .tatcu import tatcu
from .ttt_svd import tubal_tensor_train


@dataclass(eq=False)
class _Estimator:
    _decompose: ClassVar[Any]

    def fit_transform(self, tensor: Tensor) -> Any:
        """Decompose `tensor`, keep the result in ``decomposition_``, and return it."""
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        self.decomposition_ = type(self)._decompose(tensor, **arguments)
        return self.decomposition_

    def fit(self, tensor: Tensor) -> Any:
        """Decompose `tensor`, keep the result in ``decomposition_``, and return the estimator."""
        self.fit_transform(tensor)
        return self


@dataclass(eq=False)
class TubalTensorTrain(_Estimator):
    """TTT-SVD as an estimator. The arguments are those of `tubal_tensor_train`.

    Examples
    --------
    >>> ttt.TubalTensorTrain(rank=2).fit(np.ones((4, 5, 3))).decomposition_.rank
    (1, 2, 1)
    """

    _decompose = tubal_tensor_train

    rank: Any = None
    _: KW_ONLY
    rel_error: float | None = None
    max_rank: Any = None
    transform: Any = "fft"
    svd: str = "auto"
    random_state: Any = None
    verbose: bool = False


@dataclass(eq=False)
class TATCU(_Estimator):
    """Alternating two-core updates as an estimator. The arguments are those of `tatcu`."""

    _decompose = tatcu

    rank: Any = None
    _: KW_ONLY
    rel_error: float | None = None
    max_params: int | None = None
    max_rank: Any = None
    common_rank: bool = False
    allocation: str = "optimal"
    transform: Any = "fft"
    init: str | TTTensor = "svd"
    n_iter_max: int = 30
    tol: float = 1e-4
    callback: Callable[[TTTensor, float], Any] | None = None
    random_state: Any = None
    verbose: bool = False


@dataclass(eq=False)
class TubalTensorRing(_Estimator):
    """The tubal ring as an estimator. The arguments are those of `tubal_tensor_ring`."""

    _decompose = tubal_tensor_ring

    rank: Any
    _: KW_ONLY
    transform: Any = "fft"
    svd: str = "auto"
    random_state: Any = None
    verbose: bool = False
