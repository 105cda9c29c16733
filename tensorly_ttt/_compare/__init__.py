"""`compare`: a fair comparison of the tubal formats with TensorLy's.

================ ===============================================================================
`compare`        the public function, and its table
`methods`        how each format is run, and the registry `METHODS` of them all
`rank_search`    good ranks for a method that takes only ranks
`proxy`          a cheap copy of a large tensor, for that search
================ ===============================================================================
"""
