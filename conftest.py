"""Runs each test that asks for `backend` on every installed backend; sets up the doctests.

``--backends numpy,pytorch`` makes the run fail if one of those is missing. On a CPU, PyTorch and
JAX lend their tensors to NumPy, which would leave their own path untested. So `backend` turns
lending off, unless a test is marked `lends`. A property test, which is one that takes a `seed`,
runs both ways: lending is what users get.
``--pretend-gpu`` runs PyTorch's tests under the rules of a GPU.
"""

import contextlib
import doctest
import importlib.util
import os

import numpy as np
import pytest
import tensorly as tl

import tensorly_ttt as ttt
from tensorly_ttt._backend.calls import may_lend

# Tests on JAX spend their time compiling many small shapes, not running them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")

PACKAGES = {"numpy": "numpy", "pytorch": "torch", "jax": "jax", "cupy": "cupy"}


def is_usable(backend):
    if backend not in PACKAGES or importlib.util.find_spec(PACKAGES[backend]) is None:
        return False
    return backend != "cupy" or importlib.import_module("cupy").is_available()


def pytest_addoption(parser):
    parser.addoption("--backends", default="", help="comma-separated backends that must be there")
    parser.addoption(
        "--pretend-gpu", action="store_true", help="put PyTorch's tensors on a stand-in"
    )


def pytest_configure(config):
    required = [name for name in config.getoption("backends").split(",") if name]
    missing = [name for name in required if not is_usable(name)]
    if missing:
        raise pytest.UsageError(f"Required backends are missing: {', '.join(missing)}.")
    config.backends = [name for name in PACKAGES if is_usable(name)]
    config.addinivalue_line("markers", "backends(*names): run only on these backends")
    config.addinivalue_line("markers", "lends(*names): let these backends use the NumPy kernels")


def pytest_collection_modifyitems(config, items):
    """The README switches to PyTorch, which no extra installs. Without it, the rest still runs."""
    for item in items:
        if isinstance(item, pytest.DoctestItem) and "pytorch" not in config.backends:
            for example in item.dtest.examples:
                if '"pytorch"' in example.source:
                    example.options[doctest.SKIP] = True


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("backends")
        names = [name for name in metafunc.config.backends if not marker or name in marker.args]
        if "seed" in metafunc.fixturenames and not metafunc.definition.get_closest_marker("lends"):
            names += [f"{name}-lent" for name in names if name in ("pytorch", "jax")]
        metafunc.parametrize("backend", names, indirect=True)


@pytest.fixture(autouse=True)
def _start_on_numpy(doctest_namespace, tmp_path, monkeypatch):
    tl.set_backend("numpy")
    monkeypatch.chdir(tmp_path)
    doctest_namespace.update(np=np, tl=tl, ttt=ttt)


@pytest.fixture
def backend(request, _start_on_numpy):
    name, _, lent = request.param.partition("-")
    tl.set_backend(name)
    marker = request.node.get_closest_marker("lends")
    lends = bool(lent) or (marker is not None and name in marker.args)
    is_pretending = name == "pytorch" and request.config.getoption("pretend_gpu")
    if lends and is_pretending:
        pytest.skip("a tensor on a GPU is never lent")
    token = may_lend.set(lends)
    with contextlib.ExitStack() as stack:
        if is_pretending:
            stack.enter_context(importlib.import_module("pretend_gpu").PretendGPU(is_default=True))
        yield name
    may_lend.reset(token)
