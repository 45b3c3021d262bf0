"""How much of a data set may be kept in memory."""

import os
from contextlib import suppress
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # of a container
_WHERE_UNKNOWN = 16 << 30


def memory_budget() -> int:
    """In bytes, for one copy of a set of chips: an eighth of what this process may use, as a run holds several."""
    return min(_limits(), default=_WHERE_UNKNOWN) // 8


def _limits() -> list[int]:
    limits = []
    with suppress(AttributeError, ImportError, ValueError):  # Windows has neither
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # it is missing, or says "max"
            limits.append(int(Path(file).read_text()))
    if megabytes := os.environ.get("SLURM_MEM_PER_NODE", "").strip():
        with suppress(ValueError):
            limits.append(int(megabytes) << 20)
    return [limit for limit in limits if limit > 0]
