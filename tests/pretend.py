"""A device that is not there: tensors stay on the CPU, but obey the rules of a GPU."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("mps", 0)  # the strictest, since it has no float64
CPU = torch.device("cpu")
_READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "nonzero"}
_MIXING = {"copy_", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "__set__"}


class DeviceFault(Exception):
    pass


def tensors_in(value):
    """Torch's own `tree_leaves` would take most of a fit's time."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [x for item in value for x in tensors_in(item)]
    return []


def _storage(x):
    return torch.func.debug_unwrap(x).untyped_storage()


def is_there(x):
    return isinstance(x, Tensor) and getattr(_storage(x), "pretend", False)


def _put(result):
    for x in tensors_in(result):
        if x.dtype in (torch.float64, torch.complex128):
            raise DeviceFault("float64 on the device")
        _storage(x).pretend = True
    return result


def _names_it(value):
    return isinstance(value, str | torch.device) and str(value).startswith(DEVICE.type)


class Pretend(TorchFunctionMode):
    """`waits` counts the copies and reads at which a real device would hold up the host."""

    waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in ("to", "cpu"):
            return self._move(args[0], *([CPU] if name == "cpu" else args[1:]), **kwargs)
        if name == "_parse_to":
            return func(*args, **kwargs)
        tensors = tensors_in([*args, *kwargs.values()])
        there, asked = any(map(is_there, tensors)), kwargs.get("device")
        if _names_it(asked):
            kwargs["device"] = CPU
        if there:
            self._check(name, args, tensors)
        result = func(*args, **kwargs)
        if name in _MIXING or name == "__setitem__":
            return result
        if name == "grad":
            return tuple(
                _put(g) if is_there(x) else g
                for x, g in zip(tensors_in(args[1]), result, strict=True)
            )
        return _put(result) if (there if asked is None else _names_it(asked)) else result

    def _check(self, name, args, tensors):
        self.waits += name in _READS
        if name in ("numpy", "__array__"):
            raise DeviceFault("numpy() of a tensor on the device")
        if name in ("__getitem__", "__setitem__"):  # what is assigned is copied across
            if not is_there(args[0]) and any(map(is_there, tensors_in(args[1]))):
                raise DeviceFault("an index on the device, into a tensor that is not")
            return
        if name not in _MIXING and any(x.ndim and not is_there(x) for x in tensors):
            raise DeviceFault(f"{name} mixes devices")

    def _attribute(self, func, x):
        value, name = func(x), func.__self__.__name__
        if name == "device":
            return DEVICE if is_there(x) else value
        return _put(value) if name == "grad" and is_there(x) else value

    def _move(self, x, *args, device=None, dtype=None, **_):
        for value in args:
            if isinstance(value, Tensor):
                device, dtype = DEVICE if is_there(value) else CPU, value.dtype
            device = value if isinstance(value, str | torch.device) else device
            dtype = value if isinstance(value, torch.dtype) else dtype
        there = is_there(x) if device is None else _names_it(device)
        self.waits += there != is_there(x)
        moved = x.to(dtype or x.dtype, copy=there != is_there(x))
        return _put(moved) if there else moved
