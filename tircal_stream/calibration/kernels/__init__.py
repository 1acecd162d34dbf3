"""Numba loops over plain C-contiguous arrays. They allocate nothing and check no bounds."""
