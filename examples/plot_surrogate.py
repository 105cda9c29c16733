"""
A tolerance study of a circuit-board trace
==========================================

A pulse is sent into a trace of three sections, with a via after the second.
Every change of impedance reflects a little of it. How much do the reflections
vary from board to board, which tolerance is to blame, and what can one
measurement tell of a board? `scikit-rf <https://scikit-rf.org>`_ simulates it.
"""

import matplotlib.pyplot as plt
import numpy as np
import skrf
from scipy.stats import norm

import tensorly_ttt as ttt

BAND = skrf.Frequency.from_f(np.arange(1, 25) / 2e-9, unit="Hz")
PULSE = np.exp(-((BAND.w * 55e-12) ** 2) / 2 - 0.25e-9j * BAND.w)
NANOSECONDS = np.arange(96) / 96 * 2


def reflections(z1, z2, z3, length, permittivity, via):
    gamma = (0.01 + 1j) * BAND.w * np.sqrt(permittivity) / 3e8
    first, second, third = (
        skrf.media.DefinedGammaZ0(BAND, z0_port=50, z0=z, gamma=gamma)
        for z in (z1, z2, z3)
    )
    trace = (
        first.line(20, "mm")
        ** second.line(length, "mm")
        ** second.shunt_capacitor(via * 1e-12)
        ** third.line(30, "mm")
    )
    return 10 * np.fft.irfft(np.r_[0, trace.s[:, 0, 0] * PULSE], 96)


# %%
# Tolerances, and the surrogate
# -----------------------------

tolerances = {
    "z1": norm(50, 2),  # ohm
    "z2": norm(50, 2),
    "z3": norm(50, 2),
    "length": (38, 42),  # mm, of the second section
    "permittivity": (3.8, 4.2),
    "via": (0.2, 0.6),  # pF
}
surrogate = ttt.tubal_surrogate(reflections, tolerances, rel_error=0.02)
print(f"{len(surrogate.X_)} runs, estimated error {surrogate.error_:.1%}")

surrogate.plot()
plt.show()

# %%
# The left panel has the band that holds nine boards in ten. The indices in the
# middle read like a map of the trace. The first reflection is z1's, the second
# is shared with z2, and the last is z3's. The via's large one also moves with
# the length and the permittivity. On the right, runs that a fit has not seen
# lie on the diagonal.
#
# One measured board
# ------------------
#
# The simulator stands in for the instrument, with noise.

board = dict(zip(tolerances, [52.5, 48, 51, 41, 3.9, 0.5], strict=True))
noise = np.random.default_rng(0).normal(0, 0.001, 96)
measured = reflections(**board) + noise

found = surrogate.calibrate(measured)
for name, truth in board.items():
    estimate = f"{found.x[name]:7.3f} +- {found.std[name]:.3f}"
    print(f"{name:13}{estimate}   truly {truth}")

figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
band = surrogate.quantile([0.05, 0.95])
ax.fill_between(NANOSECONDS, *band, color="0.88", label="nine boards in ten")
ax.plot(NANOSECONDS, surrogate(**found.x), label="calibrated surrogate")
ax.plot(NANOSECONDS, measured, "k.", markersize=3, label="measurement")
ax.set(xlabel="time, ns", ylabel="reflection")
ax.legend()
plt.show()

# %%
# One trace fixes all six parameters far more closely than their tolerances do.
# The standard errors count the surrogate's own error beside the noise. See
# :doc:`/surrogates` for what the estimates do not cover.
