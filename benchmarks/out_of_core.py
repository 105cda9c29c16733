"""Decompose a Zarr array several times larger than the workers' memory."""

from __future__ import annotations

import argparse
import functools
import math
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from common import machine, table, timed
from distributed import Client, LocalCluster

import tensorly_ttt as ttt

NOISE = 0.01


def write_array(store: Path, gibibytes: float, slabs: bool) -> da.Array:
    """A train of rank 6 plus noise, in chunks that span the three leading modes, or cut them."""
    shape = (8, 8, 8, max(1, round(8 * gibibytes)), 64, 64, 8)
    chunks = (1, 1, 2, *shape[3:]) if slabs else (8, 8, 8, 1, 16, 64, 8)
    signal = ttt.random_ttt(shape, 6, random_state=0)
    signal = signal * (math.sqrt(math.prod(shape)) / signal.norm())
    noise = da.random.default_rng(0).standard_normal(shape, chunks=chunks)
    (signal.to_dask(chunks) + NOISE * noise).to_zarr(store, compressors=None)
    return da.from_zarr(store)


def count_read(log: Path, chunk: np.ndarray) -> np.ndarray:
    with log.open("a") as file:
        file.write(f"{chunk.size}\n")
    return chunk


def with_peaks(call: Callable[[], Any], pids: list[int]) -> tuple[Any, np.ndarray]:
    """The call's result, and the largest resident memory of each process meanwhile."""
    peaks, done = np.zeros(len(pids)), threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            np.maximum(peaks, [psutil.Process(pid).memory_info().rss for pid in pids], out=peaks)

    threading.Thread(target=watch, daemon=True).start()
    try:
        return call(), peaks
    finally:
        done.set()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=6, help="the size of the array")
    parser.add_argument("--scratch", type=Path, help="a folder with room for it")
    parser.add_argument(
        "--slabs", action="store_true", help="chunks that force a shuffle; one call"
    )
    options = parser.parse_args()
    print(machine())
    # By default a shuffle may buffer 1 GiB, which is all that these workers have.
    dask.config.set({"distributed.p2p.comm.buffer": "64MiB"})
    with (
        tempfile.TemporaryDirectory(dir=options.scratch) as folder,
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="1GiB", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        stored, log = (
            write_array(Path(folder, "x.zarr"), options.gib, options.slabs),
            Path(folder, "reads"),
        )
        array = stored.map_blocks(
            functools.partial(count_read, log), meta=np.empty((0,) * stored.ndim)
        )
        coded = Path(folder, "coded.zarr")

        def to_zarr() -> da.Array:
            codec = ttt.io.ZarrCodec(rel_error=0.05)
            array.to_zarr(coded, serializer=codec, compressors=None)
            return da.from_zarr(coded)

        calls = {
            "tubal_tensor_train, rank=6": lambda: ttt.tubal_tensor_train(array, 6),
            "tubal_tensor_train, rel_error=0.05": lambda: ttt.tubal_tensor_train(
                array, rel_error=0.05
            ),
            "tatcu, rel_error=0.05": lambda: ttt.tatcu(array, rel_error=0.05),
            "to_zarr, ZarrCodec(rel_error=0.05)": to_zarr,
        }
        rows = []
        for name, call in list(calls.items())[: 1 if options.slabs else None]:
            log.write_text("")
            pids = [psutil.Process().pid, *client.run(lambda: psutil.Process().pid).values()]
            (seconds, result), peaks = with_peaks(functools.partial(timed, call), pids)
            passes = sum(map(int, log.read_text().split())) / stored.size
            if isinstance(result, da.Array):
                decoded, size = (
                    result,
                    sum(f.stat().st_size for f in coded.rglob("*") if f.is_file()),
                )
            else:
                decoded, size = result.to_dask(stored.chunks), 8 * result.n_params
            squares = da.compute(((stored - decoded) ** 2).sum(), (stored**2).sum())
            memory = [round(peak / 2**20) for peak in (max(peaks[1:]), peaks[0])]
            rows.append(
                [
                    name,
                    math.sqrt(squares[0] / squares[1]),
                    size,
                    round(seconds),
                    passes,
                    *memory,
                ]
            )
    headings = ["call", "error", "bytes", "seconds", "passes", "worker, MiB", "client, MiB"]
    table(f"{stored.nbytes / 2**30:.1f} GiB on 2 workers of 1 GiB", headings, rows)


if __name__ == "__main__":
    main()
