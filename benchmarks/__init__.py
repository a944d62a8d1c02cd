"""Benchmarks. `python -m benchmarks` runs the federation benchmark (docs/benchmarks.md)."""
