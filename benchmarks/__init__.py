"""Benchmarks. Each module's `run` returns rows of what was measured, the figure and its target."""
