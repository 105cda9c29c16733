"""The t-product algebra: matrices whose entries are tubes."""

from .factorizations import t_nuclear_norm, t_qr, t_svd, tubal_rank
from .products import t_identity, t_outer, t_product, t_trace, t_transpose
from .solve import t_inverse, t_solve
from .thresholding import t_svt

__all__ = [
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
    "tubal_rank",
]
