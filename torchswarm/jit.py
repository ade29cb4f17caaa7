"""Numba, set up the same way for every compiled loop in the package."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Numba's disk cache notices a change to a function's own file, but not to the files of those that it calls.
_PATTERNS = ("neighbors/*.py", "engines/step.py", "engines/fused/layout.py")
_SOURCES = [source for pattern in _PATTERNS for source in sorted(Path(__file__).parent.glob(pattern))]
_VERSION = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()[:8]


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, keep the code on disk, and run without the interpreter lock."""
    function.__qualname__ = f"{function.__name__}_{_VERSION}"
    return numba.njit(function, cache=True, nogil=True, error_model="numpy")
