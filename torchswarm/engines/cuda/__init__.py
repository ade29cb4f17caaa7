"""The fused engine on CUDA. It needs numba-cuda, which the extra `cuda` installs."""

import functools
import importlib.util


@functools.cache
def obstacle() -> str | None:
    """Why the engine cannot run, or None if it can."""
    if importlib.util.find_spec("numba_cuda") is None:
        return "needs the extra `cuda`, as in pip install '.[cuda]'"
    from numba import cuda

    return None if cuda.is_available() else "needs a CUDA driver and compiler that numba-cuda can find"
