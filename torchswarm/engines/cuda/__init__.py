"""The fused engine on CUDA. It needs numba-cuda, which the extra `cuda` installs."""

import functools
import importlib.metadata
import importlib.util
import threading

import torch

FIRST_USE = threading.Lock()
"""Numba sets up its driver, its list of GPUs and their contexts at their first use, with no lock of its own."""


@functools.cache
def obstacle() -> str | None:
    """Why the engine cannot run, or None if it can."""
    major = (torch.version.cuda or "").partition(".")[0]
    extra = "cuda12" if major == "12" else "cuda"
    if importlib.util.find_spec("numba_cuda") is None:
        return f"needs the extra `{extra}`, as in pip install '.[{extra}]'"
    installed = importlib.metadata.distributions
    for package in (*installed(name="cuda-bindings"), *installed(name="cuda-toolkit")):
        if major and not package.version.startswith(f"{major}."):
            found = f"{package.name} {package.version}"
            return f"needs CUDA {major}, as torch has, and found {found}. Install '.[{extra}]' in a new environment"
    with FIRST_USE:
        from numba import cuda

        return None if cuda.is_available() else "needs a CUDA driver and compiler that numba-cuda can find"
