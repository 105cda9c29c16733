"""Files: saved decompositions, and the arrays that users bring."""

from ._archive import load, save
from ._readers import read_array

__all__ = ["load", "read_array", "save"]
