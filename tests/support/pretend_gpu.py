"""A PyTorch mode that brings a GPU's rules to the CPU. It checks discipline, not numerics."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_map


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def to_device(tensor):
    return tensor if isinstance(tensor, OnDevice) else tensor.as_subclass(OnDevice)


def _tensors(tree):
    return [leaf for leaf in tree_flatten(tree)[0] if isinstance(leaf, torch.Tensor)]


class PretendGPU(TorchFunctionMode):
    """Refuses to mix devices.

    With `like_mps`, it also refuses float64 and copies of over 16 axes. With `is_default`,
    ``tl.tensor`` puts its result on the device, while all else must be told to.
    """

    def __init__(self, like_mps=False, is_default=False):
        super().__init__()
        self.like_mps, self.is_default = like_mps, is_default

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        inputs = _tensors((args, kwargs))
        is_there = any(isinstance(each, OnDevice) for each in inputs)
        if is_there and name == "__get__" and function.__self__.__name__ == "device":
            return torch.device("cuda", 0)
        if name == "cpu":
            return args[0].as_subclass(torch.Tensor)
        if is_there and name in ("numpy", "__array__", "__dlpack__"):
            raise TypeError("can't convert a device tensor to NumPy")
        is_indexing = name in ("__getitem__", "__setitem__") and isinstance(args[0], OnDevice)
        if is_there and not is_indexing and any(type(x) is not OnDevice and x.ndim for x in inputs):
            raise RuntimeError(f"{name}: found two devices")
        if name == "to" and len(args) > 1 and isinstance(args[1], (str, torch.device)):
            args, kwargs["device"] = args[:1], args[1]
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cuda":
            kwargs["device"], is_there = "cpu", True
        is_there = is_there or (self.is_default and name == "tensor")
        result = function(*args, **kwargs)
        if not is_there:
            return result
        for each in _tensors(result) if self.like_mps else []:
            if each.dtype in (torch.float64, torch.complex128):
                raise TypeError("MPS has no float64")
            is_large = name in ("reshape", "contiguous") and args[0].ndim > 16
            if is_large and each.data_ptr() != args[0].data_ptr():
                raise RuntimeError("MPS copies at most 16 axes")
        return tree_map(lambda x: to_device(x) if isinstance(x, torch.Tensor) else x, result)
