"""Cross approximation. Each file builds on those below it.

cross
    The public function and the sweeps. Start reading here.
pivots
    The choice of one set of rows for all slices.
validation
    The error, estimated on random tubes.
runs
    The source's tubes: each is asked for once, checked, counted and kept.
"""
