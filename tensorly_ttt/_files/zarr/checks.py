"""Warnings of what loosens a codec's bound from outside the codec.

Zarr tells a codec neither an array's attributes, nor its other codecs, nor whether it is new. All
that shows in the calls that lead to the codec. Nothing but these warnings depends on it: should
Zarr rename its functions, they fall silent.
"""

from __future__ import annotations

import base64
import contextlib
import inspect
import math
import struct
import warnings
import weakref
from collections.abc import Mapping, Sequence
from numbers import Real
from types import FrameType
from typing import Any

import numpy as np
from zarr.abc.codec import Codec
from zarr.codecs import ShardingCodec
from zarr.core.metadata import ArrayV3Metadata

from ..._common.errors import AccuracyWarning
from ..._common.targets import ArrayTarget
from ..values.packing import Packing

_CREATES_AN_ARRAY = "init_array"


class Lookout:
    """Follows one codec through the arrays that it serves."""

    def __init__(self) -> None:
        callers = _callers_in_zarr()
        self._is_from_a_store = bool(callers) and _CREATES_AN_ARRAY not in callers
        self._arrays = weakref.WeakValueDictionary[int, ArrayV3Metadata]()

    def meet_array(self, target: ArrayTarget) -> None:
        """Zarr is building the metadata of an array, to create, open or resize it."""
        callers = _callers_in_zarr()
        # xarray sets the attributes only after this, so they are looked at when a chunk is written.
        metadata = callers["__init__"].f_locals.get("self") if "__init__" in callers else None
        if isinstance(metadata, ArrayV3Metadata):
            self._arrays[id(metadata)] = metadata
        if self._is_from_a_store and _CREATES_AN_ARRAY in callers and target.value > 0:
            warnings.warn(
                f"A new array takes its ZarrCodec({target.name}={target.value:g}) from an opened "
                "store. Values read from that store are compressed a second time, and the two "
                "errors add up. Copy the store's files instead, or call drop_encoding() in xarray, "
                "or pass a new ZarrCodec to accept the added error.",
                AccuracyWarning,
                stacklevel=2,
            )

    def check_chunk(self, values: np.ndarray, target: ArrayTarget, nodata: float | None) -> None:
        """These values are about to be written."""
        for reference in self._arrays.valuerefs() if target.value > 0 else ():
            if (metadata := reference()) is not None:
                _check_packing(metadata.attributes, target)
                _check_gaps(metadata, values, nodata)
                _check_shards(metadata.codecs)


def _check_packing(attributes: Mapping[str, Any], target: ArrayTarget) -> None:
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    if target.name == "rel_error" and isinstance(offset, Real) and offset != 0:
        effect = f"is relative to the values less add_offset={offset}"
    elif target.name != "rel_error" and isinstance(scale, Real) and abs(float(scale)) > 1:
        effect = f"is {target.value * abs(float(scale)):g} after scale_factor={scale}"
    else:
        return
    warnings.warn(
        f"ZarrCodec bounds the numbers as they are stored, so {target.name}={target.value:g} "
        f"{effect}. Remove scale_factor, add_offset and dtype from the variable's encoding, or "
        "give the bound for the stored numbers.",
        AccuracyWarning,
        stacklevel=2,
    )


def _check_gaps(metadata: ArrayV3Metadata, values: np.ndarray, nodata: float | None) -> None:
    gap: Any = metadata.attributes.get("_FillValue")
    if isinstance(gap, str):  # xarray writes a float as its bytes.
        with contextlib.suppress(ValueError, struct.error):
            (gap,) = struct.unpack("<d", base64.b64decode(gap))
    if not isinstance(gap, (int, float)) or not math.isfinite(gap):
        return
    held, kept = (Packing(values.dtype, value).fill for value in (gap, nodata))
    if held not in (None, kept, metadata.fill_value) and (values == held).any():
        warnings.warn(
            f"ZarrCodec takes entries of _FillValue={gap} for data, so these gaps may come back "
            f"as numbers. Give it nodata={gap}.",
            AccuracyWarning,
            stacklevel=2,
        )


def _check_shards(codecs: Sequence[Codec]) -> None:
    if len(codecs) > 1 and any(isinstance(codec, ShardingCodec) for codec in codecs):
        warnings.warn(
            "With a filter or a compressor around a ShardingCodec, Zarr codes a whole shard again "
            "for each write to it, and the errors of ZarrCodec add up. Write whole shards, or "
            "create the array with shards= and serializer=ZarrCodec(...).",
            AccuracyWarning,
            stacklevel=2,
        )


def _callers_in_zarr() -> dict[str, FrameType]:
    """Zarr's functions that are running, by name; of several with one name, the innermost."""
    callers, frame = dict[str, FrameType](), inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("zarr."):
            callers.setdefault(frame.f_code.co_name, frame)
        frame = frame.f_back
    return callers
