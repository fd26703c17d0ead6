"""Compiles kernels with numba, and caches them on disk."""
