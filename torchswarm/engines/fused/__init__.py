"""The fused CPU engine: thousands of steps in compiled code, with no return to Python.

`compiler.cpu.kernels` writes a model's laws out as vector instructions. `loop` is the Numba loop that keeps the
neighbour list and calls those kernels. `replicas` runs it forward or backward for a share of the batch, and `engine`
deals the shares out to threads, or to `team`s of them.
"""

from torchswarm.engines.fused.engine import FusedEngine

__all__ = ["FusedEngine"]
