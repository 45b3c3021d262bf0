"""The time and the peak memory of a whole Python process.

Linux starts a child's peak at its parent's. So this file, which imports nothing large, runs between the two.
"""

import resource
import subprocess
import sys
import time

TURNS = 3  #: how often a whole command is timed


def run(*words: object) -> tuple[float, float]:
    """The seconds and the peak gigabytes of ``python`` with these arguments."""
    between = subprocess.run([sys.executable, "-P", __file__, *map(str, words)], stdout=subprocess.PIPE, check=False)
    if between.returncode:
        raise SystemExit(f"failed: {words}")
    seconds, gigabytes = map(float, between.stdout.split())
    return seconds, gigabytes


if __name__ == "__main__":
    start = time.perf_counter()
    child = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=False)
    kibibytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(time.perf_counter() - start, kibibytes * 1024 / 1e9)
    sys.exit(child.returncode)
