"""Error measures for images, video and hyperspectral cubes, on every backend.

Each takes ``(reference, estimate)`` of one shape, with bands or frames last by default, and
returns a tensor of the active backend. Integers are converted before any arithmetic. A 2-D
input is an image of one band.
"""

from ._pointwise import ergas, mpsnr, mse, psnr, relative_error, rmse, sam, sam_map
from ._report import hsi_report
from ._windowed import ssim, uiqi

__all__ = [
    "ergas",
    "hsi_report",
    "mpsnr",
    "mse",
    "psnr",
    "relative_error",
    "rmse",
    "sam",
    "sam_map",
    "ssim",
    "uiqi",
]
