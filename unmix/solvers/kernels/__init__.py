"""Holds the SIMD and compile plumbing that the kernels share."""
