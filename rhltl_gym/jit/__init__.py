"""Compiles kernels with numba, and keeps them on disk."""
