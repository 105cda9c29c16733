"""Reversible reshaping of a user's array, and the search for the one that suits a train.

================ ===============================================================================
`folding`        `Folding` itself
`layouts`        the family of foldings to choose from
`samples`        small stand-ins for a large array
`estimate`       what TATCU would reach on one folding
`search`         which layouts are tried, and in which order
`whole_axes`     what its result has to beat: the array unfolded, with a whole axis as the tube
`fitting`        the best train among them all, for `compress` and `compare`
================ ===============================================================================

The constants of the search trade size against time. No bound depends on them.
"""

from .folding import AutoFolding, Folding, check_folding, folded_positions

__all__ = ["AutoFolding", "Folding", "check_folding", "folded_positions"]
