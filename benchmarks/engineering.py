"""Simulators that others wrote, as test functions for surrogates.

Each is ``f(points, width=1) -> (runs, T)``, with `points` in ``[0, 1]^(runs, d)``. ``width=1``
spans the ranges in ``f.ranges``, a design study; ``width=0.25`` spans their middle quarter, a
tolerance study. The ranges were fixed before any surrogate was fitted.
"""

import functools

import numpy as np


def simulator(**ranges):
    """Give a function of named arrays ``(runs,)`` the unit cube as its domain."""
    low, high = np.array(list(ranges.values()), float).T

    def wrap(physical):
        @functools.wraps(physical)
        def f(points, width=1.0):
            values = low + (high - low) * (0.5 + width * (np.atleast_2d(points) - 0.5))
            parts = np.array_split(values, -(-len(values) // 128))
            return np.concatenate(
                [physical(**dict(zip(ranges, part.T, strict=True))) for part in parts]
            )

        f.ranges, f.d = ranges, len(ranges)
        return f

    return wrap


_TRACE = {
    "l1": (16, 24), "z1": (42, 58), "l2": (32, 48), "z2": (42, 58),
    "l3": (24, 36), "z3": (42, 58), "permittivity": (3.6, 4.4), "via_pf": (0.2, 0.8),
}  # fmt: skip


def _trace(port, l1, z1, l2, z2, l3, z3, permittivity, via_pf):
    """Three lossy lines (mm, ohm) with a via after the second; a pulse 120 ps wide; 2.56 ns."""
    import skrf

    hertz = np.arange(1, 33) / 2.56e-9
    omega = 2 * np.pi * hertz
    # scikit-rf takes one circuit at a time, so the runs lie end to end on its frequency axis.
    axis = skrf.Frequency.from_f(np.arange(1, len(l1) * len(hertz) + 1), unit="Hz")
    per_mm = (0.01 + 1j) * np.outer(np.sqrt(permittivity), omega) / 2.998e11

    def line(length, impedance):
        gamma, z0 = (per_mm * length[:, None]).ravel(), np.repeat(impedance, len(hertz))
        return skrf.media.DefinedGammaZ0(axis, z0_port=50, z0=z0, gamma=gamma).line(1, "m")

    admittance = 1j * np.outer(via_pf * 1e-12, omega).ravel()
    chain = np.tile(np.eye(2, dtype=complex), (len(admittance), 1, 1))
    chain[:, 1, 0] = admittance
    via = skrf.Network(frequency=axis, s=skrf.network.a2s(chain, 50), z0=50)
    s = (line(l1, z1) ** line(l2, z2) ** via ** line(l3, z3)).s[:, port, 0].reshape(len(l1), -1)
    pulse = np.exp(-((omega * 51e-12) ** 2) / 2 - 1j * omega * 0.25e-9)
    return np.fft.irfft(np.pad(s * pulse, ((0, 0), (1, 0))), 128)


@simulator(**_TRACE)
def through(**p):
    """The pulse at the far end of a circuit-board trace: one main delay. By scikit-rf."""
    return _trace(1, **p)


@simulator(**_TRACE)
def tdr(**p):
    """The reflections from the same trace: several delays. By scikit-rf."""
    return _trace(0, **p)


@simulator(
    h1=(52, 68), l1=(82, 106), h2=(52, 68), l2=(82, 106), h3=(52, 68), l3=(82, 106), h4=(52, 68),
    n_high=(2.2, 2.4),
)  # fmt: skip
def film(n_high, **nanometres):
    """Reflectance of a 7-layer TiO2/SiO2 mirror on glass, 400 to 900 nm. By tmm-fast."""
    from tmm_fast import coh_tmm

    one, waves = np.ones_like(n_high), np.linspace(400e-9, 900e-9, 128)
    index = np.stack([one, *[n_high, 1.46 * one] * 3, n_high, 1.52 * one], axis=1)
    depth = np.stack([np.inf * one, *nanometres.values(), np.inf * one], axis=1) * 1e-9
    index = np.repeat(index[..., None], len(waves), axis=2).astype(complex)
    return np.asarray(coh_tmm("s", index, depth, np.zeros(1), waves)["R"], float)[:, 0]


@simulator(
    sx=(1.0, 1.6), sy=(1.2, 1.8), sz=(1.1, 1.7), mx=(3.2, 3.8), my=(2.2, 2.8), mz=(0.9, 1.5),
    absorption=(0.2, 0.5),
)  # fmt: skip
def room(**p):
    """64 ms of the response of a 5 x 4 x 2.7 m room, below about 400 Hz. By pyroomacoustics."""
    import pyroomacoustics as pra

    pra.constants.set("num_threads", 1)
    pra.constants.set("rir_hpf_enable", val=False)
    pulse, traces = np.exp(-((np.arange(-16, 17) / 4.5) ** 2)), []
    for *places, absorption in zip(*p.values(), strict=True):
        box = pra.ShoeBox([5, 4, 2.7], fs=4000, materials=pra.Material(absorption), max_order=3)
        box.add_source(places[:3]).add_microphone(places[3:]).compute_rir()
        traces.append(np.pad(np.convolve(box.rir[0][0], pulse), (0, 320))[56:312])
    return np.array(traces)


@simulator(
    gain=(0.7, 1.3), lag1=(4, 8), lag2=(0.5, 2), dead_time=(1, 2.5), kp=(0.8, 1.6), ti=(4, 8)
)
def loop(**p):
    """40 s of the step response of a PI loop with dead time (Pade, order 6). By python-control."""
    import control
    from scipy.signal import tf2ss

    time, traces = np.linspace(0, 40, 128), []
    for gain, lag1, lag2, dead_time, kp, ti in zip(*p.values(), strict=True):
        top, bottom = control.pade(dead_time, 6)
        top = np.convolve(top, [gain * kp * ti, gain * kp])
        bottom = np.convolve(bottom, [ti * lag1 * lag2, ti * (lag1 + lag2), ti, 0])
        closed = control.ss(*tf2ss(top, np.polyadd(bottom, top)))
        traces.append(control.forced_response(closed, time, np.ones(128)).outputs)
    return np.array(traces)
