"""The array calls that TensorLy's backend API lacks.

Rules for this package:

- All that differs between the backends is in ``table``, by overriding ``interface``. Nothing else
  tests a backend's name.
- PyTorch, JAX and CuPy are imported by TensorLy when chosen, never by us.
- Results keep the precision and the device of the tensor they are made ``like``.
- Data on a device stays there. ``to_host`` is for spectra, masks, indices and files.
- Each public function or method that computes is `guarded` or `lending`; see ``calls``.
"""

# ruff: noqa: F401

from .arrays import add_at, assembled, roll, subtract_at, transposed
from .calls import guarded, lending, mapped
from .convert import (
    as_tensor,
    as_tensors,
    as_widest,
    beside,
    constant,
    for_planning,
    from_host,
    host_mask,
    indices,
    moved_to,
    to_host,
)
from .devices import at, using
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
    promote,
)
from .interface import Backend, Tensor, is_native
from .kernels import leading_eigenpairs, real_dot, rough_energies, sum_of_squares, wants_threads
from .lapack import eigenpairs_above, inverse_cholesky
from .scheduling import compute
from .table import BACKENDS, dispatched
from .tracing import compiled, has_changed, snapshot
from .wrappers import check_dense, in_memory, is_chunked, unwrapped, without_mask

branch = dispatched(Backend.branch)
cache_entries = dispatched(Backend.cache_entries)
cholesky = dispatched(Backend.cholesky)
contiguous = dispatched(Backend.contiguous)
detach = dispatched(Backend.detach)
device_named = dispatched(Backend.device_named)
empty = dispatched(Backend.empty)
fourier = dispatched(Backend.fourier)
from_spectrum = dispatched(Backend.from_spectrum)
identity = dispatched(Backend.identity)
imag = dispatched(Backend.imag)
inverse = dispatched(Backend.inverse)
is_abstract = dispatched(Backend.is_abstract)
is_recorded = dispatched(Backend.is_recorded)
is_traced = dispatched(Backend.is_traced)
longest_planar_tube = dispatched(Backend.longest_planar_tube)
make_complex = dispatched(Backend.make_complex)
moveaxis = dispatched(Backend.moveaxis)
orthonormal_factor = dispatched(Backend.orthonormal_factor)
repeat = dispatched(Backend.repeat)
singular_values = dispatched(Backend.singular_values)
squared_norms = dispatched(Backend.squared_norms)
stack_product = dispatched(Backend.stack_product)
take = dispatched(Backend.take)
times_adjoint = dispatched(Backend.times_adjoint)
to_device = dispatched(Backend.to_device)
to_spectrum = dispatched(Backend.to_spectrum)
triangular_factor = dispatched(Backend.triangular_factor)
unsharded = dispatched(Backend.unsharded)
zeros = dispatched(Backend.zeros)
