"""TATCU, the alternating two-core updates. Each file builds on those below it.

tatcu
    The public function, which checks the arguments.
masked
    With a mask: runs on a filled tensor choose the ranks, and ``gauss_newton`` does the fit.
run
    One run: bring the data into memory, optimise, and check the error against the input.
optimiser
    The loop, which plans ranks, sweeps at them, and keeps the best train.
allocation
    The plan: which ranks each slice and bond should get next.
sweeps
    The paper's two-core update, once along the train at given ranks.
gauss_newton
    Least squares on the observed entries, at given ranks.

``_slices/__init__.py`` defines the words slice, group, block, unit, bond and piece.
"""
