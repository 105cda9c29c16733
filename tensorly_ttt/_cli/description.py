"""The command `info`, which is as quick for a large file as for a small one."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

import numpy as np

from .._codec.outline import Outline, read_outline
from .._compression.compressed import entry_bytes
from .._data.dataset import plain
from ..io._saved import naming_damage
from .reports import print_json

# Gaps are counted in masks of up to this many flags. A person waits an instant, and a program,
# which may rely on the count, a few seconds.
_MOST_FLAGS_FOR_TEXT, _MOST_FLAGS_FOR_JSON = 2**24, 2**30
_MOST_BOUNDS = 16  # More than fit on a line are shown by their range.


def info(options: Namespace) -> None:
    """Describe a compressed file, without decoding it."""
    nbytes = options.input.stat().st_size
    with open(options.input, "rb") as file, naming_damage(str(options.input)):
        found = (_report if options.json else _text)(read_outline(file), nbytes)
    (print_json if options.json else print)(found)  # type: ignore[arg-type]


def _ratio(outline: Outline, nbytes: int) -> float:
    """As `CompressedArray.compression_ratio`."""
    assert outline.details is not None
    entries, dtype = math.prod(outline.details.folding.shape), outline.details.source_dtype
    if outline.archived is None:
        return entries * entry_bytes(dtype) / nbytes
    return entries * (2 if "complex" in dtype else 1) / outline.archived.n_params


def _report(outline: Outline, nbytes: int) -> dict[str, Any]:
    train, details = outline.train(), outline.details
    report = {"shape": train.shape, "nbytes": nbytes}
    if details is not None:
        report |= {
            "shape": details.folding.shape,
            "dtype": details.source_dtype,
            "target": details.target,
            "rel_error": details.rel_error,
            "compression_ratio": _ratio(outline, nbytes),
            "entries_without_data": outline.n_gaps(_MOST_FLAGS_FOR_JSON),
            "folded_shape": train.shape,
            "metadata": outline.metadata(with_arrays=True),
        }
    return report | {"n_params": train.n_params, "rank": train.rank}


def _text(outline: Outline, nbytes: int) -> str:
    details, train = outline.details, outline.archived
    if details is None:
        assert train is not None
        return (
            f"{'TubalTRTensor' if train.is_ring else 'TTTensor'}(shape={train.shape}, "
            f"rank={train.rank}, transform={train.transform!r}, n_params={train.n_params})"
        )
    shape, n_gaps = details.folding.shape, outline.n_gaps(_MOST_FLAGS_FOR_TEXT)
    size = f"{nbytes:,} bytes" if train is None else f"{train.n_params:,} numbers"
    gaps = f", {n_gaps / math.prod(shape):.1%} without data" if n_gaps else ""
    *modes, tube = details.folding.folded_shape
    transform = outline.transform()
    kind = "a plain TT" if tube == 1 else f"a TTT with {transform} tubes of length {tube}"
    lines = [
        f"{' x '.join(map(str, shape))} {details.source_dtype} in {size} "
        f"({_ratio(outline, nbytes):.1f}x), relative error {details.rel_error:.4g}"
        + (", with a mask" if n_gaps is None else gaps),
        f"target: {_target_text(details.target)}",
        f"{kind}, modes {tuple(modes)}" + (f", ranks up to {train.rank}" if train else ""),
        f"folding={details.folding!r}, transform={transform!r}",
    ]
    if metadata := outline.metadata(with_arrays=False):
        lines.append(f"metadata: {', '.join(metadata)}")
    if "lossy" in metadata:
        lines.append("its source had been compressed with loss already; see --json")
    return "\n  ".join(lines)


def _target_text(target: dict[str, Any] | None) -> str:
    if target is None:
        return "not recorded"
    ((name, value),) = target.items()
    if np.size(value) > _MOST_BOUNDS:
        return f"{name} from {value.min()} to {value.max()}, in an array of shape {value.shape}"
    return f"{name}={plain(value)}"
