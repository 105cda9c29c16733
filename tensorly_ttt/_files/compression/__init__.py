"""`compress`: from an array as a user has it to its smallest train or file.

================ ===============================================================================
`compress`       the public function, which picks one of the two routes
`inputs`         the user's array, taken apart into values, gaps and metadata
`exact`          the entries that come back exactly, and those that floats cannot hold
`fewest_bytes`   the route to a coded stream, through `codec`
`fewest_numbers` the route to a train of floats, through `_folding`
`compressed`     the result of either, and the way back to the array
================ ===============================================================================
"""
