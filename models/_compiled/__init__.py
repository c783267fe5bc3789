"""Compiled passes for Gaussian and t clusters on the CPU. `kernel` is the way in, and imports no Numba."""
