"""Inputs, timing and tables for the benchmarks. DATA.md says where to get the data."""

from __future__ import annotations

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from tensorly.datasets import load_indian_pines
from threadpoolctl import threadpool_info

import tensorly_ttt as ttt

_BLAS_SETTLES = 0.15  # seconds for which idle BLAS threads keep spinning


class Inputs:
    """The public files in one folder, as float64 arrays."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def photo(self, name: str) -> np.ndarray:
        """Resized to 512 x 512, as in the paper."""
        names = [f"{name}.png", f"{name}.bmp", f"{name.replace('m0', 'm')}.png"]
        path = next((p for n in names if (p := self._folder / n).exists()), self._folder / names[0])
        with Image.open(path) as image:
            resized = image.convert("RGB").resize((512, 512), Image.Resampling.BICUBIC)
        return np.array(resized, dtype=float)

    def quadtree(self, name: str) -> np.ndarray:
        return np.ascontiguousarray(ttt.Folding.quadtree((512, 512, 3)).fold(self.photo(name)))

    def _read(self, name: str, **options: Any) -> np.ndarray:
        return np.ascontiguousarray(ttt.io.read_array(self._folder / name, **options), float)

    def carphone(self) -> np.ndarray:
        return self._read("carphone_pristine.mp4", gray=True)

    def jasper(self) -> np.ndarray:
        return self._read("jasperRidge2_R198.mat", key="Y", image_size=(100, 100))

    def moffett(self) -> np.ndarray:
        return self._read("Moffet.mat", key="X", image_size=(50, 50))[..., :150].copy()

    def samson(self) -> np.ndarray:
        return self._read("samson_1.mat", key="V", image_size=(95, 95))

    def pines(self) -> np.ndarray:
        return np.ascontiguousarray(load_indian_pines().tensor, float)

    def era5(self) -> np.ndarray:
        """Hours x latitudes x longitudes of air temperature, in kelvin."""
        return self._read("era5_t2m.npz", key="t2m")

    def rain(self) -> np.ndarray:
        """Hours x rows x columns of rain, in mm. 43% of it is exactly zero."""
        return self._read("rain.npz", key="rain")

    def sea_temperature(self) -> tuple[np.ndarray, np.ndarray]:
        """Months last, in degrees Celsius and NaN on land; and True outside synthetic clouds."""
        celsius, rng = self._read("sst.npz", key="sst") - 273.15, np.random.default_rng(0)
        haze = gaussian_filter(rng.standard_normal(celsius.shape), (4, 4, 0), mode="wrap")
        haze += 0.15 * gaussian_filter(rng.standard_normal(celsius.shape), (4 / 3, 4 / 3, 0))
        return celsius, haze > np.quantile(haze, 0.4)

    def seismic(self) -> np.ndarray:
        """10 x 96 traces of a measured seismic volume."""
        return self._read("seismic.npz", key="traces")

    def ultrasound(self) -> np.ndarray:
        """The traces between 32 senders and 32 receivers of an ultrasound array."""
        return self._read("ultrasound.npz", key="traces")

    def scene(self) -> np.ndarray:
        """435 x 435 x 200, as large as a real scene: 3 x 3 turned and scaled pines, with noise."""
        cube, rng = self.pines(), np.random.default_rng(0)
        whole = np.empty((3, 145, 3, 145, 200))
        for row, column in np.ndindex(3, 3):
            turned = np.rot90(cube, rng.integers(4))[:: rng.choice([-1, 1])]
            whole[row, :, column] = turned * rng.uniform(0.8, 1.2)
        return np.rint(whole + rng.normal(0, 20, whole.shape)).reshape(435, 435, 200)


def run_sections(description: str | None, *sections: Callable[[Inputs], None]) -> None:
    names = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder with the public data files")
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    options = parser.parse_args()
    print(machine())
    for name in options.only:
        names[name](Inputs(options.data))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    blas = {f"{lib['internal_api']} {lib['version']}" for lib in threadpool_info()}
    return (
        f"{models[0] if models else platform.processor()}, {os.cpu_count()} cores; "
        f"NumPy {np.__version__}; {', '.join(sorted(blas))}"
    )


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def side_by_side(*calls: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The best time of each call. They take turns, so that a busy moment hits them all."""
    times = np.empty((rounds, len(calls)))
    for turn, n in np.ndindex(times.shape):
        time.sleep(_BLAS_SETTLES)
        times[turn, n] = timed(calls[n])[0]
        if times[turn, n] < 0.5:  # a short call is timed again, with its caches warm
            times[turn, n] = min(times[turn, n], timed(calls[n])[0])
    return [float(best) for best in times.min(axis=0)]


def error(reference: np.ndarray, estimate: Any) -> float:
    dense = estimate.to_tensor() if hasattr(estimate, "to_tensor") else estimate
    return float(np.linalg.norm(reference.ravel() - np.ravel(dense)) / np.linalg.norm(reference))


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a reStructuredText table."""

    def text(cell: Any) -> str:
        if isinstance(cell, (int, np.integer)):
            return f"{cell:,}"
        return f"{cell:.4g}" if isinstance(cell, (float, np.floating)) else str(cell)

    lines = [list(headings), *([text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["=" * width for width in widths]
    print(f"\n{title}\n")
    for line in (rule, lines[0], rule, *lines[1:], rule):
        print("  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)
