"""The source of device functions, for numba-cuda."""
