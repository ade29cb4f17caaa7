"""Vector code for the processor: its values, their elementary functions, and the bridges to LLVM and Numba."""
