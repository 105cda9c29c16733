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
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from types import FrameType
from typing import Any

import numpy as np
from zarr.abc.codec import ArrayArrayCodec, Codec
from zarr.codecs import ShardingCodec, TransposeCodec
from zarr.core.metadata import ArrayV3Metadata

from ..._common.errors import AccuracyWarning
from ..._common.targets import ArrayTarget
from ..values.packing import Packing

_CREATES_AN_ARRAY = "init_array"
# With this value of the attribute _Unsigned, xarray reads a kind of integer as the other kind.
_OTHER_SIGN = {"i": "true", "u": "false"}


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
        variables = callers["__init__"].f_locals if "__init__" in callers else {}
        if isinstance(metadata := variables.get("self"), ArrayV3Metadata):
            self._arrays[id(metadata)] = metadata
            if not self._is_from_a_store and target.value > 0:
                _check_filters(variables.get("codecs_parsed_partial", ()), target)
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
        for metadata in self._lossy_arrays(target):
            _check_filters(metadata.codecs, target)
            _check_packing(metadata.attributes, values.dtype, target)
            _check_gaps(metadata, values, nodata)
            _check_shards(metadata.codecs)

    def check_fused_pipeline(self, target: ArrayTarget) -> None:
        """`FusedCodecPipeline` is about to write. It cannot pass us only a part of a shard."""
        for metadata in self._lossy_arrays(target):
            if _has_shards(metadata.codecs):
                warnings.warn(
                    "FusedCodecPipeline codes a whole shard again for each write to it, and the "
                    "errors of ZarrCodec add up. Write whole shards, or use BatchedCodecPipeline.",
                    AccuracyWarning,
                    stacklevel=2,
                )

    def _lossy_arrays(self, target: ArrayTarget) -> list[ArrayV3Metadata]:
        # Other threads may add arrays meanwhile, and `valuerefs` takes a copy in one step.
        arrays = (reference() for reference in self._arrays.valuerefs())
        return [metadata for metadata in arrays if metadata is not None and target.value > 0]


def _value_filters(codecs: Sequence[Codec]) -> Iterator[str]:
    """The names of the filters that do more than move entries."""
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            yield from _value_filters(codec.codecs)
        elif isinstance(codec, ArrayArrayCodec) and not isinstance(codec, TransposeCodec):
            yield type(codec).__name__


def _check_filters(codecs: Sequence[Codec], target: ArrayTarget) -> None:
    if names := " and ".join(_value_filters(codecs)):
        warnings.warn(
            f"ZarrCodec bounds the numbers that come out of the filter {names}, so the array's own "
            f"values can miss {target.name}={target.value:g} many times over, even if the filter "
            "is lossless. Create the array with filters=None.",
            AccuracyWarning,
            stacklevel=2,
        )


def _check_packing(attributes: Mapping[str, Any], dtype: np.dtype, target: ArrayTarget) -> None:
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    if target.name == "rel_error" and isinstance(offset, Real) and offset != 0:
        effect = f"is relative to the values less add_offset={offset}"
    elif target.name != "rel_error" and isinstance(scale, Real) and abs(float(scale)) > 1:
        effect = f"is {target.value * abs(float(scale)):g} after scale_factor={scale}"
    elif str(attributes.get("_Unsigned")).lower() == _OTHER_SIGN.get(dtype.kind):
        effect = "does not hold where _Unsigned wraps them around"
    else:
        return
    warnings.warn(
        f"ZarrCodec bounds the numbers as they are stored, so {target.name}={target.value:g} "
        f"{effect}. Remove scale_factor, add_offset, _Unsigned and dtype from the variable's "
        "encoding, or give the bound for the stored numbers.",
        AccuracyWarning,
        stacklevel=2,
    )


def _declared_gaps(attributes: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """The finite values that xarray reads as NaN, each with the name of its attribute."""
    for name in ("_FillValue", "missing_value"):
        declared = attributes.get(name)
        for gap in declared if isinstance(declared, (list, tuple)) else [declared]:
            if isinstance(gap, str):  # xarray writes a float as its bytes.
                with contextlib.suppress(ValueError, struct.error):
                    (gap,) = struct.unpack("<d", base64.b64decode(gap))
            if isinstance(gap, (int, float)) and math.isfinite(gap):
                yield name, gap


def _check_gaps(metadata: ArrayV3Metadata, values: np.ndarray, nodata: float | None) -> None:
    for name, gap in _declared_gaps(metadata.attributes):
        held, kept = (Packing(values.dtype, value).fill for value in (gap, nodata))
        if held in (None, kept):
            continue
        if held != metadata.fill_value and (values == held).any():
            effect = "these gaps may come back as numbers"
        elif values.dtype.kind in "iu" and values.min() < held < values.max():
            effect = "numbers near it may come back as gaps"
        else:
            continue
        warnings.warn(
            f"ZarrCodec does not know that {name}={gap} marks gaps, so {effect}. Give it "
            f"nodata={gap}.",
            AccuracyWarning,
            stacklevel=2,
        )


def _has_shards(codecs: Sequence[Codec]) -> bool:
    return any(isinstance(codec, ShardingCodec) for codec in codecs)


def _check_shards(codecs: Sequence[Codec]) -> None:
    if len(codecs) > 1 and _has_shards(codecs):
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
