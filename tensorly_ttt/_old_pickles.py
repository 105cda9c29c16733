"""Pickles of earlier releases name private modules that have moved since."""

import importlib
import sys

_MOVED = {
    "_coding": "_codec",
    "_coding.corrections": "_codec.corrections",
    "_coding.payload": "_codec.payload",
    "_compression.compare": "_compare.compare",
    "_dataset": "_data.dataset",
    "_fills": "_data.fills",
    "_formats": "_tensors",
    "_formats.base": "_tensors.base",
    "_formats.factors": "_tensors.factors",
    "_formats.ring": "_tensors.ring",
    "_formats.train": "_tensors.train",
}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
