"""A stand-in for a GPU. Its tensors say that they are on CUDA, and are worked out on the CPU.

It refuses what CUDA would: an operation on tensors of both devices, and NumPy's view of one on the GPU. And it counts
what decides how busy a GPU is kept, none of which depends on the machine.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sartorch.preprocess.filters import _cached_blur_matrix

GPU = torch.device("cuda", 0)
CARD_BYTES = 80 << 30  #: of memory, as an H100 has
# The host must wait for these: it needs a value, or the size of the result.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "equal"}
WAITING |= {"bincount", "repeat_interleave", "masked_scatter", "_linalg_eigh", "_linalg_check_errors"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Counts:
    operations: Counter = field(default_factory=Counter)  #: that a GPU would launch, by name
    in_float64: Counter = field(default_factory=Counter)
    copies: Counter = field(default_factory=Counter)  #: bytes that went to the GPU, by their type
    waits: int = 0  #: for a value, for a size, or for a copy that is not from pinned memory


def tensors_in(*values):
    return [each for each in tree_leaves(values) if isinstance(each, torch.Tensor)]


class Storages:
    """A set of tensors' memory, which does not keep that alive."""

    def __init__(self):
        self.references = {}

    def add(self, tensor):
        reference = StorageWeakRef(tensor.untyped_storage())
        self.references[reference.cdata] = reference
        return tensor

    def __contains__(self, tensor):
        return tensor.untyped_storage()._cdata in self.references


class Operations(TorchDispatchMode):
    """Sees each kernel, also those of the backward pass."""

    def __init__(self, on_gpu, counts):
        super().__init__()
        self.on_gpu = on_gpu
        self.counts = counts
        self.is_moving = False
        self.is_within_gpu_call = False  # what torch makes inside such a call, as `quantile` does, is there too

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        inputs = tensors_in(args, kwargs)
        is_there = any(each in self.on_gpu for each in inputs) if inputs else self.is_within_gpu_call
        if self.is_moving or not is_there:
            return result
        name = operation.overloadpacket.__name__
        if name == "copy_":
            self.counts.waits += (args[0] in self.on_gpu) != (args[1] in self.on_gpu)
            return result
        indices = tensors_in(args[1]) if name in INDEXING else []
        strays = [each for each in inputs if each not in self.on_gpu and each.dim() > 0]
        if any(all(each is not index for index in indices) for each in strays) and not name.startswith("_fused"):
            raise RuntimeError(f"{name} was given tensors of both the CPU and the GPU")
        self.counts.waits += name in WAITING or any(
            each.dtype == torch.bool or each not in self.on_gpu for each in indices
        )
        outputs = list(map(self.on_gpu.add, tensors_in(result)))
        if not operation.is_view and "empty" not in name:
            self.counts.operations[name] += 1
            self.counts.in_float64[name] += any(each.dtype == torch.float64 for each in outputs)
        return result


