"""The tubal tensor train for TensorLy: a tensor train whose cores are joined by the t-product."""

from ._decomposition import *
from ._formats.pytrees import register_with_jax as _register_with_jax
from ._formats.ranks import validate_ttt_rank
from ._formats.ring import TubalTRTensor
from ._formats.train import TTTensor, inner, random_ttt, ttt_to_tensor
from ._plugin import register_with_tensorly as _register_with_tensorly
from ._tenalg import *

__version__ = "0.1.0"

_register_with_tensorly()
_register_with_jax()
