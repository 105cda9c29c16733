"""The array calls that TensorLy's backend API lacks.

Rules for this package:

- It is the only one that asks which backend is active or imports an array library's own calls.
- PyTorch, JAX and CuPy are imported by TensorLy when chosen, never by us.
- Results keep the precision and the device of the tensor they are made ``like``.
- Data on a device stays there. ``to_host`` is for spectra, masks, indices and files.
- Each public function or method that computes is `guarded` or `lending`; see ``calls``.
"""

from .active import Tensor, using
from .arrays import add_at, contiguous, empty, floor, identity, roll, transposed, zeros
from .calls import guarded, lending, mapped
from .convert import (
    as_tensor,
    constant,
    for_planning,
    from_host,
    host_mask,
    indices,
    moved_to,
    to_host,
)
from .devices import unsharded
from .dtypes import (
    as_complex,
    as_single,
    astype,
    dtype_name,
    eps,
    finfo,
    in_precision_of,
    is_complex,
    is_double,
    make_complex,
    promote,
)
from .kernels import (
    cache_entries,
    fourier,
    inverse,
    leading_eigenpairs,
    matmul_into,
    real_dot,
    singular_values,
    squared_norms,
    sum_of_squares,
    times_adjoint,
    triangular_factor,
    wants_threads,
)
from .scheduling import compute
from .tracing import branch, compiled, detach, has_changed, is_abstract, is_traced, snapshot
from .wrappers import in_memory, is_chunked, unwrapped, without_mask

__all__ = [
    "Tensor",
    "add_at",
    "as_complex",
    "as_single",
    "as_tensor",
    "astype",
    "branch",
    "cache_entries",
    "compiled",
    "compute",
    "constant",
    "contiguous",
    "detach",
    "dtype_name",
    "empty",
    "eps",
    "finfo",
    "floor",
    "for_planning",
    "fourier",
    "from_host",
    "guarded",
    "has_changed",
    "host_mask",
    "identity",
    "in_memory",
    "in_precision_of",
    "indices",
    "inverse",
    "is_abstract",
    "is_chunked",
    "is_complex",
    "is_double",
    "is_traced",
    "leading_eigenpairs",
    "lending",
    "make_complex",
    "mapped",
    "matmul_into",
    "moved_to",
    "promote",
    "real_dot",
    "roll",
    "singular_values",
    "snapshot",
    "squared_norms",
    "sum_of_squares",
    "times_adjoint",
    "to_host",
    "transposed",
    "triangular_factor",
    "unsharded",
    "unwrapped",
    "using",
    "wants_threads",
    "without_mask",
    "zeros",
]
