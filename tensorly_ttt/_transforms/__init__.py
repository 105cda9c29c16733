"""Transforms of the tube, which turn a t-product into one matrix product per slice.

Slices travel as stacks with the slice axis first. A transform sorts its slices into `groups`
that share a dtype and a weight, and it alone knows how much each slice counts.

`base` has what all transforms share, `waves` has "fft" and "dct", `matrices` has the given and the
learned ones, and `arguments` turns ``transform=`` into one of them.
"""

from .arguments import algebra_transform, fit_transform, named_if_fourier, resolve_transform
from .base import Ids, Transform
from .matrices import Invertible, Learned, Scaled, Unitary, tube_gram
from .waves import LONG_TUBE, SHORT_TUBE, Cosine, Fourier

__all__ = [
    "LONG_TUBE",
    "SHORT_TUBE",
    "Cosine",
    "Fourier",
    "Ids",
    "Invertible",
    "Learned",
    "Scaled",
    "Transform",
    "Unitary",
    "algebra_transform",
    "fit_transform",
    "named_if_fourier",
    "resolve_transform",
    "tube_gram",
]
