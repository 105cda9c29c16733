"""Decompositions into a tubal train or ring."""

from .estimators import TATCU, TubalTensorRing, TubalTensorTrain
from .ring import tubal_tensor_ring
from .tatcu.tatcu import tatcu
from .ttt_svd import tubal_tensor_train

__all__ = [
    "TATCU",
    "TubalTensorRing",
    "TubalTensorTrain",
    "tatcu",
    "tubal_tensor_ring",
    "tubal_tensor_train",
]
