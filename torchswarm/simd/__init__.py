"""Compiled code: vector values, their elementary functions, and the bridges to LLVM and Numba."""
