"""The fused CPU engine: thousands of steps in compiled code, with no return to Python.

`kernels` runs a model's laws once on `Lanes`, which writes them out as vector instructions. `loop` is the Numba
loop that keeps the neighbour list and calls those kernels. `engine` feeds it, one replica to a thread.
"""

from torchswarm.engines.fused.engine import FusedEngine

__all__ = ["FusedEngine"]
