import ctypes
import subprocess
import sys

import pytest
import torch

from sartorch.core.runtime.devices import allocate

# glibc maps a block of its own for each large malloc, and raises its idea of "large" to the size of any such block that
# is freed, up to 32 MB. So nothing is freed here, and the probe is larger than what the imports free.
PROBE = """
import ctypes
import torch
from sartorch.core.runtime.devices import allocate

class Info(ctypes.Structure):
    names = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = [(name, ctypes.c_size_t) for name in names.split()]

libc = ctypes.CDLL(None)
libc.mallinfo2.restype = Info

def malloc_maps_a_block():
    before = libc.mallinfo2().hblks
    libc.malloc(ctypes.c_size_t(20 << 20))
    return libc.mallinfo2().hblks > before

print(malloc_maps_a_block())
kept = allocate(torch.empty(0), [4096, 4096])
print(malloc_maps_a_block())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
def test_allocate_leaves_the_programs_allocator_as_it_was():
    probe = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True)
    assert probe.returncode == 0, probe.stderr
    mapped_before, mapped_after = probe.stdout.split()
    if mapped_before == "False":
        pytest.skip("malloc is tuned or replaced already, so a change would not show")
    assert mapped_after == "True"


@pytest.mark.parametrize("shape", [[3, 5], [3, 1001, 1001]])
@pytest.mark.parametrize("dtype", [torch.int32, torch.float64])
def test_allocate_gives_an_aligned_tensor_like_new_empty(shape, dtype):
    out = allocate(torch.empty(0, dtype=dtype), shape)
    assert (list(out.shape), out.dtype) == (shape, dtype)
    assert out.is_contiguous()
    assert out.data_ptr() % 64 == 0
    assert out.fill_(1).sum() == out.numel()
