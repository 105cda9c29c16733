"""A signal or a kill at any step of a write leaves the old array, the new one, or an error."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tensorly_ttt as ttt

pytest.importorskip("spectral")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")

# They have as many bytes, so that either header would fit either data file.
OLD, NEW = np.arange(24, dtype="i4").reshape(2, 3, 4), np.ones((4, 3, 2), "f4")
RENAMES = 3
# Each folder is named after a signal, a function of `os`, and the call after which it is sent.
# Forking spares an import for each.
CHILD = """
import json, os, signal, sys
import numpy as np, spectral.io.envi, tensorly_ttt as ttt

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
statuses = {}
for folder in os.listdir():
    if pid := os.fork():
        statuses[folder] = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        continue
    name, function, step = folder.split("-")
    real, calls = getattr(os, function), []

    def signalling(*arguments):
        real(*arguments)
        calls.append(arguments)
        if len(calls) == int(step):
            os.kill(os.getpid(), getattr(signal, name))

    setattr(os, function, signalling)
    try:
        ttt.io.write(f"{folder}/a.hdr", np.ones((4, 3, 2), "f4"))
    except KeyboardInterrupt:
        os._exit(-signal.SIGINT % 256)
    os._exit(0)
print(json.dumps(statuses))
"""
CAUGHT = ("SIGTERM", "SIGHUP", "SIGINT")
WHILE_DRAFTING = [f"{name}-{function}-1" for name in CAUGHT for function in ("mkdir", "fsync")]
WHILE_MOVING = [f"{name}-replace-{n + 1}" for name in CAUGHT for n in range(RENAMES)]
KILLED = [f"SIGKILL-replace-{n + 1}" for n in range(RENAMES - 1)]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("signals")
    for case in WHILE_DRAFTING + WHILE_MOVING + KILLED:
        (root / case).mkdir()
        ttt.io.write(root / case / "a.hdr", OLD)
    child = subprocess.run([sys.executable, "-c", CHILD], cwd=root, capture_output=True, check=True)
    for case, status in json.loads(child.stdout).items():
        assert -status % 256 == getattr(signal, case.split("-")[0]), case
    return root


@pytest.mark.parametrize("case", WHILE_DRAFTING + WHILE_MOVING)
def test_a_signal_leaves_a_whole_pair_and_nothing_else(root, case):
    assert sorted(os.listdir(root / case)) == ["a.hdr", "a.img"]
    expected = NEW if case in WHILE_MOVING else OLD
    assert np.array_equal(ttt.io.read(root / case / "a.hdr").array, expected)


@pytest.mark.parametrize("case", KILLED)
def test_a_kill_between_the_renames_leaves_an_error(root, case):
    for name in ("a.hdr", "a.img"):
        with pytest.raises(ValueError, match="ENVI"):
            ttt.io.read(root / case / name)
    ttt.io.write(root / case / "a.hdr", NEW)
    assert np.array_equal(ttt.io.read(root / case / "a.img").array, NEW)


def test_data_that_cannot_be_replaced_keeps_its_header(tmp_path, monkeypatch):
    def replace(draft, target, real=os.replace):
        if Path(target).suffix == ".img":
            raise PermissionError("it is open in another program")
        real(draft, target)

    ttt.io.write(tmp_path / "a.hdr", OLD)
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(OSError, match="Cannot write"):
        ttt.io.write(tmp_path / "a.hdr", NEW)
    assert np.array_equal(ttt.io.read(tmp_path / "a.hdr").array, OLD)


def test_the_folder_is_synced_last_and_handlers_are_put_back(tmp_path, monkeypatch):
    synced, handlers = [], list(map(signal.getsignal, signal.valid_signals()))
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    ttt.io.write(tmp_path / "a.npy", OLD)
    assert synced == [(tmp_path / "a.npy").stat().st_ino, tmp_path.stat().st_ino]
    assert handlers == list(map(signal.getsignal, signal.valid_signals()))


def test_any_thread_can_write(tmp_path):
    with ThreadPoolExecutor() as pool:
        pool.submit(ttt.io.write, tmp_path / "a.hdr", NEW).result()
    assert np.array_equal(ttt.io.read(tmp_path / "a.hdr").array, NEW)
