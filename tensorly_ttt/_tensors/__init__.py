"""Trains and rings.

The rest of the package sees inside them through these functions alone:

=============== ================================================================================
`transform_of`  the `Transform` behind the public ``transform``
`sliced_of`     the ordinary trains of the slices, as `Sliced`: the form that algorithms work on
`train_of`      the train for a `Sliced`; `ring_of` is the same for a ring
`stored_of`     exactly the tensors that are held, as `Stored`: the form for files and pickles
`chain_of`      the train or ring for a `Stored`, without any check
=============== ================================================================================
"""

from .base import Stored, TubalCores, chain_of, sliced_of, stored_of, transform_of
from .ring import TubalTRTensor, ring_of
from .sliced import Sliced
from .train import TTTensor, train_of

__all__ = [
    "Sliced",
    "Stored",
    "TTTensor",
    "TubalCores",
    "TubalTRTensor",
    "chain_of",
    "ring_of",
    "sliced_of",
    "stored_of",
    "train_of",
    "transform_of",
]
