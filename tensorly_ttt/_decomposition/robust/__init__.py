"""Robust PCA: a tensor as a train plus sparse outliers.

`split` is the place to start. It sets `stripes` aside, lets `selection` choose between the two
methods, `clipping` and `peeling`, and holds the result against a `plain` train.
"""

from .split import tubal_robust_pca

__all__ = ["tubal_robust_pca"]
