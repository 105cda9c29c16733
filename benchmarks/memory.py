"""Peak resident memory and CPU time of `compress` and `load` on large cubes of uint16.

Each call runs in a process of its own, so its peak includes the interpreter and the array.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.ndimage
from common import machine, table

import tensorly_ttt as ttt

BANDS, MATERIALS, NOISE, MAX_ERROR = 200, 30, 20, 60


def write_cube(folder: Path, side: int) -> None:
    """Smooth maps of a few materials, each with its spectrum, plus noise."""
    rng = np.random.default_rng(0)
    maps = scipy.ndimage.gaussian_filter(rng.standard_normal((side, side, MATERIALS)), (1, 1, 0))
    spectra = rng.standard_normal((MATERIALS, BANDS)) * np.geomspace(2000, 20, MATERIALS)[:, None]
    cube = maps @ spectra + rng.normal(20_000, NOISE, (side, side, BANDS))
    np.save(folder / "cube.npy", cube.round().astype(np.uint16))


def compress(folder: Path) -> None:
    cube = np.load(folder / "cube.npy")
    ttt.save(folder / "cube.ttt", ttt.compress(cube, max_error=MAX_ERROR, verbose=False))


def load(folder: Path) -> None:
    ttt.load(folder / "cube.ttt").to_tensor()


def measured(call: Callable[[Path], None], folder: Path) -> list[float]:
    start = time.process_time()
    call(folder)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return [round(time.process_time() - start, 1), round(peak / 1e6)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", type=float, nargs="*", default=[4, 40], help="of entries")
    millions, rows = parser.parse_args().millions, []
    print(machine())
    with (
        tempfile.TemporaryDirectory() as name,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        folder = Path(name)
        for count in millions:
            side = round((count * 1e6 / BANDS) ** 0.5)
            pool.apply(write_cube, (folder, side))
            figures = [x for call in (compress, load) for x in pool.apply(measured, (call, folder))]
            rows.append([side**2 * BANDS, (folder / "cube.ttt").stat().st_size, *figures])
    headings = ["entries", "bytes", "compress, s", "compress, MB", "load, s", "load, MB"]
    table(f"uint16 within max_error={MAX_ERROR}", headings, rows)


if __name__ == "__main__":
    main()
