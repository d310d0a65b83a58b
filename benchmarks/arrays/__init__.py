"""Benchmarks on the arrays of PyTorch."""
