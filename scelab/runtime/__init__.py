"""The machine: clocks, threads, memory, child processes and compiled kernels."""
