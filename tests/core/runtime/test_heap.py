import sys
from pathlib import Path

import pytest
import torch

from sartorch.core.runtime import memory
from sartorch.detect import tiling
from sartorch.detect.tiling import MaskedImage

MEGABYTE = 1 << 20


class Process:
    """Stands in for one that needs 1000 MB, and holds more until that is handed back."""

    def __init__(self):
        self.gaps = 500 * MEGABYTE

    def resident_bytes(self):
        return 1000 * MEGABYTE + self.gaps

    def return_freed_memory(self):
        self.gaps = 0


@pytest.fixture
def process(monkeypatch):
    process = Process()
    monkeypatch.setattr(memory, "_resident_bytes", process.resident_bytes)
    monkeypatch.setattr(memory, "return_freed_memory", process.return_freed_memory)
    return process


def test_gaps_go_back_within_a_row_of_tiles_but_not_after_each_tile(process):
    held = []
    for _ in MaskedImage(torch.ones(32, 6 * 32)).tiles(32, 0, level=torch.ones(())):
        held.append(process.gaps // MEGABYTE)
        process.gaps += 150 * MEGABYTE
    assert held == [0, 150, 0, 150, 0, 150]


@pytest.mark.parametrize("walk", [MaskedImage.first_pass, lambda image: image.strips(range(128), range(32))])
def test_gaps_go_back_in_a_pass_without_tiles(process, monkeypatch, walk):
    monkeypatch.setattr(tiling, "_STRIP", 32 * 32)
    held = []
    for _ in walk(MaskedImage(torch.ones(128, 32))):
        held.append(process.gaps // MEGABYTE)
        process.gaps += 150 * MEGABYTE
    assert held == [0, 150, 0, 150]


def test_a_scene_of_one_tile_leaves_the_heap_alone(process):
    assert len(list(MaskedImage(torch.ones(32, 32)).tiles(32, 0, level=torch.ones(())))) == 1
    assert process.gaps == 500 * MEGABYTE


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_resident_memory_is_what_the_kernel_reports_by_name():
    status = Path("/proc/self/status").read_text().splitlines()
    [kilobytes] = (int(line.split()[1]) for line in status if line.startswith("VmRSS:"))
    assert memory._resident_bytes() == pytest.approx(1024 * kilobytes, rel=0.05)
