"""Answers for the private modules of earlier releases, which their pickles name.

A module that is still there stays as it is. If one of its classes gets other fields, rename the
class. ``tests/data/pickles`` guards that.
"""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._common.errors import PACKAGE

# From an old name to today's. Submodules follow their package, unless they are listed.
_MOVED = {
    "_cli": "_files.cli",
    "_codec": "_files.codec",
    "_completion.stages": "_completion.complete",
    "_compression": "_files.compression",
    "_compression.compare": "_compare.compare",
    "_data.extremes": "_files.values.extremes",
    "_dataset": "_data.dataset",
    "io._reading": "_files.reading",
    "io._saved": "_files.saved",
    "io._writing": "_files.writing",
    "io._zarr": "_files.zarr.codec",
}
_GONE = ("_coding", "_fills", "_formats")  # `_files.old_pickles` has stand-ins for their classes


def _moved_to(old: str) -> str | None:
    package, dot, module = old.partition(".")
    return _MOVED.get(old) or (package in _MOVED and _MOVED[package] + dot + module) or None


class _OldModules(MetaPathFinder, Loader):
    """Python asks it last, so only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        is_ours = package == PACKAGE and (_moved_to(old) or old.partition(".")[0] in _GONE)
        return ModuleSpec(name, self, is_package=True) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        if new := _moved_to(old):
            names = vars(importlib.import_module(f"{PACKAGE}.{new}"))
            vars(module).update({key: each for key, each in names.items() if key[:2] != "__"})
        stand_ins = importlib.import_module(f"{PACKAGE}._files.old_pickles")
        vars(module).update(stand_ins.classes_of(old))


def register() -> None:
    sys.meta_path.append(_OldModules())
