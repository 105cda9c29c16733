"""The figure of doc/mathematics.rst."""

import matplotlib.pyplot as plt

figure, (top, bottom) = plt.subplots(2, 1, figsize=(7.5, 4.6), height_ratios=[1, 1.15])
CORES = range(4)

for n in CORES:
    for depth in (2, 1, 0):
        corner = (2 * n - 0.42 + 0.1 * depth, -0.42 + 0.1 * depth)
        top.add_patch(plt.Rectangle(corner, 0.8, 0.8, fc="#cfe3f5", ec="#1f5f99", zorder=3))
    top.text(2 * n, 0, f"$G_{n + 1}$", ha="center", va="center", size=13, zorder=4)
    top.plot([2 * n, 2 * n], [0, -0.8], "k", lw=1)
    top.text(2 * n, -1.05, f"$I_{n + 1}$", ha="center")
    top.text(2 * n + 0.6, 0.62, "$T$", color="#1f5f99")
for n in CORES[:-1]:
    top.plot([2 * n, 2 * n + 2], [0, 0], "k", lw=1)
    top.text(
        2 * n + 1.08, 0, r"$\ast$", ha="center", va="center", size=16, bbox={"fc": "w", "lw": 0}
    )
    top.text(2 * n + 1.08, -0.45, f"$R_{n + 1}$", ha="center")
top.set_title("Cores with tubes of length $T$, joined by the t-product", loc="left", size=11)
top.set(xlim=(-1.9, 7), ylim=(-1.2, 0.9))

for row, ranks in enumerate([(4, 9, 4), (3, 4, 2), (0, 0, 0)]):
    y, colour = -0.7 * row, "#1f5f99" if any(ranks) else "0.75"
    bottom.text(-0.5, y, f"slice {row}", ha="right", va="center")
    bottom.plot([2 * n for n in CORES], [y] * 4, "o", ms=15, mfc="w", mec=colour, zorder=3)
    for n, rank in enumerate(ranks):
        bottom.plot(
            [2 * n, 2 * n + 2], [y, y], "-" if rank else ":", c=colour, lw=max(rank, 1.5) / 1.5
        )
        bottom.text(2 * n + 1, y + 0.15, rank or "dropped" * (n == 1), ha="center", size=9)
bottom.set_title(
    "After the transform: one ordinary train per slice, with its own ranks", loc="left", size=11
)
bottom.set(xlim=(-1.9, 7), ylim=(-1.7, 0.45))

for ax in (top, bottom):
    ax.set_aspect("equal")
    ax.axis("off")
figure.tight_layout()
