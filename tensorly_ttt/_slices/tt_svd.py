"""TT-SVD (Oseledets, 2011), for all the slices of a tubal tensor at once.

The data comes as a `Source`, and a `Truncation` decides how much of it each bond keeps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._numerics.threads import own_threads
from .sources import Source
from .trains import Cores, as_core
from .truncation import Truncation


def tt_svd(
    source: Source, modes: Sequence[int], truncation: Truncation, first_bond: int = 0
) -> list[Cores]:
    """The train of each block, left-orthonormal up to its last core."""
    cores, remainder = peel(source, modes[:-1], truncation, first_bond)
    # What remains after the last bond is the last core.
    last = remainder.in_memory().unfold(modes[-1]).stacks
    return [[*train, as_core(stack, modes[-1])] for train, stack in zip(cores, last, strict=True)]


def peel(
    source: Source, modes: Sequence[int], truncation: Truncation, first_bond: int = 0
) -> tuple[list[Cores], Source]:
    """Take one left-orthonormal core per mode from each block, and return what remains."""
    cores: list[Cores] = [[] for _ in source.shapes]
    entries = sum(map(math.prod, source.shapes))
    for bond, size in enumerate(modes, first_bond):
        # Move the next mode from the columns to the rows: (r, I * rest) becomes (r * I, rest).
        source = source.unfold(size)
        # Factor each matrix by a truncated SVD, into U (r * I, r') and a remainder (r', rest).
        with own_threads(entries, max(min(shape[1:]) for shape in source.shapes)):
            bases, source = truncation.split(source, bond)
        # U is the core of this mode, and the next step goes on with the remainder.
        for train, basis in zip(cores, bases, strict=True):
            train.append(as_core(basis, size))
    return cores, source
