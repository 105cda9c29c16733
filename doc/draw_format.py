"""The figure of doc/format.rst: the cores, tensor and slices of its worked example."""

import matplotlib.pyplot as plt
import numpy as np

pulse = np.array([2.0, 1, 0, 0, 0, 0, 0, 0])
first = np.array([np.roll(pulse, delay) for delay in (0, 1, 2)])
second = np.eye(8)[[0, 2, 3, 4]]
x = np.array([[np.roll(tube, spike.argmax()) for spike in second] for tube in first])


def draw_tubes(ax, tubes, labels, title):
    ax.pcolormesh(tubes, cmap="Blues", vmin=-0.2, vmax=3.5, ec="w", lw=1)
    for row, time in np.argwhere(tubes):
        ax.text(time + 0.5, row + 0.55, f"{tubes[row, time]:.0f}", ha="center", va="center")
    ax.set_yticks(np.arange(len(tubes)) + 0.5, labels)
    ax.set(xticks=[], aspect="equal", frame_on=False, ylim=(len(tubes), 0))
    ax.tick_params(length=0)
    ax.set_title(title, size=10)


figure = plt.figure(figsize=(7.5, 5.8), layout="constrained")
cores, tensor, slices = figure.subfigures(3, height_ratios=[1, 1, 1.05])
for part, title in {
    cores: "The cores: one tube for each index",
    tensor: "The tensor: x[i, j] is tube i of the first core $\\ast$ tube j of the second",
    slices: "Its Fourier slices, with an arrow for each complex number: all have rank 1",
}.items():
    part.suptitle(title, x=0.01, ha="left", size=11, weight="bold")

left, right = cores.subplots(1, 2)
columns = [f"j = {j}" for j in range(4)]
draw_tubes(left, first, [f"i = {i}" for i in range(3)], "first: the pulse, delayed")
draw_tubes(right, second, columns, "second: spikes")
for i, ax in enumerate(tensor.subplots(1, 3)):
    draw_tubes(ax, x[i], columns, f"i = {i}")

spectrum = np.fft.rfft(x)
for f, ax in enumerate(slices.subplots(1, 5)):
    values = spectrum[..., f]
    arrows = {"pivot": "middle", "scale": 3.3, "scale_units": "x", "width": 0.02}
    ax.quiver(values.real, values.imag, color="#1f5f99", **arrows)
    ax.set(xlim=(-0.6, 3.6), ylim=(2.6, -0.6), xticks=[], yticks=[], xlabel="j", aspect="equal")
    ax.set_title(f"slice {f}", size=10)
slices.axes[0].set_ylabel("i", rotation=0, labelpad=8)
