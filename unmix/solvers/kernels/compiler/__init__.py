"""Compiles kernels with numba. It is imported only when the cache lacks a kernel."""
