"""Estimates of missing entries.

``gaps`` sorts the gaps into kinds, and holds back observed entries in the pattern of each.
For each kind in turn, ``rounds`` lets a ``contest`` of models run without those entries, and fits
the winner again with them. The models are ``trains`` (least squares at a common rank), ``tubes``
(a learned basis), ``surroundings`` (a regression around each hole), ``smoothing``, and
``projection`` (the paper's iteration). Each turns a `Problem` into a `Fit`.
"""
