"""`compress`: from an array as a user has it to its smallest train or file.

================ ===============================================================================
`compress`       the public function, which picks one of the two routes
`limits`         the one target that the user gave
`inputs`         the user's array, taken apart into values, gaps and metadata
`exact`          the entries that come back exactly, and those that floats cannot hold
`fewest_bytes`   the route to a coded stream, through `_codec`
`fewest_numbers` the route to a train of floats, through TATCU
`compressed`     the result of either, and the way back to the array
================ ===============================================================================

The route to floats first needs a folding and a transform:

================ ===============================================================================
`layouts`        the family of foldings to choose from
`samples`        small stand-ins for a large array
`estimate`       what TATCU would reach on one folding
`search`         which layouts are tried, and in which order
`whole_axes`     the rivals of its result: the array unfolded, with a whole axis as the tube
`lower_bound`    a quick proof that such a rival cannot win
================ ===============================================================================

Constants that no reasoning fixes are empirical. They trade size against time, and no bound
depends on them.
"""
