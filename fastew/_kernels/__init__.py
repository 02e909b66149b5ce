"""Numba kernels: arrays in, arrays out.

Kernels are serial and release the GIL; `threads` runs them on fixed parts of the records.
"""
