"""A lossless result whose fills stay among its entries.

Where gaps are scattered, a mask and a stand-in for each gap take more than the gaps' own values do.
"""

from __future__ import annotations

import numpy as np

from ..._data.fills import Fill, holding, with_fills
from .payload import MOST_MARKS, Decoded, read_payload, write_verbatim
from .planning import folding_of
from .stream import Contents, write_stream
from .verbatim import LOSSLESS_SAMPLE, may_take_less


def without_masks(array: np.ndarray, lossless: Contents) -> tuple[Contents, Decoded] | None:
    """The same array and gaps in fewer bytes than `lossless` takes, if this way gives that."""
    fills = lossless.fills
    if not 0 < len(fills) <= MOST_MARKS:
        return None
    whole = with_fills(array, fills)
    # Entries that were kept as data need no fill once all are kept, unless they are not finite.
    marked = [fill for fill in fills if not (fill.is_data and np.isfinite(fill.value).all())]
    if not all(_is_told_by_value(fill, whole) for fill in marked):
        return None
    size = len(write_stream(lossless))
    if not may_take_less(whole, size, LOSSLESS_SAMPLE):
        return None
    folding, payload = folding_of(array.shape, [range(array.ndim)]), write_verbatim(whole, marked)
    found = lossless._replace(
        folding=folding, fills=(), payload=payload, extremes=None, marked=marked
    )
    if len(write_stream(found)) >= size:
        return None
    return found, read_payload(payload, folding, array.dtype)


def _is_told_by_value(fill: Fill, whole: np.ndarray) -> bool:
    """Whether its entries, and no others, hold its value."""
    if isinstance(fill.value, np.ndarray):
        return False
    return bool((holding(whole, fill.value) == fill.where).all())
