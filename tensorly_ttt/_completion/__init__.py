"""Estimates of missing entries, by a contest of models on entries that are held back.

complete
    The public function. It checks the arguments and lists the low-rank models that they allow.
rounds
    For each kind of gap in turn: hold entries back, run a contest, and fit the winner again
    with those entries.
gaps
    Sorts the gaps into kinds.
validation
    Picks entries to hold back in the pattern of each kind, and judges an estimate on them.
bounds
    Values that the data does not cross, and so neither do the estimates.
diagnostics
    The warnings that follow from the errors on the held-back entries.
contest
    Which models are tried, and in what order.
problem
    What a model is given (`Problem`) and what it returns (`Fit`).
curvature
    The penalty on bending, which ``smoothing`` and ``projection`` share.
models/projection
    The paper's iteration: project to low rank, and restore the known entries.
models/common_rank
    A train with one rank for all slices, by least squares.
models/tubes
    A learned basis for the tubes.
models/traces
    Shrunken trains of the Fourier slices, for whole tubes of delayed signals.
models/wavenumbers, models/slopes
    For traces too: few wavenumbers; and, for lines and regular gaps, few slopes.
models/spectra
    The Fourier slices in windows of time, which the three models of traces share.
models/interpolation
    Straight lines across the gaps, as a baseline.
models/surroundings
    A regression on the tubes around each wide hole.
models/smoothing
    The least curvature, alone or after another model.
"""
