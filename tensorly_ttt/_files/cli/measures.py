"""The command `metrics`: how far one file is from another."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from ... import _backend
from ..._common.checks import warn
from ..._data.dataset import Dataset
from ...metrics import hsi_report, rmse
from ..reading import read
from ..saved import is_saved, load_array
from . import files
from .reports import print_json

_UIQI_WINDOW = 8  # as in `hsi_report`; a smaller image gets the largest window that fits
_UNITS = {"psnr": " dB", "sam": " degrees"}


def _estimate(
    path: Path, options: Namespace, shape: tuple[int, ...], palette: files.Palette
) -> Dataset:
    """The options describe the reference, and the estimate only where it needs them."""
    if is_saved(path):
        stored = load_array(path)
        values, mask = _backend.to_host(stored.to_tensor()), getattr(stored, "mask", None)
        return Dataset(values if mask is None else np.ma.MaskedArray(values, ~mask))
    try:
        data = read(path, palette=palette)
    except ValueError:
        data = None
    if data is None or (data.array.shape != shape and (options.image_size or options.gray)):
        return files.dataset(path, options, palette)
    return files.with_nodata(data, None)


def _compared(options: Namespace, palette: files.Palette) -> tuple[np.ndarray, np.ndarray]:
    """The reference and the estimate. Indices compare only with indices of the same palette."""
    x = files.dataset(options.reference, options, palette)
    y = _estimate(options.estimate, options, x.array.shape, palette)
    palettes = {str(each.metadata["palette"]) for each in (x, y) if "palette" in each.metadata}
    is_unlike = len(palettes) > 1 or x.array.shape != y.array.shape
    if palette == "indices" and palettes and is_unlike:
        return _compared(options, "colours")
    return x.array, y.array


def metrics(options: Namespace) -> None:
    """Print PSNR, RMSE, ERGAS, SAM, UIQI, the largest error and the bias, where there is data."""
    reference, estimate = _compared(options, "indices")
    if estimate.shape != reference.shape:
        raise ValueError(
            f"{options.reference} has shape {reference.shape}, and {options.estimate} "
            f"{estimate.shape}. Give files of one shape."
        )
    valid, lost = ~np.ma.getmaskarray(reference), np.ma.getmaskarray(estimate)
    if count := np.count_nonzero(valid & lost):
        warn(f"{options.estimate} has no data in {count:,} valid entries. They are left out.")
    x, y, mask = (np.atleast_3d(np.ma.getdata(a)) for a in (reference, estimate, valid & ~lost))
    mask = mask & ~(np.isinf(x) & (x == y))  # An infinity that came back has no error to measure.
    if not mask.any():
        raise ValueError(f"No entry holds data in both {options.reference} and {options.estimate}.")
    try:
        report = hsi_report(x, y, mask=mask, window=max(min(_UIQI_WINDOW, *x.shape[:2]), 2))
    except ValueError as error:  # Complex data, for one, has no PSNR, but it has a bound to check.
        report = {"rmse": float(rmse(x[mask], y[mask]))}
        warn(f"PSNR, ERGAS, SAM and UIQI are left out: {error}")
    errors = _errors(x[mask], y[mask])
    bias = errors.mean()
    report["max_error"] = float(np.abs(errors).max())
    report["bias"] = float(abs(bias) if np.iscomplexobj(bias) else bias)
    if options.json:
        print_json(report)
    else:
        print("\n".join(f"{k.upper():5} {v:.6g}{_UNITS.get(k, '')}" for k, v in report.items()))


def _errors(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """``y - x`` in floats. Integers are subtracted first, since floats would round large ones."""
    if x.dtype.kind in "iu" and y.dtype.kind in "iu" and np.result_type(x, y).kind in "iu":
        distances = np.maximum(x, y).astype(np.uint64) - np.minimum(x, y).astype(np.uint64)
        return np.where(y < x, -1.0, 1.0) * distances
    return np.subtract(y, x, dtype=np.result_type(x, y, float))
