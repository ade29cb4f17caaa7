"""The fused CPU engine: thousands of steps in compiled code, with no return to Python.

`compiler.cpu.kernels` writes a model's laws out as vector instructions. `loop` is the Numba loop that keeps the
neighbour list and calls those kernels. `engine` feeds it, one replica to a thread or to a `team` of them.
"""

from torchswarm.engines.fused.engine import FusedEngine

__all__ = ["FusedEngine"]
