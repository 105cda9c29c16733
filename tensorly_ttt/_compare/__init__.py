"""`compare`: a fair comparison of the tubal formats with TensorLy's.

================ ===============================================================================
`compare`        the public function
`methods`        how each format is run, and the registry `METHODS` of them all
`rank_search`    good ranks for a method that takes only ranks
`proxy`          a cheap copy of a large tensor, for that search
`formats`        what is done alike to our decompositions and to TensorLy's
`measures`       the columns that ``metrics=`` adds
`table`          the result, and its rows
`pictures`       the reconstructions side by side
================ ===============================================================================
"""
