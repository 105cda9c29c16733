"""A strict stand-in for CuPy: NumPy inside, CuPy's refusals outside, and two pretend GPUs.

It says nothing of a GPU's numerics or speed. Zarr and Dask probe for ``cupy``, so use it in a
process of its own: ``PYTHONPATH=tests/support/standins pytest --backends cupy -k cupy``.
"""

import operator
import os
import threading
from types import SimpleNamespace

import numpy as np
from numpy import complex64, complex128, e, float32, float64, inf, int32, int64, nan, pi  # noqa: F401

MAX_NDIM = int(os.environ.get("STANDIN_MAX_NDIM", 32))  # CuPy 13; 64 in CuPy 14
_DEVICE_COUNT = 2


class _Entered(threading.local):
    """Each thread has its own current device, and starts on the first."""

    def __init__(self):
        self.ids = [0]


_entered = _Entered()


class Device:
    def __init__(self, device=None):
        self.id = _entered.ids[-1] if device is None else int(device)
        if not 0 <= self.id < _DEVICE_COUNT:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")

    def __enter__(self):
        _entered.ids.append(self.id)
        return self

    def __exit__(self, *_):
        _entered.ids.pop()

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


def is_available():
    return True


def _wrapped(value):
    if isinstance(value, (tuple, list)):
        return tuple(map(_wrapped, value))
    return ndarray(np.asarray(value)) if isinstance(value, (np.ndarray, np.generic)) else value


def _operand(value):
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if isinstance(value, (tuple, list)):
        return type(value)(map(_operand, value))
    if not isinstance(value, ndarray):
        return value
    if value.device != Device():
        raise ValueError(
            f"The device where the array resides ({value.device.id}) is different from the "
            f"current device ({Device().id})."
        )
    return value._values


def _index(key):
    """Unlike operands, indices may be host arrays."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    return _operand(key) if isinstance(key, ndarray) else key


def _lifted(function, first_is_array=False):
    def call(*args, **kwargs):
        if first_is_array and not isinstance(args[0], ndarray):
            raise TypeError(f"{function.__name__} needs a cupy.ndarray, got {type(args[0])}")
        kwargs = {name: _operand(value) for name, value in kwargs.items()}
        with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
            return _wrapped(function(*_operand(args), **kwargs))

    return call


class ndarray:
    """Only its description, and copies to the host, can be had from another device."""

    __array_priority__ = 100
    __hash__ = None

    def round(self):
        return _wrapped(_operand(self).round())

    def __init__(self, values):
        if values.ndim > MAX_NDIM:
            raise ValueError(
                f"maximum supported dimension for an ndarray is {MAX_NDIM}, found {values.ndim}"
            )
        if values.dtype.kind not in "biufc" or values.dtype.char in "gG":
            raise ValueError(f"Unsupported dtype {values.dtype}")
        self._values, self.device = values, Device()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        return _lifted(getattr(ufunc, method))(*args, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        names = vars(linalg) if function.__module__ == "numpy.linalg" else globals()
        ours = names.get(function.__name__)
        return NotImplemented if ours is None else ours(*args, **kwargs)

    def __getitem__(self, key):
        return _wrapped(_operand(self)[_index(key)])

    def __setitem__(self, key, value):
        _operand(self)[_index(key)] = _operand(value)

    def __iter__(self):
        return (self[n] for n in range(len(self)))

    def get(self):
        return np.array(self._values, order="C")


def _on_host(name):
    return lambda self, *args: getattr(self._values, name)(*args)


def _binary(name, reflected=False):
    function = _lifted(getattr(operator, name))

    def method(self, other):
        if not isinstance(other, (ndarray, np.ndarray, np.generic, int, float, complex)):
            return NotImplemented
        return function(other, self) if reflected else function(self, other)

    return method


def _define(names, make, as_name="{}"):
    for name in names.split():
        setattr(ndarray, as_name.format(name), make(name))


_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor"
_define(
    "shape ndim dtype size nbytes itemsize strides",
    lambda name: property(operator.attrgetter(f"_values.{name}")),
)
_define("real imag T", lambda name: property(_lifted(operator.attrgetter(name))))
_define("item tolist __len__ __bool__ __int__ __float__ __complex__ __format__ __repr__", _on_host)
_define(
    "astype copy reshape transpose swapaxes ravel repeat conj sum max min mean any all",
    lambda name: _lifted(getattr(np.ndarray, name)),
)
_define(f"{_ARITHMETIC} lt le gt ge eq ne", lambda name: _binary(f"__{name}__"), "__{}__")
_define(_ARITHMETIC, lambda name: _binary(f"__{name}__", reflected=True), "__r{}__")
_define(_ARITHMETIC, lambda name: _binary(f"__i{name}__"), "__i{}__")
_define("neg pos abs invert", lambda name: _lifted(getattr(operator, name)), "__{}__")


def _nested(data):
    """CuPy stacks lists of its arrays."""
    return list(map(_nested, data)) if isinstance(data, (list, tuple)) else _index(data)


def array(data, dtype=None, order="K"):
    """A copy on the current device. With `asarray`, the one way from a device to another."""
    values = data._values if isinstance(data, ndarray) else _nested(data)
    return ndarray(np.array(values, dtype, order=order))


def asarray(data, dtype=None, order=None):
    if isinstance(data, ndarray) and data.device == Device():
        return ndarray(np.asarray(data._values, dtype, order))
    return array(data, dtype, order or "K")


def asnumpy(data):
    return data.get() if isinstance(data, ndarray) else np.asarray(data)


def shape(data):
    return data.shape


def _solve(a, b):
    if b.ndim > 1 and a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b (..., M, K)")
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        return b * nan  # CuPy does not raise by default


def _functions(module, names, first_is_array=True):
    return {name: _lifted(getattr(module, name), first_is_array) for name in names.split()}


# These hide the built-in abs, all, any, max, min and sum from the rest of this module.
globals().update(
    **_functions(
        np,
        "exp log tanh cosh sinh sin cos tan arctanh arccosh arcsinh arctan arccos arcsin einsum "
        "ones zeros empty eye sqrt abs maximum minimum arange concatenate stack sign conj log2 "
        "floor",
        first_is_array=False,
    ),
    **_functions(
        np,
        "matmul any prod all where reshape cumsum count_nonzero min zeros_like moveaxis transpose "
        "copy trace dot kron max take expand_dims flip mean argmax sum diag tensordot argsort "
        "sort clip roll squeeze",
    ),
)
linalg = SimpleNamespace(
    solve=_lifted(_solve, first_is_array=True),
    **_functions(np.linalg, "svd qr eigh cholesky inv lstsq norm"),
)
fft = SimpleNamespace(**_functions(np.fft, "fft ifft rfft irfft"))
cuda = SimpleNamespace(
    Device=Device,
    runtime=SimpleNamespace(
        getDevice=lambda: Device().id,
        getDeviceCount=lambda: _DEVICE_COUNT,
        CUDARuntimeError=RuntimeError,
    ),
)
