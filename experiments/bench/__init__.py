"""Speed and memory, beside other solvers.

Each part rewrites its own table in docs/reference/performance.md.
"""
