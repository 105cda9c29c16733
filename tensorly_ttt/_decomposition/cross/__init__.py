"""Cross approximation. Each file builds on those below it.

cross
    The public function and its warnings. Start reading here.
sweeps
    The search, and when it ends.
pivots
    The choice of one set of rows for all slices.
validation
    The error, estimated on random tubes and checked against all others.
runs
    The source's tubes: each is asked for once, checked, counted and kept.
"""
