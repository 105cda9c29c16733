"""Decompositions into a tubal train or ring."""

from .cross.cross import tubal_tensor_train_cross
from .estimators import TATCU, TubalTensorRing, TubalTensorTrain, TubalTensorTrainCross
from .pca import TubalPCA
from .ring import tubal_tensor_ring
from .robust import tubal_robust_pca
from .tatcu.tatcu import tatcu
from .ttt_svd import tubal_tensor_train

__all__ = [
    "TATCU",
    "TubalPCA",
    "TubalTensorRing",
    "TubalTensorTrain",
    "TubalTensorTrainCross",
    "tatcu",
    "tubal_robust_pca",
    "tubal_tensor_ring",
    "tubal_tensor_train",
    "tubal_tensor_train_cross",
]
