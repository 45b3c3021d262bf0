"""Where the work runs: devices, threads, processes, memory, signals and progress."""
