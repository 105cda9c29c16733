"""The tubal tensor train for TensorLy: a tensor train whose cores are joined by the t-product."""

from . import _old_pickles, _pickles, _plugin, io, metrics
from ._compare.compare import Comparison, ComparisonRow, compare
from ._completion.complete import Completion, complete
from ._compression.compress import compress
from ._compression.compressed import CompressedArray
from ._decomposition import (
    TATCU,
    TubalPCA,
    TubalTensorRing,
    TubalTensorTrain,
    TubalTensorTrainCross,
    tatcu,
    tubal_robust_pca,
    tubal_tensor_ring,
    tubal_tensor_train,
    tubal_tensor_train_cross,
)
from ._errors import AccuracyWarning, ConvergenceWarning
from ._folding import Folding
from ._pickles import unpickle
from ._tenalg import (
    t_identity,
    t_inverse,
    t_nuclear_norm,
    t_outer,
    t_product,
    t_qr,
    t_solve,
    t_svd,
    t_svt,
    t_trace,
    t_transpose,
    tubal_rank,
)
from ._tensors import pytrees as _pytrees
from ._tensors.random import random_ttt
from ._tensors.ranks import validate_ttt_rank
from ._tensors.ring import TubalTRTensor
from ._tensors.train import TTTensor, convolve, inner, ttt_to_tensor
from .io import load, save

__version__ = "0.2.0"

__all__ = [
    "TATCU",
    "AccuracyWarning",
    "Comparison",
    "ComparisonRow",
    "Completion",
    "CompressedArray",
    "ConvergenceWarning",
    "Folding",
    "TTTensor",
    "TubalPCA",
    "TubalTRTensor",
    "TubalTensorRing",
    "TubalTensorTrain",
    "TubalTensorTrainCross",
    "compare",
    "complete",
    "compress",
    "convolve",
    "inner",
    "io",
    "load",
    "metrics",
    "random_ttt",
    "save",
    "t_identity",
    "t_inverse",
    "t_nuclear_norm",
    "t_outer",
    "t_product",
    "t_qr",
    "t_solve",
    "t_svd",
    "t_svt",
    "t_trace",
    "t_transpose",
    "tatcu",
    "ttt_to_tensor",
    "tubal_rank",
    "tubal_robust_pca",
    "tubal_tensor_ring",
    "tubal_tensor_train",
    "tubal_tensor_train_cross",
    "unpickle",
    "validate_ttt_rank",
]

_pickles.register_all({name: globals()[name] for name in __all__} | {"io.Dataset": io.Dataset})
_old_pickles.register()
_plugin.register_with_tensorly()
_pytrees.register_with_jax()