class Placement(TorchFunctionMode):
    """Answers where a tensor is, and takes the calls that name a device."""

    def __init__(self, operations):
        super().__init__()
        self.operations = operations
        self.on_gpu = operations.on_gpu
        self.counts = operations.counts
        self.pinned = Storages()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        is_there = bool(args) and isinstance(args[0], torch.Tensor) and args[0] in self.on_gpu
        if is_there and name in ("device", "is_cuda", "is_cpu"):
            return {"device": GPU, "is_cuda": True, "is_cpu": False}[name]
        if is_there and name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot see a tensor on the GPU")
        if is_there and name == "_parse_to":  # for `module.to(tensor)`
            return GPU, *function(*args, **kwargs)[1:]
        if name == "pin_memory":
            return self.pinned.add(args[0].clone())
        if name in ("to", "cpu"):
            return self.to(args[0], *(args[1:] if name == "to" else ["cpu"]), **kwargs)
        self.counts.waits += is_there and name == "tolist"
        device = kwargs.get("device")
        goes_there = is_there and name == "new_tensor" if device is None else torch.device(device).type == "cuda"
        if name == "_parse_to" or not (goes_there or (is_there and device is not None)):
            self.operations.is_within_gpu_call = is_there
            try:
                return function(*args, **kwargs)
            finally:
                self.operations.is_within_gpu_call = False
        with self.moving():
            result = function(*args, **kwargs | {"device": "cpu"})
            if name in ("as_tensor", "asarray") and (result in self.on_gpu) != goes_there:
                return self.to(result, device)
        if goes_there and name in ("tensor", "new_tensor"):
            self.count_copy(result, is_blocking=True)
        elif goes_there and "empty" not in name:
            self.counts.operations[name] += 1
        return self.on_gpu.add(result) if goes_there else result

    def to(self, tensor, *args, copy=False, **kwargs):
        is_there = tensor in self.on_gpu
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        like = args[0] if args and isinstance(args[0], torch.Tensor) else None
        goes_there = is_there if device is None else device.type == "cuda" or (like is not None and like in self.on_gpu)
        options = {"dtype": dtype or tensor.dtype, "memory_format": layout or torch.preserve_format}
        if goes_there == is_there:
            return tensor.to(copy=copy, **options)
        with self.moving():
            moved = tensor.to(copy=True, **options)
        if not goes_there:
            self.counts.waits += 1
            return moved
        self.count_copy(tensor, is_blocking=not (non_blocking and tensor in self.pinned))
        return self.on_gpu.add(moved)

    def count_copy(self, tensor, is_blocking):
        self.counts.copies[tensor.dtype] += tensor.nbytes
        self.counts.waits += is_blocking

    @contextmanager
    def moving(self):
        before, self.operations.is_moving = self.operations.is_moving, True
        try:
            yield
        finally:
            self.operations.is_moving = before


class Stream:
    def __init__(self, device=None):
        pass

    def wait_stream(self, other):
        pass


class Generator(torch.Generator):
    """A GPU's generator, which draws on the CPU."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)


def lightning_placement(devices, device):
    """Return the arguments with which Lightning trains in one process, on the stand-in or on the CPU."""
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    accelerator = CPUAccelerator()
    accelerator.setup_device = lambda device: None
    return {"strategy": SingleDeviceStrategy(device, accelerator), "devices": 1}


def cuda_functions(free_bytes):
    """Return replacements for what sartorch calls in ``torch.cuda``."""
    return {
        "Stream": Stream,
        "current_stream": Stream,
        "stream": nullcontext,
        "is_initialized": lambda: True,
        "synchronize": lambda device=None: None,
        "mem_get_info": lambda device: (free_bytes, CARD_BYTES),
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
        "default_generators": [torch.Generator()],
        "get_rng_state": lambda device: None,
        "set_rng_state": lambda state, device: None,
        "get_device_capability": lambda device: (7, 0),  # without bfloat16, as autocast does not know the stand-in
    }


@contextmanager
def stand_in_gpu(free_bytes=CARD_BYTES):
    """In this block, ``GPU`` can be used. It gives the ``Counts``, which ``reset`` sets back."""
    operations = Operations(Storages(), Counts())
    with ExitStack() as entered:
        entered.enter_context(mock.patch("sartorch.nn.lightning_loop.placement", lightning_placement))
        entered.enter_context(mock.patch.multiple(torch.cuda, **cuda_functions(free_bytes)))
        entered.enter_context(mock.patch.object(torch, "Generator", Generator))
        entered.enter_context(mock.patch.object(torch.Tensor, "record_stream", lambda tensor, stream: None))
        entered.enter_context(operations)
        entered.enter_context(Placement(operations))
        try:
            yield operations.counts
        finally:
            _cached_blur_matrix.cache_clear()  # it holds tensors that are on the GPU in this block alone


def reset(counts):
    vars(counts).update(vars(Counts()))
