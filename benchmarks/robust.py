"""Outliers: tubal_robust_pca beside TensorLy's robust_pca, an ADMM and simpler rivals."""

from __future__ import annotations

from functools import partial

import numpy as np
from common import Inputs, error, run_sections, table, timed
from scipy.ndimage import median_filter
from tensorly.decomposition import robust_pca
from waves import pulses, scatterers, spiked

import tensorly_ttt as ttt


def spoiled(x: np.ndarray, share: float = 0.1) -> np.ndarray:
    """That share of the entries is replaced by uniform noise over the data's range."""
    rng = np.random.default_rng(0)
    return np.where(rng.random(x.shape) < share, rng.uniform(x.min(), x.max(), x.shape), x)


def nuclear_admm(x: np.ndarray, factor: float) -> np.ndarray:
    """Minimise the tubal nuclear norm plus a weighted sum of the outliers (Lu et al., 2020)."""
    weight = factor / np.sqrt(max(x.shape[:2]) * x.shape[2])
    sparse, dual, penalty = np.zeros_like(x), np.zeros_like(x), 1 / np.linalg.norm(x)
    for _ in range(60):
        low = ttt.t_svt(x - sparse + dual / penalty, 1 / penalty)
        rest = x - low + dual / penalty
        sparse = np.sign(rest) * np.maximum(np.abs(rest) - weight / penalty, 0)
        dual, penalty = dual + penalty * (x - low - sparse), 1.2 * penalty
    return low


def tensorly_pca(x: np.ndarray, factor: float) -> np.ndarray:
    top, weight = np.abs(x).max(), factor / np.sqrt(x.size / max(x.shape))
    options = {"reg_E": weight, "mu_init": 1e-3, "learning_rate": 1.2, "n_iter_max": 60}
    return top * robust_pca(x / top, verbose=0, **options)[0]


def whole(inputs: Inputs) -> None:
    rows = []
    for name in ("jasper", "samson"):
        x = getattr(inputs, name)()
        for share in (0.1, 0.3):
            seconds, (low_rank, _) = timed(partial(ttt.tubal_robust_pca, spoiled(x, share)))
            rows.append([name, f"{share:.0%}", error(x, low_rank), seconds])
    table("Whole cubes", ["input", "outliers", "error", "seconds"], rows)
    x = inputs.photo("kodim23")[::2, ::2]
    ours, median = ttt.tubal_robust_pca(spoiled(x))[0], median_filter(spoiled(x), (3, 3, 1))
    table(
        "A whole photograph, at half size",
        ["ours", "median filter"],
        [[error(x, ours), error(x, median)]],
    )


def rivals(inputs: Inputs) -> None:
    """On crops, since the rivals are slow. Each gets the best of three settings."""
    methods = {
        "tubal_robust_pca": [lambda y: ttt.tubal_robust_pca(y)[0]],
        "robust_pca": [partial(tensorly_pca, factor=factor) for factor in (2, 4, 8)],
        "ADMM": [partial(nuclear_admm, factor=factor) for factor in (1, 1.5, 2)],
        "median filter": [partial(median_filter, size=s) for s in ((3, 3, 1), (1, 1, 5), 3)],
    }
    crops = {
        "jasper": inputs.jasper()[:40, 60:, ::4],
        "kodim23": inputs.photo("kodim23")[192:320, 64:192],
    }
    rows = []
    for name, x in crops.items():
        for method, calls in methods.items():
            runs = [timed(partial(call, spoiled(x))) for call in calls]
            rows.append([name, method, *min((error(x, low), seconds) for seconds, low in runs)])
    table("Crops with 10% outliers", ["input", "method", "error", "seconds"], rows)


def waves(inputs: Inputs) -> None:
    """The signal-to-noise ratio of ``tensor - sparse``, beside the best of two median filters."""
    signals = {
        "pulses": pulses(),
        "scatterers": scatterers(),
        "ultrasound": inputs.ultrasound(),
        "seismic": inputs.seismic(),
    }
    rows = []
    for name, x in signals.items():
        for share in (0, 0.01, 0.05):
            y = spiked(x, share)
            seconds, (_, sparse) = timed(partial(ttt.tubal_robust_pca, y))
            windows = [(1,) * (x.ndim - 2) + last for last in ((3, 1), (1, 3))]
            median = min(error(x, median_filter(y, window)) for window in windows)
            errors = np.maximum([error(x, y - sparse), median], np.finfo(float).eps)
            rows.append([name, f"{share:.0%}", *(-20 * np.log10(errors)), seconds])
    table("Waves, repaired, in dB", ["input", "spikes", "ours", "median filter", "seconds"], rows)


def trimmed_pca(x: np.ndarray, rank: int) -> np.ndarray:
    """PCA of the spectra, in which the worst tenth of the entries take the values of the fit."""
    data = filled = x.reshape(-1, x.shape[-1])
    for _ in range(20):
        mean = filled.mean(axis=0)
        basis = np.linalg.eigh(np.cov(filled.T))[1][:, -rank:]
        low = mean + (filled - mean) @ basis @ basis.T
        sizes = np.abs(data - low)
        filled = np.where(sizes > np.quantile(sizes, 0.9), low, data)
    return low.reshape(x.shape)


def stripes(inputs: Inputs) -> None:
    """Each band of a crop runs from 0 to 1, and 6% of its columns are off by 0.25."""
    x, rng = inputs.pines()[:64, :64, 5:100], np.random.default_rng(0)
    x = (x - x.min((0, 1))) / np.ptp(x, axis=(0, 1))
    y = x + (rng.random((1, 64, 95)) < 0.06) * rng.choice([-0.25, 0.25], (1, 64, 95))

    def psnr(estimate: np.ndarray) -> float:
        return float(np.mean(-10 * np.log10(np.mean((x - estimate) ** 2, axis=(0, 1)))))

    ours = psnr(ttt.tubal_robust_pca(y)[0].to_tensor())
    trimmed = max(psnr(trimmed_pca(y, rank)) for rank in (2, 3, 4, 6, 8))
    headings = ["ours", "trimmed PCA, at its best rank"]
    table("Stripes, mean PSNR of the bands", headings, [[ours, trimmed]])


if __name__ == "__main__":
    run_sections(__doc__, whole, rivals, waves, stripes)
