"""A second device that has values, for a machine without a GPU.

Its tensors keep their numbers on the CPU, but follow the rules of CUDA: an operation takes no other
CPU tensors than single numbers and indices, and NumPy gets nothing without `force`. It counts the
copies in each direction. It rests on private parts of torch, and runs no GPU kernel.
"""

import traceback
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("privateuseone", 0)

INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# On a GPU these wait for a value, to return it, to size their result or to check it.
READING = {
    "_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2",
    "unique_dim", "bincount", "_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_pinv",
}  # fmt: skip


@dataclass
class Traffic:
    """The lines of torchsim that copied to the device, and those that read from it."""

    uploads: list = field(default_factory=list)
    reads: list = field(default_factory=list)


_counted = [Traffic()]


def _line():
    for frame, number in traceback.walk_stack(None):
        if "/torchsim/" in frame.f_code.co_filename:
            return f"{frame.f_code.co_filename}:{number}"
    return "the test"


def _mapped(function, value):
    """For each tensor among an operation's arguments or results; faster than a pytree."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            numbers.shape,
            strides=numbers.stride(),
            storage_offset=numbers.storage_offset(),
            dtype=numbers.dtype,
            device=DEVICE,
        )
        tensor.numbers = numbers
        _copy_flags(numbers, tensor)
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.numbers})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        copy = Remote(self.numbers.clone()).requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return copy

    def data_ptr(self):
        return self.numbers.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on the second device cannot become a NumPy array")
        return self.cpu().numpy(force=True)


def _copy_flags(source, target):
    torch._C._set_conj(target, source.is_conj())
    torch._C._set_neg(target, source.is_neg())


def _numbers(tensor):
    """Torch sets the flags of a lazy conjugate on the wrapper only."""
    if not isinstance(tensor, Remote):
        return tensor
    numbers = tensor.numbers
    if (numbers.is_conj(), numbers.is_neg()) != (tensor.is_conj(), tensor.is_neg()):
        numbers = torch.ops.aten.alias(numbers)
        _copy_flags(tensor, numbers)
    return numbers


def _check_and_count(name, args, tensors, stays_on_device):
    traffic = _counted[-1]
    local = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
    is_first_remote = bool(args) and isinstance(args[0], Remote)
    if name == "_to_copy":
        if is_first_remote != stays_on_device:
            (traffic.reads if is_first_remote else traffic.uploads).append(_line())
    elif name == "copy_":
        if not is_first_remote:
            traffic.reads.append(_line())
        elif local:
            traffic.uploads.append(_line())
    elif name in INDEXING and is_first_remote:
        for index in args[1]:
            if isinstance(index, Remote) and index.dtype == torch.bool:
                traffic.reads.append(_line())
            elif index is not None and not isinstance(index, Remote):
                traffic.uploads.append(_line())
        if len(args) > 2 and not isinstance(args[2], Remote) and args[2].numel() > 1:
            raise RuntimeError(f"{name} got values from the CPU")
    elif name in READING:
        traffic.reads.append(_line())
    elif local and len(local) < len(tensors) and name != "_has_compatible_shallow_copy_type":
        raise RuntimeError(f"{name} got tensors on two devices")


def _run(operation, args, kwargs):
    tensors = []
    _mapped(tensors.append, [*args, *kwargs.values()])
    has_remote = any(isinstance(tensor, Remote) for tensor in tensors)
    wanted = kwargs.get("device")
    stays_on_device = has_remote if wanted is None else torch.device(wanted).type == DEVICE.type
    if not has_remote and not stays_on_device:
        return operation(*args, **kwargs)
    name = operation.overloadpacket.__name__
    _check_and_count(name, args, tensors, stays_on_device)
    if stays_on_device and kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} got a generator of the CPU")

    on_cpu = _mapped(_numbers, args)
    options = {key: _mapped(_numbers, value) for key, value in kwargs.items()}
    if wanted is not None:
        options["device"] = torch.device("cpu")
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
    ):
        result = operation(*on_cpu, **options)

    if "out" in kwargs:
        return kwargs["out"]
    if name.endswith("_") and not name.endswith("__") and result is not None:  # in place
        if isinstance(args[0], Remote) and args[0].shape != result.shape:
            return return_and_correct_aliasing(operation, args, kwargs, Remote(result))
        return args[0]
    return _mapped(Remote, result) if stays_on_device else result


class _Factories(TorchDispatchMode):
    """Operations such as `zeros` have no tensor that could take them to `_run`."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


def _as_index(index):
    if isinstance(index, tuple):
        return tuple(map(_as_index, index))
    return torch.as_tensor(index) if isinstance(index, list | range | np.ndarray) else index


class _FromPython(TorchFunctionMode):
    """Torch would write Python's numbers straight into the device's memory, which is not there."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_remote = bool(args) and isinstance(args[0], Remote)
        if function in (torch.tensor, torch.as_tensor) and not is_remote:
            if torch.device(kwargs.get("device") or "cpu").type == DEVICE.type:
                return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        elif function is torch.Tensor.new_tensor and is_remote:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        elif function is torch.Tensor.__getitem__ and is_remote:
            return function(args[0], _as_index(args[1]))
        elif function is torch.Tensor.__setitem__ and is_remote:
            tensor, index, value = args
            if not isinstance(value, torch.Tensor):
                value = torch.tensor(value, dtype=tensor.dtype)
            return function(tensor, _as_index(index), value)
        return function(*args, **kwargs)


def install():
    """This changes torch for the rest of the process."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("second")
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    # A subclass such as `Remote` can have no views in inference mode.
    inference_mode = torch.inference_mode
    torch.inference_mode = lambda mode=True: torch.no_grad() if mode else inference_mode(False)


@contextmanager
def available():
    """Within this, `DEVICE` can be used."""
    with _FromPython(), _Factories():
        yield


def traffic_of(function):
    _counted.append(Traffic())
    try:
        function()
        return _counted[-1]
    finally:
        _counted.pop()
