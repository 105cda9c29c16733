"""The tubal tensor train for TensorLy: a tensor train whose cores are joined by the t-product."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import metrics
from ._common.errors import AccuracyWarning, ConvergenceWarning
from ._compare.compare import compare
from ._compare.table import Comparison, ComparisonRow
from ._completion.complete import Completion, complete
from ._data.dataset import Dataset as _Dataset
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
from ._folding import Folding
from ._hooks import old_modules as _old_modules
from ._hooks import pickles as _pickles
from ._hooks import plugin as _plugin
from ._hooks.pickles import unpickle
from ._surrogates.calibration import Calibration
from ._surrogates.estimator import SobolIndices, TubalSurrogate
from ._surrogates.runs import tubal_surrogate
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
from ._tensors.functions import convolve, inner, ttt_to_tensor
from ._tensors.random import random_ttt
from ._tensors.ranks import validate_ttt_rank
from ._tensors.ring import TubalTRTensor
from ._tensors.train import TTTensor

__version__ = "0.2.0"

__all__ = [
    "TATCU",
    "AccuracyWarning",
    "Calibration",
    "Comparison",
    "ComparisonRow",
    "Completion",
    "CompressedArray",
    "ConvergenceWarning",
    "Folding",
    "SobolIndices",
    "TTTensor",
    "TubalPCA",
    "TubalSurrogate",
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
    "tubal_surrogate",
    "tubal_tensor_ring",
    "tubal_tensor_train",
    "tubal_tensor_train_cross",
    "unpickle",
    "validate_ttt_rank",
]

# The file tools are half of the code, so each name of theirs loads its module on first use.
_FILE_TOOLS = {
    "CompressedArray": "._files.compression.compressed",
    "compress": "._files.compression.compress",
    "io": ".io",
    "load": "._files.saved",
    "save": "._files.saved",
}

if _TYPE_CHECKING:
    from . import io
    from ._files.compression.compress import compress
    from ._files.compression.compressed import CompressedArray
    from ._files.saved import load, save
else:

    def __getattr__(name: str) -> object:
        if name not in _FILE_TOOLS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _import_module(_FILE_TOOLS[name], __name__)
        return globals().setdefault(name, module if name == "io" else getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *_FILE_TOOLS})


_pickles.register_all({name: globals().get(name) for name in __all__} | {"io.Dataset": _Dataset})
_old_modules.register()
_plugin.register_with_tensorly()
_pytrees.register_with_jax()
