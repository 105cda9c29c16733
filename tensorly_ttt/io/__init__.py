"""Files: saved decompositions, and the arrays that users bring."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .._data.dataset import Dataset
from .._files.reading import read, read_array
from .._files.saved import load, save
from .._files.writing import write

# ZarrCodec is public too. It is left out so that ``import *`` works without Zarr.
__all__ = ["Dataset", "load", "read", "read_array", "save", "write"]

if _TYPE_CHECKING:
    from .._files.zarr.codec import ZarrCodec as ZarrCodec
else:

    def __getattr__(name: str) -> type:
        if name != "ZarrCodec":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .._common.checks import import_extra

        import_extra("zarr.abc.codec", "dask")
        from .._files.zarr.codec import ZarrCodec

        return ZarrCodec
