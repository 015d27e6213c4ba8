"""Kernels over a function's values and gradients, one a file."""
