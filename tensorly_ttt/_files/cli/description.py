"""The command `info`, which is as quick for a large file as for a small one."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

import numpy as np

from ..._data.dataset import plain
from ..._data.fills import Tally
from ..codec.archive import TrainOutline
from ..codec.outline import Outline, read_outline
from ..compression.compressed import entry_bytes
from ..saved import naming_damage
from .reports import print_json

_MOST_BOUNDS = 16  # More than fit on a line are shown by their range.


def info(options: Namespace) -> None:
    """Describe a compressed file, without decoding it."""
    nbytes = options.input.stat().st_size
    with open(options.input, "rb") as file, naming_damage(str(options.input)):
        found = (_report if options.json else _text)(read_outline(file), nbytes)
    (print_json if options.json else print)(found)  # type: ignore[arg-type]


def _ratio(outline: Outline, tally: Tally | None, nbytes: int) -> float:
    """As `CompressedArray.compression_ratio`."""
    assert outline.details is not None
    entries, dtype = math.prod(outline.details.folding.shape), outline.details.source_dtype
    if outline.archived is None:
        return entries * entry_bytes(dtype) / nbytes
    return entries * (2 if "complex" in dtype else 1) / _n_params(outline.archived, tally)


def _n_params(train: TrainOutline, tally: Tally | None) -> int:
    return train.n_params + (tally.n_params if tally else 0)


def _report(outline: Outline, nbytes: int) -> dict[str, Any]:
    train, details, tally = outline.train(), outline.details, outline.tally()
    report = {"shape": train.shape, "nbytes": nbytes}
    if details is not None:
        report |= {
            "shape": details.folding.shape,
            "dtype": details.source_dtype,
            "target": details.target,
            "rel_error": details.rel_error,
            "compression_ratio": _ratio(outline, tally, nbytes),
            "entries_without_data": tally.n_gaps if tally else None,
            "folded_shape": train.shape,
            "metadata": outline.metadata(),
        }
    return report | {"n_params": _n_params(train, tally), "rank": train.rank}


def _text(outline: Outline, nbytes: int) -> str:
    details, train = outline.details, outline.archived
    if details is None:
        assert train is not None
        return (
            f"{'TubalTRTensor' if train.is_ring else 'TTTensor'}(shape={train.shape}, "
            f"rank={train.rank}, transform={train.transform!r}, n_params={train.n_params})"
        )
    shape, tally = details.folding.shape, outline.tally()
    size = f"{nbytes:,} bytes" if train is None else f"{_n_params(train, tally):,} numbers"
    *modes, tube = details.folding.folded_shape
    transform = outline.transform()
    kind = "a plain TT" if tube == 1 else f"a TTT with {transform} tubes of length {tube}"
    lines = [
        f"{' x '.join(map(str, shape))} {details.source_dtype} in {size} "
        f"({_ratio(outline, tally, nbytes):.1f}x), relative error {details.rel_error:.4g}"
        + (tally.shares(shape) if tally else ", with a mask"),
        f"target: {_target_text(details.target)}",
        f"{kind}, modes {tuple(modes)}" + (f", ranks up to {train.rank}" if train else ""),
    ]
    if (names := outline.metadata_names()) != []:
        lines.append(f"metadata: {', '.join(names or ['see --json'])}")
    if names and "lossy" in names:
        lines.append("its source had been compressed with loss already; see --json")
    return "\n  ".join(lines)


def _target_text(target: dict[str, Any] | None) -> str:
    if target is None:
        return "not recorded"
    ((name, value),) = target.items()
    if np.size(value) > _MOST_BOUNDS:
        return f"{name} from {value.min()} to {value.max()}, in an array of shape {value.shape}"
    return f"{name}={plain(value)}"
